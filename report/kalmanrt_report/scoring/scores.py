"""Scoring estimates against ground truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kalmanrt.description import Quantity
from kalmanrt.engines.engine import Floats
from kalmanrt.space import Space
from kalmanrt_report.scoring.calibration import Calibration


@dataclass(frozen=True)
class Scores:
    rows: int  # with an estimate and some truth
    rmse: dict[str, float]  # for each state that has truth; a rotation's is of its error's angle
    mse_db: float  # of the mean squared error, over all rows and states that have truth
    nees: float | None  # eᵀP⁻¹e per state: 1 when the covariance is honest
    coverage: float | None  # the share of rows with the truth inside the 95% ellipsoid


class Scorer:
    """Adds up errors, a block of rows at a time."""

    def __init__(self, states: Sequence[Quantity]) -> None:
        self._space = Space(states)
        self._squares, self._counts = np.zeros((2, len(self._space.errors)))
        self.rows, self.calibration = 0, Calibration()
        self._distance: float | None = None

    def add(self, truth: Floats, mean: Floats, covariance: Floats | None) -> None:
        errors = self._space.minus(np.asarray(truth, np.float64), mean)
        scored = ~np.isnan(errors).all(axis=1)
        known = ~np.isnan(errors[scored])
        errors = np.where(known, errors[scored], 0)
        self._squares += (errors**2).sum(axis=0)
        self._counts += known.sum(axis=0)
        self.rows += len(errors)
        if covariance is not None and len(errors):
            distances = mahalanobis(errors, covariance[scored] * (known[:, :, None] & known[:, None, :]))
            self.calibration.add(distances, known.sum(axis=1))
            self._distance = (self._distance or 0.0) + float(distances.sum())

    def scores(self) -> Scores:
        """Needs `rows` above 0: some row must have had both an estimate and truth."""
        means: dict[str, float] = {}
        for name, squares, rows in zip(self._space.wholes, self._squares, self._counts, strict=True):
            if rows:
                means[name] = means.get(name, 0) + squares / rows
        count = float(self._counts.sum())
        return Scores(
            rows=self.rows,
            rmse={name: math.sqrt(mean) for name, mean in means.items()},
            mse_db=10 * math.log10(max(self._squares.sum() / count, 1e-300)),
            nees=None if self._distance is None else self._distance / count,
            coverage=self.calibration.shares().get(0.95),
        )


def mahalanobis(errors: Floats, covariance: Floats) -> Floats:
    """eᵀP⁻¹e. It goes through the correlations, which bears singular P and states of any size."""
    covariance = covariance.astype(np.float64)
    scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-60))
    correlation = covariance / scale[:, :, None] / scale[:, None, :]
    correlation[:, np.eye(errors.shape[1], dtype=np.bool_)] = 1
    eigenvalues, axes = np.linalg.eigh(correlation)
    along = np.einsum("ri,rij->rj", errors / scale, axes)
    distances: Floats = (along**2 / np.maximum(eigenvalues, 1e-9)).sum(axis=1)
    return distances
