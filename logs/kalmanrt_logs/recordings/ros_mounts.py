"""Where a bag's sensors sit on the robot, by its transforms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kalmanrt_logs.axes import ANGLES, Matrix, angle_of, conjugate, product, rotation_matrix

_BASES = ("base_link", "base_footprint")


def mounts_of(
    frames: Mapping[str, str], transforms: Iterable[Any], bases: Iterable[str]
) -> dict[str, tuple[float, ...]]:
    """`frames` has each topic's frame. The robot's own is the first of `bases` that the transforms join it to."""
    parents: dict[str, tuple[str, Matrix, Matrix]] = {}
    for stamped in transforms:
        q, t = stamped.transform.rotation, stamped.transform.translation
        link = stamped.header.frame_id.lstrip("/"), np.array([q.w, q.x, q.y, q.z]), np.array([t.x, t.y, t.z])
        parents.setdefault(stamped.child_frame_id.lstrip("/"), link)

    def in_root(frame: str) -> tuple[str, Matrix, Matrix]:
        turn, place = np.array([1.0, 0, 0, 0]), np.zeros(3)
        for _ in parents:  # so that a loop ends
            if frame in parents:
                frame, q, t = parents[frame]
                turn, place = product(q, turn), rotation_matrix(q) @ place + t
        return frame, turn, place

    found, bases = {}, [*bases, *_BASES]
    for topic, frame in frames.items():
        root, turn, place = in_root(frame)
        if base := next((own for own in map(in_root, bases) if own[0] == root), None):
            turn, place = product(conjugate(base[1]), turn), rotation_matrix(base[1]).T @ (place - base[2])
            angles = [angle_of(name, *turn) for name in ANGLES]
            if abs(np.cos(angles[1])) < 1e-6:  # roll and yaw are then about one axis
                angles[0], angles[2] = 0.0, 2 * np.arctan2(turn[3], turn[0])
            found[topic] = (*(180 - (180 - np.degrees(angles)) % 360).tolist(), *place.tolist())
    return found
