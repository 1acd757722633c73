"""The noise that a filter gave each sensor over time, and the readings that it gated, in bounded memory."""

from typing import Any

import numpy as np

from kalmanrt.description import Quantity
from kalmanrt.engines.engine import Floats

_MOST_POINTS = 2000


class SensorSketch:
    """One observation's readings. When they grow too many, each two neighbours become one point."""

    def __init__(self, observation: Quantity) -> None:
        self._observation, self._count, self._gated, self._stride = observation, 0, 0, 1
        self._indices = np.empty(0, np.intp)
        self._points = np.empty((0, 3))  # the time, the largest noise, and whether any reading was gated

    def add(self, times: Floats, noises: Floats, is_gated: Floats) -> None:
        """For a track's next rows. The noise is NaN in one that does not have this observation."""
        points = np.column_stack([times, noises, is_gated])[~np.isnan(noises)]
        self._indices = np.append(self._indices, self._count + np.arange(len(points)))
        self._points = np.concatenate([self._points, points])
        self._count, self._gated = self._count + len(points), self._gated + int(points[:, 2].sum())
        while self._count > self._stride * _MOST_POINTS:
            self._stride *= 2
        if self._stride > 1:
            firsts = np.unique(self._indices // self._stride, return_index=True)[1]
            self._indices, self._points = self._indices[firsts], np.maximum.reduceat(self._points, firsts)

    def to_dict(self) -> dict[str, Any]:
        times, noises, is_gated = self._points[np.argsort(self._points[:, 0], kind="stable")].T
        return {
            "name": self._observation.name,
            "unit": self._observation.unit,
            "time": times.tolist(),
            "noise": [float(f"{noise:.4g}") if 0 < noise < np.inf else None for noise in noises.tolist()],
            "gatedAt": times[is_gated > 0].tolist(),
            "readings": self._count,
            "gated": self._gated,
        }
