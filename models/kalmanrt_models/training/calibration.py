"""By how much a covariance must be scaled for its 95% region to hold the errors of a new run."""

import numpy as np

from kalmanrt_models.rows import Array, Indices
from kalmanrt_models.training.selection import Judge, Results
from kalmanrt_report.scoring.calibration import LEVELS, chi_square_points
from kalmanrt_report.scoring.scores import mahalanobis

LEAST_COVERAGE = 0.935
_COVERAGES = (LEAST_COVERAGE, 0.95, 0.98, 0.99)  # outside the two ends, it is brought to the nearer of the inner two
_FEWEST_ROWS, _FEWEST_DRAWS = 200, 6


def inflation(errors: Array, covariance: Array, pieces: Indices, runs: Indices, needs_margin: bool) -> float:
    """The factor on the standard deviations of one scalar, vector or rotation.

    One bad spell must not inflate all the rest. So the worst piece counts as the second worst does, unless the
    geometric mean of the pieces' own factors is larger. New data is seldom easier than the logs, so a wide region is
    narrowed only to hold 98%. `needs_margin` also allows for how few independent errors the logs hold: a filter's own
    network has learned its margin, from the errors that training adds.
    """
    if len(errors) < _FEWEST_ROWS:
        return 1.0
    size = errors.shape[1]
    point = chi_square_points(size)[LEVELS.index(0.95)]
    if needs_margin:  # the covariance comes from few errors, so the 95% point is that of Hotelling's T², near this
        freedom = max(_draws(errors, covariance, runs) - size + 1, 4)
        point /= (1 + (size - 1) / freedom) * np.exp((point - size + 2) / (2 * freedom))
    distances, (_, owners, counts) = mahalanobis(errors, covariance) / point, np.unique(pieces, False, True, True)
    points = np.maximum([np.quantile(distances[owners == piece], _COVERAGES) for piece in range(len(counts))], 1e-12)
    typical = np.exp(np.average(np.log(points), 0, counts.clip(max=_FEWEST_ROWS)))
    second_worst = np.sort(points[:, 1])[-2:][0]
    pooled = np.quantile(distances * np.minimum(1, second_worst / points[owners, 1]), _COVERAGES)
    least, low, high, most = np.maximum(typical, pooled)
    return float(np.clip((low if least > 1 else high if most < 1 else 1) ** 0.5, 0.1, 100))


def _draws(errors: Array, covariance: Array, runs: Indices) -> float:
    """How many independent errors these are worth, going by the correlation of neighbours."""
    scaled = (errors / np.sqrt(np.einsum("rii->ri", covariance) + 1e-300)).clip(-5, 5)
    correlation = np.clip((scaled[1:] * scaled[:-1]).sum() / ((scaled**2).sum() + 1e-300), 0, 1)
    return float(max(len(runs) / (runs.max() + 1) * (1 - correlation) / (1 + correlation), _FEWEST_DRAWS))


def calibration(judge: Judge, results: Results, size: int, needs_margin: bool) -> Array:
    """For each of the `size` axes of the state, the factor that makes the 95% region hold the held-out truth."""
    factors, (errors, is_known), covariance = np.ones(size), judge.errors(results), results.covariance
    if covariance is None or not (np.isfinite(errors).all() and np.isfinite(covariance).all()):
        return factors
    for axes in judge.variables():
        rows = is_known[:, axes].all(axis=1)
        found = errors[rows][:, axes], covariance[rows][:, axes][:, :, axes], results.pieces[rows], results.copies[rows]
        factors[judge.axes[axes]] = inflation(*found, needs_margin)
    scores = judge.verdict(results, factors).scores  # narrowing one state can spoil the region of all together
    return np.maximum(factors, 1) if scores and (scores.coverage or 0) < LEAST_COVERAGE else factors
