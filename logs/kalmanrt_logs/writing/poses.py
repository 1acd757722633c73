"""Estimates as poses, in the axes of ROS: the world east, north, up, and the body forward, left, up."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.description import Description, Quantity
from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt.units import conversion
from kalmanrt_logs.axes import Frames, Matrix, Turn, angle_of, rotation_matrix
from kalmanrt_logs.maps.map_file import Map
from kalmanrt_logs.variables import variables_of

# For each key of [estimates]: its unit, its first place in a pose's numbers, and its axes by the count of its parts.
_KEYS: dict[str, tuple[str, int, dict[int, Sequence[int]]]] = {
    "position": ("m", 0, {1: [0], 2: [0, 1], 3: [0, 1, 2]}),
    "heading": ("rad", 3, {1: [2]}),
    "attitude": ("rad", 3, {4: [0, 1, 2]}),
    "velocity": ("m/s", 6, {1: [0], 2: [0, 1], 3: [0, 1, 2]}),
    "angular_velocity": ("rad/s", 9, {1: [2], 3: [0, 1, 2]}),
}


class Pose(NamedTuple):
    position: list[float]
    attitude: list[float]  # w, x, y, z
    twist: list[float]  # the velocity and the angular velocity, in the body's frame
    covariance: Matrix  # 12 × 12: of the position, of turns about the world's axes, and of the twist


class Poses:
    """What the system lacks is 0, as is the variance of that, and of an output."""

    def __init__(self, mapping: Map, model: Description, target: str) -> None:
        self._map, self._model = mapping, model
        self._known = {quantity.name: quantity for quantity in (*model.states, *model.outputs)}
        self.parts = {key: self._parts(key, names) for key, names in mapping.pose.items()}
        if not self.parts.keys() & {"position", "attitude", "heading"}:
            raise KalmanrtError(
                f'{target} needs a map that has [estimates] position = "STATE", and attitude or heading.'
            )
        names, errors = list(self._known), [error.name for error in model.errors]
        turn = Turn.of("/".join(mapping.frames), (), Frames())
        self._of_attitudes, world, body = turn.of_attitudes(), rotation_matrix(turn.world), rotation_matrix(turn.body)
        self._is_world_velocity = "velocity" in self.parts and self._moves_position()
        turning = {"position": world, "heading": world, "velocity": world if self._is_world_velocity else body}
        # From the states and outputs, and from their errors, to a pose's 12 numbers, and its quaternion.
        self._values, self._errors = np.zeros((16, len(names))), np.zeros((12, len(errors)))
        for key, parts in self.parts.items():
            unit, first, axes = _KEYS[key]
            for part, axis in zip(parts[key == "attitude" :], axes[len(parts)], strict=True):
                column = turning.get(key, body)[:, axis] * self._size(key, part, unit)
                self._values[first : first + 3, names.index(part.name)] = column
                if part.name in errors:
                    self._errors[first : first + 3, errors.index(part.name)] = column
        if "attitude" in self.parts:
            self._values[12:, [names.index(part.name) for part in self.parts["attitude"]]] = self._of_attitudes
        first, side = len(model.states), len(errors) * model.covariance
        self._layout = first, side, first + side * side
        self._shown = np.array([*range(first), *range(-len(model.outputs), 0)])
        self._quarter = math.pi / 2 * (mapping.frames.world == "NED")  # from north to east

    def _parts(self, key: str, names: Sequence[str]) -> list[Quantity]:
        where = f"{self._map.name}, estimates.{key}"
        wholes = {variable.name: variable.names for variable in variables_of(self._model)}
        names = wholes.get(names[0], names) if len(names) == 1 else names
        if unknown := [name for name in names if name not in self._known]:
            raise KalmanrtError(f"{where}: unknown state {quoted(unknown[0])}. {suggestion(unknown[0], wholes)}")
        if len(names) not in _KEYS[key][2]:
            raise KalmanrtError(
                f"{where}: it has {len(names)} parts, and may have {' or '.join(map(str, _KEYS[key][2]))}."
            )
        return [self._known[name] for name in names]

    def _size(self, key: str, part: Quantity, unit: str) -> float:
        if not (way := conversion(part.unit or unit, unit)):
            raise KalmanrtError(f"{self._map.name}, estimates.{key}: {part.name} is in {part.unit}, and not in {unit}.")
        return way.scale

    def _moves_position(self) -> bool:
        """A velocity is in the world's frame if the position's motion reads it as it is."""
        if self._map.velocity_frame:
            return self._map.velocity_frame == "WORLD"
        variables, names = variables_of(self._model), {key: {q.name for q in own} for key, own in self.parts.items()}
        if any(re.search("north|east", name) for name in names["velocity"]):
            return True
        moving = (own for own in variables if names.get("position", set()) & {*own.names})
        terms = {name for own in moving for name in own.terms("rate", "next")}
        return all({name, own.name} & terms for own in variables for name in names["velocity"] & {*own.names})

    def of_raw(self, raw: Any) -> Pose | None:
        """Of an engine's single step: the mean, the covariance and the outputs end to end. None before the start."""
        first, side, end = self._layout
        if raw[0] != raw[0]:
            return None
        return self.of(raw[self._shown], raw[first:end].reshape(side, side) if side else None)

    def of(self, values: Any, covariance: Any) -> Pose:
        """`values` has the states and then the outputs."""
        numbers, slopes = self._values.dot(values).tolist(), self._errors
        if "attitude" in self.parts:
            length = math.copysign(math.hypot(*numbers[12:]), numbers[12]) or 1.0
            w, x, y, z = (part / length for part in numbers[12:])
        else:
            half = (numbers[5] + self._quarter * ("heading" in self.parts)) / 2
            w, x, y, z = math.cos(half), 0.0, 0.0, math.sin(half)
        if "attitude" in self.parts or self._is_world_velocity:
            turn, slopes = _matrix(w, x, y, z), slopes.copy()
            if "attitude" in self.parts:
                slopes[3:6] = turn.dot(slopes[3:6])
            if self._is_world_velocity:
                a, b, c = numbers[6:9]
                numbers[6:9] = turn.T.dot(numbers[6:9]).tolist()
                slopes[6:9] = turn.T.dot(slopes[6:9] + np.array([[0, -c, b], [c, 0, -a], [-b, a, 0]]).dot(slopes[3:6]))
        spread = np.zeros((12, 12)) if covariance is None else slopes.dot(covariance).dot(slopes.T)
        return Pose(numbers[:3], [w, x, y, z], numbers[6:12], spread)

    def states_at(
        self, position: Sequence[float], attitude: Sequence[float], covariance: Matrix
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The way back, for `Track.reset`: the values of the states, and their standard deviations."""
        unit = np.divide(attitude, math.hypot(*attitude))
        numbers = np.array([*position, 0, 0, angle_of("yaw", *unit) - self._quarter, *[0] * 6, *unit])
        to_errors = np.eye(6)
        to_errors[3:, 3:] = _matrix(*unit).T if "attitude" in self.parts else np.eye(3)
        names, errors, values, stds = list(self._known), [error.name for error in self._model.errors], {}, {}
        for key in self.parts.keys() & {"position", "heading", "attitude"}:
            rows = slice(12, 16) if key == "attitude" else slice(0, 6)
            for name in (part.name for part in self.parts[key] if part.name in self._model.state_names):
                column = self._values[rows, names.index(name)]
                values[name] = float(column @ numbers[rows] / (column @ column))
                if name in errors and self._model.covariance:
                    back = (
                        self._errors[:6, errors.index(name)]
                        @ to_errors
                        / np.square(self._errors[:6, errors.index(name)]).sum()
                    )
                    stds[name] = math.sqrt(max(back @ covariance @ back, 1e-12))
        return values, stds


def _matrix(w: float, x: float, y: float, z: float) -> Matrix:
    first = 1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)
    second = 2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)
    return np.array([first, second, (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y))])
