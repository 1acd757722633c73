"""Running a filter over held-out rows as the exported model will meet them, and the one rule that compares two."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from kalmanrt.space import Space
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.loops import Engine
from kalmanrt_models.rows import Array, Indices, Rows, Spans
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.settings import TrainingSettings
from kalmanrt_report.scoring.scores import Scorer, Scores

_MOST_ROWS, _FEWEST_RUNS, _MOST_RUNS = 60_000, 16, 64  # a vector of 16 runs costs no more than one
_MOST_PIECES = 12  # whose gains give the standard error
_OUTLIER, _OUTLIER_SHARE = 12.0, 1e-3  # in a row's NLL above the median, which is about five standard deviations
_LOST = 1e30  # stands for a square or an NLL that is not finite


class Verdict(NamedTuple):
    loss: float
    scores: Scores | None


class Gain(NamedTuple):
    """Of one filter over another, in the log of the RMSE: 0.01 is 1%. Without truth it is in the NLL."""

    mean: float
    standard_error: float
    is_real: bool


class Results(NamedTuple):
    """An entry for each held-out row that is scored. Only the states that have truth are here."""

    pieces: Indices  # the run or block that it is in
    copies: Indices  # which copy of its run it is in: each has other outages
    truth: Array
    mean: Array
    covariance: Array | None
    nll: Array  # of the truth, or else of the observations
    counts: Array  # of the values that this covers

    @classmethod
    def joined(cls, parts: Sequence["Results"]) -> "Results":
        firsts = np.cumsum([0, *(part.pieces.max(initial=0) + 1 for part in parts)])
        moved = [part._replace(pieces=part.pieces + first) for part, first in zip(parts, firsts, strict=False)]
        return cls._make(None if column[0] is None else np.concatenate(column) for column in zip(*moved, strict=True))

    def has_outliers(self) -> bool:
        return bool(np.mean(self.nll > np.median(self.nll) + _OUTLIER) > _OUTLIER_SHARE)


class HeldOut:
    """Whole runs from their start, of which the rows of `spans` are scored."""

    def __init__(self, sampler: Sampler, spans: Spans, pieces: int, seed: int, is_resampled: bool = False) -> None:
        """Few long runs are cut into at least so many `pieces`.

        Held-out rows may have none of the rare bad spells that a filter is kept for, or the only one. So with
        `is_resampled`, half the copies of each run get sensor errors from all over the logs.
        """
        longest, self.is_resampled = sampler.settings.longest_run, is_resampled
        random, rows, scored = np.random.default_rng(seed), sampler.rows, spans.cut(longest)
        most = max(_FEWEST_RUNS, _MOST_ROWS // int(scored.lengths.max()))
        count = len((scored := scored.take(random.permutation(len(scored.starts))[:most])).starts)
        is_random = sampler.outages.any() or sampler.offset_share or is_resampled
        most = (
            np.clip(4 * _MOST_ROWS // scored.lengths.max(), _FEWEST_RUNS, _MOST_RUNS) if is_resampled else _FEWEST_RUNS
        )
        self._owners = np.tile(np.arange(count), max(1 + 3 * is_resampled, most // count) if is_random else 1)
        scored, self._copies = scored.take(self._owners), np.arange(len(self._owners)) // count
        starts = np.maximum(rows.from_track_starts(scored).starts, scored.stops - longest)
        runs = Spans(starts, scored.stops)
        observations = rows.observations[grid := runs.grid()[0]]
        if is_resampled:
            chosen = self._copies % 2 == 1
            observations[:, chosen] = sampler.resampled(grid[:, chosen], rows.tracks(), random)
        self.batch = sampler.batch(runs, scored.starts, random, observations)
        self._cuts, self._with_truth = -(-pieces // count), ~np.isnan(rows.truth).all(axis=0)

    @torch.no_grad()
    def results(self, filter_: Filter[Any], engine: Engine) -> Results:
        terms, mean, covariance = self.batch.by_row(filter_, engine)
        unit = filter_.system.statistics.typical_std.double().log()  # the kernel's NLL is in these
        nll = (terms.nll + terms.forecast_nll + terms.counts.double() @ unit * filter_.has_covariance).numpy()
        counts = (terms.counts.sum(2) + terms.forecast_counts).numpy()
        is_scored, copies = counts > 0, np.broadcast_to(self._copies, counts.shape)
        progress = (is_scored.cumsum(0) - 1) / np.maximum(is_scored.sum(0), 1)
        pieces = (self._owners * self._cuts + (progress * self._cuts).astype(np.intp)) % _MOST_PIECES

        def scored(values: Any) -> Any:
            return np.asarray(values).swapaxes(0, 1)[is_scored.T]

        truth, mean = (scored(part)[:, self._with_truth] for part in (self.batch.truth, mean))
        block = scored(covariance) if filter_.has_covariance and self.batch.scored else None
        return Results(scored(pieces), scored(copies), truth, mean, block, scored(nll), scored(counts))


class Judge:
    """Reads the `Results` on some logs."""

    def __init__(self, rows: Rows, settings: TrainingSettings) -> None:
        system, indices = rows.system, np.flatnonzero(~np.isnan(rows.truth).all(axis=0))
        self._settings, self._states = settings, [system.states[index] for index in indices]
        self.axes = np.flatnonzero(np.isin(system.space.index_of, indices))
        self._owners = np.array(system.space_owners)[self.axes]

    def gain(self, freer: Results, simpler: Results) -> Gain:
        """The rule: a freer filter is kept if its loss is lower, by more than chance.

        The standard error is the jackknife's: it leaves out each piece in turn. A gain that comes from a single piece
        is about one standard error, and a run that is saved from ruin must count.
        """
        whole, *others = self._losses(simpler) - self._losses(freer)
        error = float(np.std(others) * (len(others) - 1) ** 0.5) if len(others) > 1 else 0.0
        least = max(self._settings.standard_errors * error, self._settings.least_gain)
        return Gain(float(whole), error, bool(whole > least))

    def verdict(self, results: Results, calibration: Array | None = None) -> Verdict:
        covariance, scorer = results.covariance, Scorer(self._states)
        if covariance is not None and calibration is not None:
            covariance = covariance * np.outer(calibration[self.axes], calibration[self.axes])
        if self._states and np.isfinite(results.mean).all() and (covariance is None or np.isfinite(covariance).all()):
            scorer.add(results.truth, results.mean, covariance)
        return Verdict(float(self._losses(results)[0]), scorer.scores() if scorer.rows else None)

    def variables(self) -> Iterator[NDArray[np.bool_]]:
        """The scored axes of each scalar, vector or rotation."""
        return (self._owners == owner for owner in np.unique(self._owners))

    @np.errstate(all="ignore")
    def errors(self, results: Results) -> tuple[Array, NDArray[np.bool_]]:
        """The errors, with 0 where there is no truth, and where there is."""
        space = Space(self._states)
        is_known = ~np.isnan(results.truth[:, space.index_of])
        return np.where(is_known, space.minus(results.truth.astype(np.float64), results.mean), 0), is_known

    @np.errstate(all="ignore")
    def _losses(self, results: Results) -> Array:
        """Of all the rows, and then of those without each piece.

        The loss is the mean log of the states' RMSE, or without truth the NLL of one value. Calibration can mend a
        covariance, so an NLL that is worse than that RMSE implies counts only for a little.
        """
        pieces, (errors, is_known) = np.unique(results.pieces, return_inverse=True)[1], self.errors(results)

        def totals(values: Any) -> Array:
            sums = np.bincount(pieces, np.nan_to_num(values, nan=_LOST).clip(max=_LOST))
            return np.vstack([np.ones(len(sums)), 1 - np.eye(len(sums))]) @ sums

        logs = weights = np.zeros(pieces.max() + 2)
        for axes in self.variables():
            total, count = totals((errors[:, axes] ** 2).sum(1)), totals(is_known[:, axes].sum(1))
            logs = logs + np.where(count > 0, 0.5 * np.log(total / count + 1e-30), 0) * axes.sum()
            weights = weights + (count > 0) * axes.sum()
        nll, log_rmse = totals(results.nll) / totals(results.counts), logs / weights
        if np.mean(is_known.any(axis=1)) < 1 - self._settings.mostly_without_truth:
            return np.asarray(nll)
        excess = np.arcsinh(nll - log_rmse - 0.5) * (results.covariance is not None)
        return np.asarray(np.where(weights > 0, log_rmse + self._settings.covariance_weight * excess, log_rmse[0]))
