"""The values of a state or of a reading, and the errors between two of them.

A rotation has four values, and its error e has three: true = estimate ⊗ exp(e).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.units import full_turn

Array = NDArray[Any]


@dataclass(frozen=True)
class Quantity:
    """One element of a vector."""

    name: str
    unit: str = ""
    angle: bool = False
    rotation: bool = False  # it is one of a unit quaternion's w, x, y and z, which stand together

    @property
    def turn(self) -> float:
        """A full turn in its unit, or 0 if it is no angle."""
        return full_turn(self.unit) if self.angle else 0.0


class Space:
    """Points and errors lie along an array's last axis, with NaN for absent."""

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        self.quantities = tuple(quantities)
        self.rotations = [index for index, quantity in enumerate(quantities) if quantity.rotation][::4]  # each w
        self.index_of = [index for index in range(len(quantities)) if index not in self.rotations]  # by axis
        self.axis_of = [self.index_of.index(index + (index in self.rotations)) for index in range(len(quantities))]
        by_axis = [quantities[index] for index in self.index_of]
        self.errors = tuple(Quantity(q.name, "rad") if q.rotation else q for q in by_axis)
        self.half_turns = [math.pi if q.rotation else q.turn / 2 for q in by_axis]  # 0 where an error has no bound
        self.wholes = [q.name[:-2] if q.rotation else q.name for q in by_axis]  # by axis: what it is a part of

    @np.errstate(all="ignore")
    def whole(self, points: Array) -> Array:
        """`points` with each rotation of length 1, or absent if it lacks a part or a length."""
        points = points.copy() if self.rotations else points
        for first in self.rotations:
            points[..., first : first + 4] /= np.linalg.norm(points[..., first : first + 4], axis=-1, keepdims=True)
        return points

    def plus(self, points: Array, errors: Array) -> Array:
        moved: Array = points + errors[..., self.axis_of]
        for first in self.rotations:
            (w, u), turn = (
                np.split(points[..., first : first + 4], [1], -1),
                errors[..., self.axis_of[first] :][..., :3],
            )
            angle = np.linalg.norm(turn, axis=-1, keepdims=True)
            c, v = np.cos(angle / 2), turn / 2 * np.sinc(angle / math.tau)
            parts = w * c - (u * v).sum(-1, keepdims=True), w * v + c * u + np.cross(u, v)
            moved[..., first : first + 4] = np.concatenate(parts, -1)
        return moved

    @np.errstate(all="ignore")
    def minus(self, points: Array, origins: Array) -> Array:
        """The errors that lead from `origins` to `points`, the shorter way round."""
        errors = wrapped(points - origins, self.quantities)
        for first in self.rotations:
            (a, u), (b, v) = (np.split(side[..., first : first + 4], [1], -1) for side in (origins, points))
            w, axis = a * b + (u * v).sum(-1, keepdims=True), a * v - b * u - np.cross(u, v)
            length = np.linalg.norm(axis, axis=-1, keepdims=True)
            angle = np.copysign(2 * np.arctan2(length, np.abs(w)), w)
            errors[..., first + 1 : first + 4] = np.where(length > 0, axis * angle / length, 0 / w)
        return errors[..., self.index_of]


def wrapped(errors: Array, quantities: Sequence[Quantity]) -> Array:
    """`errors`, with those of angles within half a turn."""
    half = np.array([quantity.turn / 2 for quantity in quantities])
    return np.where(half, half - (half - errors) % np.where(half, 2 * half, 1), errors)
