"""Batches of windows: stretches of the logs, each with a belief to start from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt_models.filters.base import Filter, Step
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.loops import Engine, Tensors
from kalmanrt_models.rows import Array, Indices, Rows, Spans
from kalmanrt_models.systems.system import Reading, System
from kalmanrt_models.training import augmentation
from kalmanrt_models.training.loss import Terms, error_terms, forecast_nll
from kalmanrt_models.training.settings import Plan
from kalmanrt_models.training.statistics import run_ekf

_ALIGNING = 0.25  # of a track: a filter that has not yet aligned says little of what an outage costs


class Batch(NamedTuple):
    readings: Reading  # steps × windows × …
    truth: Tensor  # steps × windows × …; NaN is unknown, or not to be scored
    targets: Sequence[Tensor]  # far from any truth: the observations as logged, and which of them are present
    is_first: Tensor  # windows: it starts its track, and so starts as the system says
    first: Belief  # where the others start
    recalled: Tensor  # the first memory of the system's networks
    scored: tuple[int, ...]  # the axes that have truth anywhere in the logs

    def start(self, system: System) -> Belief:
        mean = torch.where(self.is_first[:, None], system.start(self.readings.at(0)).detach(), self.first.mean)
        covariance = system.noises.start_covariance()
        return Belief(mean, torch.where(self.is_first[:, None, None], covariance, self.first.covariance))

    def only(self, kept: Tensor) -> "Batch":
        readings, targets = self.readings.at((slice(None), kept)), [part[:, kept] for part in self.targets]
        first = Belief(*(part[kept] for part in self.first))
        return Batch(
            readings, self.truth[:, kept], targets, self.is_first[kept], first, self.recalled[kept], self.scored
        )

    def sums(self, filter_: Filter[Any], engine: Engine) -> Terms:
        """Of the filter's estimates, and of its smoothed ones too if it learns to smooth."""
        system = filter_.system
        if not filter_.smooths:
            return Terms(*self._scan(filter_, engine, with_beliefs=False))
        means, covariances = filter_.run(self.readings, self.start(system), engine)
        smoothed = filter_.smooth(self.readings, means, engine)
        assert smoothed is not None
        both, truth = torch.cat([means, smoothed]), self.truth.repeat(2, 1, 1)
        flat = error_terms(system, Belief(both.flatten(0, 1), covariances), truth.flatten(0, 1), ())
        nll, squares, counts = (part.unflatten(0, truth.shape[:2]).sum(0) for part in flat)
        return Terms(nll, squares, counts, torch.zeros_like(nll), torch.zeros_like(nll))

    def by_row(self, filter_: Filter[Any], engine: Engine) -> tuple[Terms, Tensor, Tensor]:
        """steps × windows × …: the terms, the mean, and the covariance of the scored axes."""
        *terms, mean, covariance = self._scan(filter_, engine, with_beliefs=True)
        return Terms(*terms), mean, covariance

    def _scan(self, filter_: Filter[Any], engine: Engine, with_beliefs: bool) -> list[Tensor]:
        system, axes = filter_.system, list(self.scored * filter_.has_covariance)

        def read(step: Step) -> Tensors:
            truth, *targets = step.more
            forecast = counts = torch.zeros_like(truth[:, 0])
            if targets:
                wanted = step.reading._replace(observations=targets[0], present=targets[1])
                wanted = system.conditioned(wanted, step.before.mean)
                forecast, counts = forecast_nll(system, step.before, wanted), wanted.present.sum(1)
            terms = *error_terms(system, step.after, truth, axes), forecast, counts
            block = step.after.covariance[:, axes][:, :, axes] if axes else counts
            return (*terms, step.after.mean, block) if with_beliefs else terms

        name, more, start = ("terms", self.scored, with_beliefs), (self.truth, *self.targets), self.start(system)
        return filter_.scan(engine, name, read, self.readings, start, more, not with_beliefs, recalled=self.recalled)


