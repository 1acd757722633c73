"""Frames and mounts: turning a recording's vectors, covariances and attitudes into the system's axes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
BODIES, WORLDS = ("FLU", "FRD"), ("ENU", "NED")
ANGLES = ("roll", "pitch", "yaw")
# Quaternions, as w, x, y and z. Each of these two turns either frame of its pair into the other.
_OTHER_BODY, _OTHER_WORLD = np.array([0.0, 1, 0, 0]), np.array([0, math.sqrt(0.5), math.sqrt(0.5), 0])
_NO_TURN, _CONJUGATE = np.array([1.0, 0, 0, 0]), np.array([1, -1, -1, -1])


class Frames(NamedTuple):
    """Those of ROS, unless a map says otherwise."""

    body: str = "FLU"
    world: str = "ENU"


class Turn(NamedTuple):
    """From a recording's axes to the system's."""

    body: Matrix  # the quaternion that turns a sensor's vectors into the system's body
    world: Matrix

    @classmethod
    def of(cls, frame: str, mount: Sequence[float], system: Frames) -> "Turn":
        """`frame` names a body's axes, a world's, or both. `mount` is in degrees, about that body's."""
        theirs = set(frame.split("/"))
        body = _OTHER_BODY if theirs & {*BODIES} - {system.body} else _NO_TURN
        world = _OTHER_WORLD if theirs & {*WORLDS} - {system.world} else _NO_TURN
        return cls(product(body, from_angles(*np.radians(mount or (0, 0, 0)))), world)

    def of_attitudes(self) -> Matrix:
        """The 4 × 4 matrix for q → world ⊗ q ⊗ body*."""
        return np.array([product(product(self.world, unit), conjugate(self.body)) for unit in np.eye(4)]).T.round(15)


def conjugate(q: Any) -> Matrix:
    return np.asarray(q * _CONJUGATE, np.float64)


def product(p: Any, q: Any) -> Matrix:
    (a, b, c, d), (w, x, y, z) = p, q
    parts = a * w - b * x - c * y - d * z, a * x + b * w + c * z - d * y
    return np.array([*parts, a * y - b * z + c * w + d * x, a * z + b * y - c * x + d * w])


def rotation_matrix(q: Any) -> Matrix:
    """Entries that only rounding keeps from 0 or ±1 are exact, so that an absent part spoils no other."""
    return np.array([product(product(q, unit), conjugate(q))[1:] for unit in np.eye(4)[1:]]).T.round(15) + 0.0


def from_angles(roll: float, pitch: float, yaw: float) -> Matrix:
    x, y, z = (np.array([math.cos(a / 2), *math.sin(a / 2) * np.eye(3)[at]]) for at, a in enumerate((roll, pitch, yaw)))
    return product(z, product(y, x))


def angle_of(name: str, w: Any, x: Any, y: Any, z: Any) -> Any:
    """Of one quaternion or of many, of any length."""
    sines_and_cosines = 2 * (w * x + y * z), w * w - x * x - y * y + z * z
    if name == "yaw":
        sines_and_cosines = 2 * (w * z + x * y), w * w + x * x - y * y - z * z
    elif name == "pitch":
        sines_and_cosines = 2 * (w * y - x * z), np.hypot(*sines_and_cosines)
    return np.arctan2(*sines_and_cosines)
