"""Judging weights on whole runs, as the exported model will meet them, and keeping the best."""

import math
from typing import Any

import numpy as np
import torch

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.training.lengths import LONGEST_RUN
from kalmanrt_models.training.loss import WindowSums
from kalmanrt_models.training.plan import Plan, Verdict
from kalmanrt_models.training.survey import sensor_intervals
from kalmanrt_models.training.windows import WindowMaker
from kalmanrt_report.scoring.scores import Scorer

_MOST_ROWS, _FEWEST_RUNS = 60_000, 16
_DIVERGED = 1e3  # the loss if no window stays finite
_TRIAL_OUTAGE = 50  # intervals of the slowest sensor
_TOLERATED = 0.02  # the share by which an error over all rows may grow, for a lower loss on the held-out ones


class Validation:
    """Each run begins where its track does, though only its end may be held out."""

    def __init__(
        self, maker: WindowMaker, rows: Rows, held_out: Spans, donors: Spans, size: int, length: int, plan: Plan
    ) -> None:
        random, self._engine, tracks = np.random.default_rng(plan.seed), plan.engine, rows.tracks()
        scored = _some(held_out.cut(LONGEST_RUN), random)
        starts = rows.from_track_starts(scored).starts
        runs = Spans(np.maximum(starts, scored.stops - LONGEST_RUN), scored.stops)
        self._real = maker.plain(runs, random, scored.starts)
        self._batches = [self._real]
        # A short held-out stretch may hold none of the rare bad spells that a filter is kept for.
        if extra := round(size * maker.scarcity):
            self._batches.append(maker.varied(held_out, donors, extra, length, random))
        runs = _some(tracks.cut(LONGEST_RUN), random)
        self._trials = [maker.plain(runs, random)] if rows.has_truth.any() else []
        if self._trials and not maker.outages.any() and (seconds := _trial_outage(rows)):
            self._trials.append(maker.plain(runs, random, outages=np.full_like(maker.outages, seconds)))

    @torch.no_grad()
    def loss(self, filter_: Filter[Any], with_likelihood: bool) -> float:
        return float(np.mean([_loss(batch.sums(filter_, with_likelihood, self._engine)) for batch in self._batches]))

    @torch.no_grad()
    def errors(self, filter_: Filter[Any]) -> list[float]:
        """The log of the error over all rows, held out or not: as they were logged, and through outages."""
        sums = (trial.sums(filter_, filter_.has_covariance, self._engine) for trial in self._trials)
        return [float(own.accuracy()) if own.is_sound.all() else math.inf for own in sums]

    @torch.no_grad()
    def verdict(self, filter_: Filter[Any], with_likelihood: bool) -> Verdict:
        """The loss, and the scores on the held-out rows."""
        beliefs = self._real.run(filter_, self._engine)
        is_known = ~self._real.truth.isnan().all(2)
        truth, mean, covariance = (part[is_known].numpy() for part in (self._real.truth, *beliefs))
        scorer, is_sound = Scorer(filter_.system.states), np.isfinite(mean).all() and np.isfinite(covariance).all()
        if is_sound:
            scorer.add(truth, mean, covariance if filter_.has_covariance else None)
        return Verdict(self.loss(filter_, with_likelihood), scorer.scores() if scorer.rows else None)


def _trial_outage(rows: Rows) -> float:
    """Its seconds, or 0. Sensors that never fail in the logs hide how well the controls alone carry the state."""
    seconds = _TRIAL_OUTAGE * float(np.nanmax([*sensor_intervals(rows), rows.system.dt]))
    clock, is_read = rows.dt.cumsum(), ~np.isnan(rows.observations)
    has_own = any(np.diff(clock[own]).max(initial=0) > seconds for own in is_read.T)
    return seconds * bool(rows.system.controls and not has_own and clock[-1] > 10 * seconds * rows.is_first.sum())


def _some(runs: Spans, random: np.random.Generator) -> Spans:
    return runs.take(random.permutation(len(runs.starts))[: max(_FEWEST_RUNS, _MOST_ROWS // int(runs.lengths.max()))])


def _loss(sums: WindowSums) -> float:
    diverged = sums.weights[~sums.is_sound].sum() / sums.weights.sum().clamp(min=1)
    return float(sums.loss().nan_to_num() + _DIVERGED * diverged)


class Best:
    """The weights of `filter_` that have had the lowest validation loss, of those that are no worse than its first.

    Windows pose another problem than a long run does, so weights that suit them can ruin it.
    """

    def __init__(self, filter_: Filter[Any], validation: Validation) -> None:
        self._filter, self._validation = filter_, validation
        self.loss = validation.loss(filter_, filter_.has_covariance)
        self._limits = np.add(validation.errors(filter_), _TOLERATED)
        self._keep()

    def consider(self) -> None:
        filter_, validation = self._filter, self._validation
        if not all(tensor.isfinite().all() for tensor in filter_.state_dict().values()):
            self.restore()
        elif (loss := validation.loss(filter_, filter_.has_covariance)) < self.loss and (
            validation.errors(filter_) <= self._limits
        ).all():
            self.loss = loss
            self._keep()

    def _keep(self) -> None:
        self._weights = {name: tensor.clone() for name, tensor in self._filter.state_dict().items()}

    def restore(self) -> None:
        self._filter.load_state_dict(self._weights)
