"""Batches of windows: stretches of the logs, each with a belief to start from."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt_models.filters.base import Carried, Filter
from kalmanrt_models.filters.kalman import Belief, variances
from kalmanrt_models.loops import Engine, Tensors
from kalmanrt_models.rows import Array, Indices, Rows, Spans
from kalmanrt_models.systems.system import Reading, System
from kalmanrt_models.training.forecast import forecast_surprise
from kalmanrt_models.training.lengths import LONGEST_WINDOW
from kalmanrt_models.training.loss import WindowSums, error_terms
from kalmanrt_models.training.offsets import random_offsets
from kalmanrt_models.training.outages import first_outages, random_gaps, regular_gaps
from kalmanrt_models.training.survey import Survey
from kalmanrt_models.training.transplant import Transplanter

_CLOSER = 2.5  # as the log of a factor
_LIKE_A_START = 0.3  # the share of windows that start as unsure as a new track
_SETTLING = 0.05  # of a window
_GAP_IN_A_RUN = 400  # rows at most. In a window, a random gap is at most a fifth of it


class Windows(NamedTuple):
    readings: Reading  # steps × batch × …
    truth: Tensor  # steps × batch × m; NaN is unknown
    is_first: Tensor  # batch × 1: the window starts its track, and so starts as the system says
    mean: Tensor  # batch × m: where the others start
    std: Tensor  # batch × m
    # What is to be forecast, on rows far from any truth: the observations, those of gaps too, and which are present.
    targets: tuple[Tensor, ...]
    scored: tuple[int, ...]  # the states that have truth anywhere in the logs
    carried: Carried | None = None

    def start(self, system: System) -> Belief:
        mean = torch.where(self.is_first, system.start(self.readings.at(0)).detach(), self.mean)
        std = torch.where(self.is_first, system.noises.start_std(), self.std)
        return Belief(mean, torch.diag_embed(std.square()))

    def run(self, filter_: Filter[Any], engine: Engine) -> Belief:
        return filter_.run(self.readings, self.start(filter_.system), engine)

    def _row_terms(
        self, system: System, before: Belief, after: Belief, row: Tensors, scored: tuple[int, ...]
    ) -> Tensors:
        reading, (truth, *targets) = Reading(*row[: len(self.readings)]), row[len(self.readings) :]
        forecast = counts = torch.zeros_like(truth[:, 0])
        if targets:
            forecast = forecast_surprise(system, before, reading._replace(observations=targets[0], present=targets[1]))
            counts = targets[1].sum(1)
        return *error_terms(system, after, truth, scored), forecast, counts

    def results(self, filter_: Filter[Any], engine: Engine) -> list[Array]:
        """For each row: the mean, the scored states' covariance, the surprise, the forecast's, and its count."""
        system, places = filter_.system, list(self.scored)

        def read(before: Belief, after: Belief, row: Tensors) -> Tensors:
            surprise, _, _, *forecasts = self._row_terms(
                system, before, after, row, self.scored * filter_.has_covariance
            )
            block = after.covariance[:, places][:, :, places] if places else surprise
            return after.mean, block, surprise, *forecasts

        more, start = (self.truth, *self.targets), self.start(system)
        return [
            part.numpy()
            for part in filter_.scan(engine, ("results", self.scored), read, self.readings, start, more).outputs
        ]

    def sums(self, filter_: Filter[Any], with_likelihood: bool, engine: Engine) -> WindowSums:
        """Of the filter's estimates, and of its smoothed ones too if it learns to smooth."""
        system, scored = filter_.system, self.scored if with_likelihood else ()
        carry: Tensors = ()

        def terms(before: Belief, after: Belief, row: Tensors) -> Tensors:
            return *self._row_terms(system, before, after, row, scored), variances(after.covariance).detach().sum(1)

        if filter_.smooths:
            means, covariances = self.run(filter_, engine)
            smoothed = filter_.smooth(self.readings, means, engine)
            assert smoothed is not None
            both, truth = torch.cat([means, smoothed]), self.truth.repeat(2, 1, 1)
            flat = error_terms(system, Belief(both.flatten(0, 1), covariances), truth.flatten(0, 1), ())
            surprise, squares, counts = (part.unflatten(0, truth.shape[:2]).sum(0) for part in flat)
            spread = forecast = forecast_counts = torch.zeros_like(surprise)
        else:
            more, start = (self.truth, *self.targets), self.start(system)
            ran = filter_.scan(engine, ("loss", scored), terms, self.readings, start, more, True, self.carried)
            (surprise, squares, counts, forecast, forecast_counts, spread), carry = ran
        is_sound = (surprise + squares.sum(1) + spread + forecast).isfinite()
        return WindowSums(surprise, squares, counts.detach(), is_sound, forecast, forecast_counts.detach(), carry)

    def only(self, keep: Tensor) -> "Windows":
        readings, targets = self.readings.at((slice(None), keep)), tuple(part[:, keep] for part in self.targets)
        starts = self.is_first[keep], self.mean[keep], self.std[keep]
        carried = self.carried and Carried(self.carried.goes_on[keep], [part[keep] for part in self.carried.carry])
        return Windows(readings, self.truth[:, keep], *starts, targets, self.scored, carried)


