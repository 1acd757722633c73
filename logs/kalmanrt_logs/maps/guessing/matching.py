"""Which sensor each of a system's inputs reads, going by its unit, its name and its model."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kalmanrt.units import conversion
from kalmanrt_logs.axes import ANGLES, Frames
from kalmanrt_logs.maps.guessing import sensors
from kalmanrt_logs.maps.guessing.sensors import DEVICES, Sensor
from kalmanrt_logs.variables import Variable

_AXES = (
    "x|[vwa]x|roll|forward|speed",
    "y|[vwa]y|pitch|lateral|side",
    "z|[vwa]z|yaw|yawrate|turn|heading|theta|compass|height|altitude",
)
_COMPASS = {"NED": ("north|v?n", "east|v?e", "down|vd"), "ENU": ("east|v?e", "north|v?n", "up|vu")}
_SPREAD = "std|sd|sigma|var|variance|cov|covariance|accuracy|noise"


class Match(NamedTuple):
    sensor: Sensor
    axes: list[int]  # for each of the variable's parts, in the system's frames


class Spread(NamedTuple):
    """A control that says how good a reading is."""

    of: Variable
    parts: tuple[int, int]  # of that reading: the same one twice, or two for their covariance
    is_variance: bool


def words_of(*names: str) -> list[str]:
    return re.findall(r"[^\W_]+", " ".join(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) for name in names).casefold())


def _says(pattern: str, words: Sequence[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _axis(words: Sequence[str], frames: Frames) -> int | None:
    patterns = [f"{plain}|{compass}" for plain, compass in zip(_AXES, _COMPASS[frames.world], strict=True)]
    return next(
        (axis for word in reversed(words) for axis, form in enumerate(patterns) if re.fullmatch(form, word)), None
    )


def spreads_of(inputs: Sequence[Variable]) -> dict[str, Spread]:
    """By the name of each such part. It is known by where a noise reads it, or by being called NAME_std or the like."""
    found: dict[str, Spread] = {}
    for control in (own for own in inputs if own.section == "controls"):
        is_called = _says("var|variance|cov|covariance", words_of(control.name, *control.names))
        for other in (own for own in inputs if own is not control):
            for index, name in enumerate(control.names):
                for parts, text in _noise_entries(other, index if len(control.parts) > 1 else 0):
                    if {name, control.name} & {*re.findall(r"\w+", text)} and name not in other.reads("model"):
                        is_variance = (
                            is_called
                            or "noise_covariance" in other.entry
                            or bool(re.search(rf"sqrt\([^)]*\b({name}|{control.name})\b(?!\s*\*\*)", text))
                        )
                        is_squared = bool(re.search(rf"\b({name}|{control.name})\s*\*\*\s*2", text))
                        found.setdefault(name, Spread(other, parts, is_variance and not is_squared))
                stem = re.sub(f"_({_SPREAD})(?=_|$)", "", name)
                if stem != name and (stem in other.names or stem == other.name):
                    found.setdefault(
                        name, Spread(other, (other.names.index(stem) if stem in other.names else 0,) * 2, is_called)
                    )
    return found


def _noise_entries(variable: Variable, usual: int) -> Iterator[tuple[tuple[int, int], str]]:
    noise = variable.entry.get("noise_covariance", variable.entry.get("noise_std", ""))
    for row, entries in enumerate(noise) if isinstance(noise, list) else [(usual, noise)]:
        for column, entry in enumerate(entries) if isinstance(entries, list) else [(row, entries)]:
            yield (row, column), str(entry)


def matches_of(variables: Sequence[Variable], found: Sequence[Sensor], frames: Frames) -> dict[str, list[Match]]:
    """By each variable's name: the best, and then the others. No two variables get the same best."""
    scored = [
        (score, variable.name, Match(sensor, axes))
        for variable in variables
        for sensor in found
        if (axes := _axes(variable, sensor, frames)) and (score := _score(variable, sensor)) > 0
    ]
    matches, taken = dict[str, list[Match]](), set[tuple[int, int]]()
    for _, name, match in sorted(scored, key=lambda entry: -entry[0]):
        parts = {(id(match.sensor), axis) for axis in match.axes}
        if name in matches:
            matches[name].append(match)
        elif not parts & taken:
            matches[name], taken = [match], taken | parts
    return matches


def _axes(variable: Variable, sensor: Sensor, frames: Frames) -> list[int] | None:
    first, is_attitude = variable.parts[0], sensor.kind.unit == "rotation"
    if first.rotation:
        return [0, 1, 2] if is_attitude else None
    unit = first.unit or "rad" * first.angle
    if (unit and not conversion(unit, "rad" if is_attitude else sensor.kind.unit)) or len(variable.parts) > len(
        sensor.parts
    ):
        return None
    if len(sensor.parts) == 1:
        return [0]
    axes = [_axis(words_of(name), frames) for name in variable.names]
    if len(axes) == 1:
        axes = [_axis(words_of(*variable.reads("model")[:1]), frames)] if axes[0] is None else axes
    elif None in axes or len({*axes}) < len(axes):
        axes = [*range(len(axes))]
    return None if None in axes or len(axes) > len(ANGLES) else [axis or 0 for axis in axes]


def _score(variable: Variable, sensor: Sensor) -> float:
    kind, first = sensor.kind, variable.parts[0]
    named, modelled = words_of(variable.name, *variable.names), words_of(*variable.reads("model"))
    devices = [device for device, pattern in DEVICES.items() if _says(pattern, named)]
    devices += ["imu"] * _says("gyro|gyroscope", named)
    if (devices and kind.device not in devices) or _says(_SPREAD, named):
        return 0
    has_unit = bool(first.unit or first.angle or first.rotation)
    if kind is sensors.FIX and not has_unit and not devices:
        return 0
    is_place = kind in (sensors.FIX, sensors.WHEEL_PLACE)
    if not has_unit and _says(
        sensors.GYRO.words if kind.unit == "rotation" else sensors.WHEELS.words if is_place else "", named
    ):
        return 0  # yaw_rate is no yaw, and gps_speed no fix
    score = 2 * _says(kind.words, named) + _says(kind.words, modelled) * has_unit
    is_plain = has_unit and (bool(devices) or (len(variable.parts) > 2 and kind.device == "imu"))
    # A dead-reckoned pose is no measurement of the world, so it is taken only if it is asked for by its device.
    is_unasked = kind in (sensors.WHEEL_PLACE, sensors.WHEEL_ATTITUDE) and not devices
    return (score + is_plain + bool(devices) - 1.5 * is_unasked) if score or is_plain else 0