class Sampler:
    """Makes the batches of some logs. `outages` has the seconds of those that matter, for each observed value."""

    def __init__(self, rows: Rows, ekf: Filter[Any], outages: Array, plan: Plan) -> None:
        self.rows, self.outages, self.settings, self._engine = rows, outages, plan.settings, plan.engine
        self.refresh(ekf)
        self.offset_share = 0.0
        self.bootstrap: augmentation.ResidualBootstrap | None = None
        self._clock, tracks = rows.dt.cumsum(), rows.tracks()
        starts, stops = self._clock[tracks.starts], self._clock[tracks.stops - 1]
        self._aligned = np.repeat(
            starts + np.maximum(outages.max(initial=0), _ALIGNING * (stops - starts)), tracks.lengths
        )
        self._with_truth, self._with_score = np.flatnonzero(rows.has_truth), np.flatnonzero(rows.is_scored)
        self._scored = tuple(np.flatnonzero(~np.isnan(rows.truth[:, rows.system.space.index_of]).all(axis=0)).tolist())

    def refresh(self, ekf: Filter[Any]) -> None:
        """From now on a window starts from the belief that `ekf` has there, with its biases converged."""
        self.run = run_ekf(ekf, self.rows, self.settings.longest_run, self._engine)

    def drawn(self, fitted: Spans, shape: tuple[int, int], random: np.random.Generator) -> Batch:
        """Random windows of `fitted`, augmented. `shape` is their length and their count."""
        spans = _drawn(fitted, self._with_score, shape, random)
        grid = spans.grid()[0]
        observations = self.resampled(grid, fitted, random)
        # A few tracks have only a few starts. So other windows start afresh, about as often as tracks do.
        share = self.settings.fresh_starts * len(grid) / fitted.lengths.mean()
        are_fresh = (random.random(shape[1]) < share) & self._could_start(spans.starts)
        return self.batch(spans, spans.starts, random, observations, are_fresh)

    @torch.no_grad()
    def _could_start(self, indices: Indices) -> NDArray[np.bool_]:
        """Whether the system's `start` can be had at these rows, and is within four `start_std` of the state."""
        rows, system = self.rows, self.rows.system
        state = system.tensor(np.where(np.isnan(rows.truth[indices]), self.run.mean[indices], rows.truth[indices]))
        errors = system.space.minus(state, system.start(rows.reading(indices)))
        has_needs = np.isnan(rows.observations[indices]) @ system.start_needs.sum(1).numpy() == 0
        return np.asarray(has_needs & (errors.abs() <= 4 * system.noises.first_start_std).all(1).numpy())

    def resampled(self, grid: Indices, donors: Spans, random: np.random.Generator) -> Array:
        """The observations at `grid`. In each spell, some windows have the sensor errors of a stretch of `donors`."""
        if not (bootstrap := self.bootstrap):
            return self.rows.observations[grid]
        spells = self._spells(grid)
        parts = [bootstrap.observations(s, _drawn(donors, self._with_truth, s.shape, random), random) for s in spells]
        return np.concatenate(parts)

    def _spells(self, steps: NDArray[Any]) -> list[NDArray[Any]]:
        """Views of `steps`, of about one length, and none longer than a spell."""
        return np.array_split(steps, -(-len(steps) // self.settings.spell))

    def batch(
        self,
        spans: Spans,
        scored_from: Indices,
        random: np.random.Generator,
        observations: Array | None = None,
        are_fresh: NDArray[np.bool_] | bool = False,
    ) -> Batch:
        """`spans` with their outages and any offsets, and perhaps with other `observations` than the logs'."""
        rows, system, (grid, is_real) = self.rows, self.rows.system, spans.grid()
        logged, is_first = rows.observations[grid], rows.is_first[spans.starts] | are_fresh
        observations = logged.copy() if observations is None else observations
        for part in self._spells(observations) if self.offset_share else ():
            part += augmentation.random_offsets(system, len(part), len(is_first), self.offset_share, random)
        if longest := self.outages.max(initial=0):
            firsts = np.maximum(self._clock, self._aligned)[spans.starts] + random.uniform(
                0, 2 * longest, len(is_first)
            )
            observations[augmentation.regular_gaps(self._clock[grid] - firsts, self.outages)] = np.nan
        # A track's first reading must still be able to start it.
        observations[0] = np.where(np.isnan(observations[0]) & is_first[:, None], logged[0], observations[0])
        readings = rows.reading(grid, np.where(is_real[:, :, None], observations, np.nan))
        readings = readings._replace(dt=readings.dt * system.tensor(is_real).unsqueeze(2))

        is_scored = is_real & (grid >= scored_from)
        truth = np.where(is_scored[:, :, None], rows.truth[grid], np.nan)
        for state, sensor in rows.copies if longest else ():  # to copy a reading is no skill
            truth[:, :, state][~np.isnan(observations[:, :, sensor])] = np.nan
        targets: Sequence[Tensor] = ()
        if rows.lacks_truth.any():
            wanted = rows.reading(grid, np.where((is_scored & rows.lacks_truth[grid])[:, :, None], logged, np.nan))
            targets = wanted.observations, wanted.present * (torch.arange(system.n) < system.given_axes)
        before = np.where(is_first, spans.starts, spans.starts - 1)
        first = Belief(system.tensor(self.run.mean[before]), system.tensor(self.run.covariance(before)))
        recalled = system.tensor(self.run.recalled[before] * ~is_first[:, None])
        return Batch(readings, system.tensor(truth), targets, torch.from_numpy(is_first), first, recalled, self._scored)


def _drawn(spans: Spans, wanted: Indices, shape: tuple[int, int], random: np.random.Generator) -> Spans:
    """Windows of `spans` round random rows among `wanted`, which is sorted."""
    (length, count), (firsts, ends) = shape, np.searchsorted(wanted, spans)
    totals = np.cumsum(ends - firsts)
    picks = random.choice(totals[-1], count)
    owners = np.searchsorted(totals, picks, "right")
    rows, (starts, stops) = wanted[(ends - totals)[owners] + picks], spans.take(owners)
    begins = np.maximum(np.minimum(rows - random.integers(length, size=count), stops - length), starts)
    return Spans(begins, np.minimum(begins + length, stops))
