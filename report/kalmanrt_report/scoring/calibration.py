"""How often the truth is inside a filter's region of each size. An honest 80% region holds it 80% of the time."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats

LEVELS = (*(step / 20 for step in range(1, 20)), 0.99)


class Calibration:
    def __init__(self) -> None:
        self._inside, self.count = np.zeros(len(LEVELS), np.int64), 0

    def add(self, distances: Floats, degrees: NDArray[np.intp] | int) -> None:
        """Each of `distances` is an eᵀP⁻¹e, of as many values as `degrees` says."""
        for count in np.unique(degrees).tolist():
            ordered = np.sort(distances[np.broadcast_to(degrees, distances.shape) == count])
            self._inside += np.searchsorted(ordered, chi_square_points(count), "right")
        self.count += len(distances)

    def shares(self) -> dict[float, float]:
        """The share that was inside, by level. Empty if nothing was added."""
        return dict(zip(LEVELS, (self._inside / self.count).tolist(), strict=True)) if self.count else {}


@cache
def chi_square_points(degrees: int) -> Floats:
    """The χ² distribution's point for each level, by bisection on the series for its distribution function."""
    powers = degrees / 2 + np.arange(300)
    log_gammas = np.array([math.lgamma(power + 1) for power in powers])
    low, high = np.zeros(len(LEVELS)), np.full(len(LEVELS), 2.0 * degrees + 10)
    for _ in range(50):
        half = ((low + high) / 4)[:, None]
        is_short = np.exp(powers * np.log(half) - half - log_gammas).sum(axis=1) < LEVELS
        low, high = np.where(is_short, 2 * half[:, 0], low), np.where(is_short, high, 2 * half[:, 0])
    return low
