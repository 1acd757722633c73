"""Training from start to end: first the system's noises and constants in an EKF, then everything."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch

from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.rows import Rows
from kalmanrt_models.systems.system import System
from kalmanrt_models.training.data import split
from kalmanrt_models.training.descent import Descent, ParameterGroup
from kalmanrt_models.training.schedule import Schedule
from kalmanrt_models.training.survey import (
    mean_gain,
    measure_constant_scales,
    measure_typical_sizes,
    sensor_intervals,
    survey,
    window_starts,
)
from kalmanrt_models.training.validation import Best, Validation, Verdict
from kalmanrt_models.training.windows import WindowMaker

_BATCH = 128  # windows in an update
_GOING_ON = 0.25  # the share of its learning rate that a trained network gets
_TUNING_UPDATES, _TUNING_RATE = 45, 0.2
_BLIND_TUNING = 2  # times as many updates: observations tell the noises apart less clearly than truth does
_TUNING_TIME = 0.4  # the most of the time limit that tuning may take from a network
_REAL_GAIN = 0.003  # in the loss; about 0.03 dB
_CHECKS_TO_FINISH = 7  # the last update, the last validation and the verdicts take as long as this many
_SLOW_READINGS = 20  # of the slowest sensor, in a long window
_LONGEST, _ROWS_A_MINUTE = 4000, 600  # the limits on a long window's rows: in all, and for each minute allowed
_TUNING_ROWS_A_MINUTE, _SHORTEST = 12_000, 60  # what a busy machine gets through; the rows of a window
_CHECKS = 20  # validations in a run
_STARTS_TO_LEARN_FROM = 20  # with fewer tracks, a fitted `start_std` would only describe those few starts


class Origin(Enum):
    """Where the filter's weights come from."""

    NEW = auto()
    IMPORTED = auto()
    TRAINED = auto()


class Status(NamedTuple):
    stage: str
    progress: float  # from 0 to 1
    seconds_left: float | None
    best_loss: float


@dataclass(frozen=True)
class Plan:
    seed: int = 0
    deadline: float = float("inf")  # on `time.monotonic`
    updates: int | None = None  # in all; None leaves it to the filter
    should_stop: Callable[[], bool] = field(default=lambda: False)
    report: Callable[[Status], None] = field(default=lambda status: None)
    origin: Origin = Origin.NEW


class Outcome(NamedTuple):
    updates: int
    ran_out_of_time: bool
    held_out_rows: int
    plain_ekf: Verdict  # with the system file's own figures
    tuned_ekf: Verdict | None  # None if that is the trained filter
    trained: Verdict

    def summary(self) -> dict[str, float]:
        return {"updates": self.updates, "loss": self.trained.loss, "plain_ekf_loss": self.plain_ekf.loss}

    def shortfall(self) -> str | None:
        """The end of a sentence about the trained filter, if it does not beat an EKF."""
        ours = self.trained
        for name, theirs in (("plain", self.plain_ekf), ("tuned", self.tuned_ekf)):
            if theirs and ours.loss > theirs.loss - _REAL_GAIN:
                return f"is no better than the {name} EKF on the validation data."
        if ours.scores and self.plain_ekf.scores and ours.scores.mse_db > self.plain_ekf.scores.mse_db:
            return "has the lower loss, but a larger error than the plain EKF on these rows. Check it on another log."
        return None


def train(filter_: Filter[Any], rows: Rows, plan: Plan) -> Outcome:
    """Fit `filter_` in place. It ends with its best weights, however training is stopped."""
    with _lean_torch():
        return _Run(filter_, rows, plan).train()


