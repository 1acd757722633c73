"""What a system's networks gave along a track, and the inputs that moved them, in bounded memory."""

from typing import Any

import numpy as np

from kalmanrt.checks import Checks
from kalmanrt.engines.engine import Floats

_MOST_POINTS = 2000


class NetworkSketch:
    """When the rows grow too many, every second one is dropped."""

    def __init__(self, checks: Checks) -> None:
        self._checks, self._count, self._stride = checks, 0, 1
        self._indices, self._times, self._rows = np.empty(0, np.intp), np.empty(0), np.empty((0, checks.size))

    def add(self, times: Floats, rows: Floats) -> None:
        """For a track's next rows, with their `Estimates.checks`."""
        indices = np.append(self._indices, self._count + np.arange(len(times)))
        times, rows, self._count = (
            np.append(self._times, times),
            np.vstack([self._rows, rows]),
            self._count + len(times),
        )
        while self._count > self._stride * _MOST_POINTS:
            self._stride *= 2
        is_kept = (indices % self._stride == 0) & np.isfinite(rows).all(axis=1)
        self._indices, self._times, self._rows = indices[is_kept], times[is_kept], rows[is_kept]

    def to_dicts(self) -> list[dict[str, Any]]:
        """One for each output."""
        order = np.argsort(self._times, kind="stable")
        return [
            {
                "name": f"{network.name}: {name}",
                "input": network.inputs[strongest],
                "time": self._times[order].tolist(),
                "values": _rounded(outputs[:, index]),
                "inputs": _rounded(inputs[:, strongest]),
                "areOutside": are_outside.any(axis=1).tolist(),
            }
            for network, inputs, are_outside, outputs in self._checks.of_networks(self._rows[order])
            for index, (name, strongest) in enumerate(zip(network.outputs, network.strongest, strict=True))
        ]


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.5g}") for value in values.tolist()]
