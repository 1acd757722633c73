"""States as they are drawn: each rotation as roll, pitch and yaw, Z-Y-X and in degrees. `drawn.js` does the same."""

import numpy as np

from kalmanrt.engines.engine import Floats
from kalmanrt.space import Quantity, Space


def drawn_quantities(space: Space) -> list[Quantity]:
    quantities = list(space.errors)
    for first in (space.axis_of[index] for index in space.rotations):
        names = (f"{space.wholes[first]}_{angle}" for angle in ("roll", "pitch", "yaw"))
        quantities[first : first + 3] = (Quantity(name, "deg", angle=True) for name in names)
    return quantities


def drawn_points(space: Space, points: Floats) -> Floats:
    """rows × states → rows × errors"""
    points = space.whole(points.astype(np.float64))
    for first in space.rotations:
        w, x, y, z = points[:, first : first + 4].T
        roll, yaw = np.arctan2(w * x + y * z, 0.5 - x * x - y * y), np.arctan2(w * z + x * y, 0.5 - y * y - z * z)
        pitch = np.arcsin(np.clip(2 * (w * y - x * z), -1, 1))
        points[:, first + 1 : first + 4] = np.degrees([roll, pitch, yaw]).T
    return points[:, space.index_of]


def drawn_covariance(space: Space, drawn: Floats, covariance: Floats) -> Floats:
    """That of the `drawn` means."""
    if not space.rotations:
        return covariance
    slope = np.tile(np.eye(drawn.shape[1]), (len(drawn), 1, 1))
    for first in (space.axis_of[index] for index in space.rotations):
        roll, pitch = np.radians(drawn[:, first : first + 2]).T
        sine, cosine, zero = np.sin(roll), np.cos(roll), np.zeros_like(roll)
        of_yaw = np.array([zero, sine, cosine]) / np.cos(pitch)
        rates = np.array([[1 + zero, zero, zero] + np.sin(pitch) * of_yaw, [zero, cosine, -sine], of_yaw])
        slope[:, first : first + 3, first : first + 3] = np.degrees(rates).transpose(2, 0, 1)
    moved: Floats = slope @ covariance @ slope.transpose(0, 2, 1)
    return moved