@contextmanager
def _lean_torch() -> Iterator[None]:
    """Tensors this small gain nothing from threads, and subnormal numbers slow them many times over."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


class _Run:
    def __init__(self, filter_: Filter[Any], rows: Rows, plan: Plan) -> None:
        self._filter, self._system, self._rows, self._plan = filter_, filter_.system, rows, plan
        self._random = np.random.default_rng(plan.seed)
        self._fitted, self._held_out = split(rows, self._random)
        recipe = filter_.recipe
        tuning = _TUNING_UPDATES if plan.origin is Origin.NEW or not recipe.updates else 0
        tuning *= _BLIND_TUNING if rows.is_blind.any() else 1
        self._tuning_share = tuning / (tuning + recipe.updates)
        shortness = recipe.window / min(recipe.window, self._fitted.lengths.max())
        self._updates = plan.updates or round((tuning + recipe.updates) * min(3, shortness**0.5))
        self._done, self._is_hurried = 0, False
        slowest = np.nanmax([*sensor_intervals(rows), self._system.dt])
        minutes = math.ceil(min(plan.deadline - time.monotonic(), 3600) / 60)
        allowed = _ROWS_A_MINUTE * minutes
        wanted = _SLOW_READINGS * slowest / max(np.mean(np.minimum(rows.dt, slowest)), 1e-30)
        self._long = max(recipe.window, round(min(wanted, _LONGEST, allowed)))
        # Noises that are far off need all their updates more than they need long windows.
        affordable = _TUNING_ROWS_A_MINUTE * minutes * (_TUNING_TIME if recipe.updates else 1) / max(tuning, 1)
        self._tuning_window = min(recipe.window, max(_SHORTEST, round(affordable)))

    def _batch(self, length: int) -> int:
        return min(_BATCH, max(_BATCH // 4, _BATCH * self._filter.recipe.window // length))

    def train(self) -> Outcome:
        filter_, system, is_new = self._filter, self._system, self._plan.origin is Origin.NEW
        ekf = ExtendedKalman(system, Settings())
        plain = ExtendedKalman(System(system.text, system.equations.source), Settings())
        tuned = [system.constant_shifts, system.log_state_scale, system.log_observation_scale]
        if self._rows.is_first[self._fitted.starts].sum() >= _STARTS_TO_LEARN_FROM:
            tuned.append(system.log_start_scale)
        self._survey(for_network=not self._tuning_share)
        if self._tuning_share:
            self._stage("tuning the EKF", ekf, [(tuned, _TUNING_RATE)], 0, self._tuning_share)
        tuned_verdict = None
        if filter_.recipe.updates:
            if is_new:
                self._survey(for_network=True)
                tuned_verdict = self._validation.verdict(ekf, filter_.has_covariance)
                with torch.no_grad():
                    sample = self._maker.varied(self._fitted, self._fitted, _BATCH, 100, np.random.default_rng(0))
                    filter_.start_from_gain(mean_gain(system, sample.readings, sample.run(ekf)))
            if self._rows.is_blind.sum() > 2 * (~self._rows.is_blind).sum():
                filter_.expect_no_truth()
            rate = filter_.recipe.learning_rate * (1 if is_new else _GOING_ON)
            groups = [(filter_.network_parameters(), rate), (tuned, _TUNING_RATE / 20)]
            self._stage("training the network", filter_, groups, self._tuning_share, 1)
        plain.system.typical_std.copy_(system.typical_std)  # the unit of the loss
        return Outcome(
            self._done,
            self._is_hurried,
            int(self._held_out.lengths.sum()),
            self._validation.verdict(plain, filter_.has_covariance),
            tuned_verdict,
            self._validation.verdict(filter_, filter_.has_covariance),
        )

    def _survey(self, for_network: bool) -> None:
        system, rows, fitted = self._system, self._rows, self._fitted
        found = survey(system, rows)
        # What has been learned is relative to these measures, and must keep them.
        if self._plan.origin is not Origin.TRAINED:
            measure_typical_sizes(system, rows, found, fitted.rows())
        if not system.constant_shifts.any():
            measure_constant_scales(system, rows, found, fitted.rows())
        self._maker = WindowMaker(system, rows, window_starts(system, rows, found, fitted.rows()), fitted, for_network)
        donors, long = fitted.joined(self._held_out), self._long
        self._validation = Validation(self._maker, self._held_out, donors, self._batch(long), long, self._plan.seed)

    def _stage(
        self, name: str, filter_: Filter[Any], groups: Sequence[ParameterGroup], begin: float, end: float
    ) -> None:
        """Descend through the share of the plan from `begin` to `end`, and keep the best weights."""
        plan, fitted, window = self._plan, self._fitted, self._filter.recipe.window
        short = window if filter_ is self._filter and filter_.recipe.updates else self._tuning_window
        long = self._long if self._long > window else short
        descent = Descent(filter_, groups)
        began = time.monotonic()
        best = Best(filter_, self._validation)
        now = time.monotonic()
        seconds = (plan.deadline - now - _CHECKS_TO_FINISH * (now - began)) * (1 if end == 1 else _TUNING_TIME)
        schedule = Schedule(max(1, math.ceil(end * self._updates) - math.ceil(begin * self._updates)), now + seconds)
        checked_at, unchecked, owed = 0.0, 0, 0
        while (progress := schedule.progress()) < 1 and not plan.should_stop():
            plan.report(Status(name, begin + progress * (end - begin), schedule.seconds_left(), best.loss))
            if (progress - checked_at) * (end - begin) >= 1 / _CHECKS and unchecked >= 10:
                best.consider()
                checked_at, unchecked = progress, 0
            # Short windows give many cheap updates. Long ones get two thirds of the rows, and the last word.
            length = long if owed >= long or progress > 0.9 else short
            owed += -length if length > short else 2 * short
            descent.update(self._maker.varied(fitted, fitted, self._batch(length), length, self._random), progress)
            schedule.done += 1
            unchecked += 1
        if unchecked:
            best.consider()
        best.restore()
        self._done += schedule.done
        self._is_hurried |= schedule.is_hurried
