"""Scoring a model without ground truth: by how far each observation falls from its forecast."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Quantity
from kalmanrt.engines.engine import Floats
from kalmanrt.space import Space
from kalmanrt_report.scoring.calibration import LEVELS, Calibration, chi_square_points


@dataclass(frozen=True)
class Innovations:
    """Of one observation."""

    count: int
    mean: float  # 0 unless the sensor or the model has a bias
    rms: float
    nis: float | None  # the mean square over its forecast variance: 1 is honest
    coverage: float | None  # the share inside the 95% interval
    correlation: float  # of each with the one before: near 0 if the filter leaves nothing unexplained


class InnovationScorer:
    """Adds them up, a block of rows at a time."""

    def __init__(self, observations: Sequence[Quantity]) -> None:
        self._space = Space(observations)
        self._sums = np.zeros((len(self._space.errors), 7))
        self._has_variances = False
        self.calibration = Calibration()  # of all the observations, each by itself

    def add(self, values: Floats, forecasts: Floats, by_track: Sequence[NDArray[np.intp]]) -> None:
        size, order = len(self._space.quantities), np.concatenate(by_track)
        owners = np.repeat(np.arange(len(by_track)), [*map(len, by_track)])
        errors = self._space.minus(values[order, :size], forecasts[order, :size])
        self._has_variances = forecasts.shape[1] > size
        scaled = errors / np.sqrt(np.maximum(forecasts[order, size:], 1e-300)) if self._has_variances else errors
        for sums, error, score in zip(self._sums, errors.T, scaled.T, strict=True):
            known = np.isfinite(score)
            error, score, follows = error[known], score[known], np.diff(owners[known]) == 0
            later, earlier = score[1:][follows], score[:-1][follows]
            inside = score**2 <= chi_square_points(1)[LEVELS.index(0.95)]
            if self._has_variances:
                self.calibration.add(score**2, 1)
            pairs = later @ earlier, (later @ later + earlier @ earlier) / 2
            sums += [len(error), error.sum(), error @ error, score @ score, inside.sum(), *pairs]

    def scores(self) -> dict[str, Innovations]:
        return {
            observation.name: Innovations(
                int(count),
                total / count,
                math.sqrt(squares / count),
                nis / count if self._has_variances else None,
                inside / count if self._has_variances else None,
                products / (power or 1),
            )
            for observation, (count, total, squares, nis, inside, products, power) in zip(
                self._space.errors, self._sums.tolist(), strict=True
            )
            if count
        }