class WindowMaker:
    def __init__(
        self,
        system: System,
        rows: Rows,
        found: Survey,
        fitted: Spans,
        closer: bool,
        outages: Array,
        offset_share: float = 0.0,
    ) -> None:
        """`closer` lets windows start nearer the truth than the EKF would be, as a better filter may."""
        self.outages, self._clock = outages, rows.dt.cumsum()
        self._reach, self._offset_share = _CLOSER if closer else 0, offset_share
        self._system, self._rows, self._survey = system, rows, found
        self._transplanter = Transplanter(system, rows, fitted, found.mean)
        self.scarcity = self._transplanter.scarcity
        self._with_truth, self._with_score = np.flatnonzero(rows.has_truth), np.flatnonzero(rows.is_scored)
        self._scored = tuple(np.flatnonzero(~np.isnan(rows.truth[:, system.space.index_of]).all(axis=0)).tolist())
        self._lacks_truth = rows.lacks_truth.any()
        sizes = system.statistics.typical_innovation.numpy()[system.sensor_space.axis_of[: len(system.observations)]]
        self._owners = [place for place, own in enumerate(system.equations.given_variables) for _ in own.parts]
        self._offset_sizes = sizes * [not quantity.rotation for quantity in system.observations]

    def with_offsets(self, spans: Spans, length: int, random: np.random.Generator, scored_from: Indices) -> Windows:
        """`spans`, with a chance of an offset in each `length` rows."""
        grid = spans.grid()[0]
        parts = np.split(self._rows.observations[grid], range(length, len(grid), length))
        observations = np.concatenate(
            [own + random_offsets(own.shape, self._offset_sizes, self._owners, 1, random) for own in parts]
        )
        return self._windows(spans, observations, 1, 0, random, grid >= scored_from, False)

    def plain(self, spans: Spans, random: np.random.Generator, scored_from: Indices, outages: Array) -> Windows:
        """`spans` as the logs have them, but for the `outages`."""
        grid = spans.grid()[0]
        gaps = regular_gaps(self._clock[grid] - self._outages_from(spans, outages, random), outages)
        observations = np.where(gaps, np.nan, self._rows.observations[grid])
        return self._windows(spans, observations, 1, 0, random, grid >= scored_from, False)

    def transplanted(
        self, spans: Spans, donors: Spans, length: int, random: np.random.Generator, scored_from: Indices
    ) -> Windows:
        """`spans`, with errors from another stretch of `donors` in each `length` rows."""
        grid = spans.grid()[0]
        observations = np.concatenate(
            [self._with_errors(part, donors, random) for part in np.split(grid, range(length, len(grid), length))]
        )
        return self._windows(spans, self._startable(spans, observations), 1, 0, random, grid >= scored_from, False)

    def _with_errors(self, grid: Indices, donors: Spans, random: np.random.Generator) -> Array:
        if not (self.scarcity and np.diff(np.searchsorted(self._with_truth, donors), axis=0).any()):
            return self._rows.observations[grid]
        length, count = grid.shape
        return self._transplanter.observations(grid, _draw(donors, self._with_truth, count, length, random), random)

    def _startable(self, spans: Spans, observations: Array) -> Array:
        """A track's first reading must still be able to start it."""
        is_lost = np.isnan(observations[0]) & self._rows.is_first[spans.starts, None]
        observations[0] = np.where(is_lost, self._rows.observations[spans.starts], observations[0])
        return observations

    def drawn(self, spans: Spans, count: int, length: int, random: np.random.Generator) -> Windows:
        """Random windows of `spans`, varied."""
        chosen = _draw(spans, self._with_score, count, length, random)
        return self.varied(chosen, spans, random, self._outages_from(chosen, self.outages, random))

    def _outages_from(self, spans: Spans, outages: Array, random: np.random.Generator) -> Array:
        starts = self._clock[spans.starts]
        return np.asarray(starts + first_outages(outages, self._clock[spans.stops - 1] - starts, random))

    def varied(
        self,
        chosen: Spans,
        donors: Spans,
        random: np.random.Generator,
        outages_from: Array,
        is_scored: NDArray[np.bool_] | None = None,
        has_settled: NDArray[np.bool_] | bool = False,
    ) -> Windows:
        """`chosen`, some with errors from `donors`, with gaps, or with a poor start. `is_scored` is for all rows."""
        grid = chosen.grid()[0]
        (length, count), observations = grid.shape, self._with_errors(grid, donors, random)
        if share := self._offset_share:
            observations = observations + random_offsets(
                observations.shape, self._offset_sizes, self._owners, share, random
            )
        gaps = random_gaps(observations.shape, length / 5 if length <= LONGEST_WINDOW else _GAP_IN_A_RUN, random)
        if self.outages.any():
            gaps |= regular_gaps(self._clock[grid] - outages_from, self.outages)
        observations = self._startable(chosen, np.where(gaps, np.nan, observations))
        spread, doubt = np.exp(random.uniform(-self._reach, 0, (count, 1))), random.random((count, 1)) < _LIKE_A_START
        scored = True if is_scored is None else is_scored[grid]
        return self._windows(chosen, observations, spread, doubt, random, scored, has_settled)

    def _windows(
        self,
        spans: Spans,
        observations: Array,
        spread: Any,
        doubt: Any,
        random: np.random.Generator,
        is_scored: Any,
        has_settled: Any,
    ) -> Windows:
        """Inside a track a window starts near the truth: off by `spread` × the EKF's std and `doubt` × `start_std`."""
        rows, space = self._rows, self._system.space
        grid, real = spans.grid()
        is_first = rows.is_first[spans.starts]
        before = np.where(is_first, spans.starts, spans.starts - 1)
        known = ~np.isnan(rows.truth[before])
        usual = self._survey.std[before]
        std = np.where(
            known[:, space.index_of],
            np.hypot(spread * usual, doubt * self._system.noises.start_std().detach().numpy()),
            usual,
        )
        near = space.plus(*map(torch.from_numpy, (rows.truth[before], std * random.standard_normal(std.shape))))
        mean = np.where(known, near, self._survey.mean[before])
        readings = rows.reading(grid, np.where(real[:, :, None], observations, np.nan))
        readings = readings._replace(dt=readings.dt * self._system.tensor(real).unsqueeze(2))
        real = real & is_scored
        truth = self._system.tensor(np.where(real[:, :, None], rows.truth[grid], np.nan))
        for place, sensor in rows.copies if self.outages.any() else ():  # to copy a reading is no skill
            truth[:, :, place][torch.from_numpy(~np.isnan(observations[:, :, sensor]))] = torch.nan
        targets: tuple[Tensor, ...] = ()
        if self._lacks_truth:
            # Inside a track a blind window starts from the survey's guess, and takes a while to shake that off.
            has_settled = has_settled | is_first | (np.arange(len(grid))[:, None] >= _SETTLING * spans.lengths)
            is_target = real & has_settled & rows.lacks_truth[grid]
            targets = rows.reading(grid, np.where(is_target[:, :, None], rows.observations[grid], np.nan))[:2]
            targets = targets[0], targets[1] * (torch.arange(self._system.n) < self._system.given_axes)
        first, tensor = torch.from_numpy(is_first).unsqueeze(1), self._system.tensor
        return Windows(readings, truth, first, tensor(mean), tensor(std), targets, self._scored)


def _draw(spans: Spans, wanted: NDArray[np.intp], count: int, length: int, random: np.random.Generator) -> Spans:
    """Windows round random rows among `wanted`, which is sorted."""
    firsts, ends = np.searchsorted(wanted, spans)
    totals = np.cumsum(ends - firsts)
    picks = random.choice(totals[-1], count)
    owners = np.searchsorted(totals, picks, "right")
    rows, (starts, stops) = wanted[(ends - totals)[owners] + picks], spans.take(owners)
    begins = np.maximum(np.minimum(rows - random.integers(length, size=count), stops - length), starts)
    return Spans(begins, np.minimum(begins + length, stops))
