"""Training from start to end: first the system's noises and constants in an EKF, then everything."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.mle import MaximumLikelihood
from kalmanrt_models.rows import Rows, Spans, held
from kalmanrt_models.systems.system import System
from kalmanrt_models.training.ascent import Ascent
from kalmanrt_models.training.correcting import correct
from kalmanrt_models.training.data import split
from kalmanrt_models.training.descent import Descent, ParameterGroup
from kalmanrt_models.training.lengths import BATCH, Lengths, batch_size, tuning_lengths, window_lengths
from kalmanrt_models.training.outages import outage_seconds
from kalmanrt_models.training.plan import Origin, Outcome, Plan, Status, Verdict
from kalmanrt_models.training.schedule import Schedule
from kalmanrt_models.training.survey import (
    Survey,
    mean_gain,
    measure_constant_scales,
    measure_typical_sizes,
    survey,
    window_starts,
)
from kalmanrt_models.training.validation import Best, Validation
from kalmanrt_models.training.windows import WindowMaker

_GOING_ON = 0.25  # the share of its learning rate that a trained network gets
_TUNING_UPDATES, _TUNING_RATE = 45, 0.2
_BLIND_TUNING = 2  # times as many updates: observations tell the noises apart less clearly than truth does
_CHECKS_TO_FINISH = 7  # the last update, the last validation and the verdicts take as long as this many
_MOST_TUNING = 0.8  # of the time: noises that are half tuned can be worse than the first guesses
_CHECKS = 20  # validations in a run
_STARTS_TO_LEARN_FROM = 20  # with fewer tracks, a fitted `start_std` would only describe those few starts


def train(filter_: Filter[Any], rows: Rows, plan: Plan) -> Outcome:
    """Fit `filter_` in place. It ends with its best weights, however training is stopped."""
    with _lean_torch():
        if isinstance(filter_, MaximumLikelihood):
            return _ascend(filter_, rows, plan)
        return _Run(filter_, rows, plan).train()


def _ascend(filter_: MaximumLikelihood, rows: Rows, plan: Plan) -> Outcome:
    system, (fitted, held_out) = filter_.system, split(rows, np.random.default_rng(plan.seed))
    schedule = Ascent(filter_, rows, fitted, held_out, plan).run()
    starts = Survey(np.nan_to_num(held(rows.truth)), np.broadcast_to(system.typical_std.numpy(), rows.truth.shape))
    validation = Validation(
        WindowMaker(system, rows, starts, fitted, False, outage_seconds(system, plan.outages)),
        rows,
        held_out,
        held_out,
        0,
        0,
        plan,
    )
    plain, trained = _ekf_verdict(filter_, validation), validation.verdict(filter_, True)
    return Outcome(schedule.done, schedule.is_hurried, int(held_out.lengths.sum()), plain, None, trained)


def _ekf_verdict(
    trained: Filter[Any], validation: Validation, figures: Mapping[str, torch.Tensor] | None = None
) -> Verdict | None:
    """Of the system file's EKF, with its own noises and constants or with tuned `figures`."""
    system = trained.system
    if system.equations.left_out:
        return None
    plain = ExtendedKalman(System(system.text, system.equations.source), Settings())
    if figures:
        plain.system.load_state_dict(figures)
    plain.system.typical_std.copy_(system.typical_std)  # the unit of the loss
    return validation.verdict(plain, trained.has_covariance)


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
        self._outages = outage_seconds(self._system, plan.outages)
        self._lengths = window_lengths(rows, self._fitted, self._system.dt, recipe.window, plan, self._outages)
        if plan.scheme == "truncated":
            starts, stops = self._fitted
            self._fitted = Spans(starts, np.minimum(stops, starts + self._lengths.short))
        self._tuning = _TUNING_UPDATES if plan.origin is Origin.NEW or not recipe.updates else 0
        self._tuning *= _BLIND_TUNING if rows.is_blind.any() else 1
        self._tuning_share = self._tuning / (self._tuning + recipe.updates)
        shortness = recipe.window / min(recipe.window, self._lengths.short, self._fitted.lengths.max())
        self._updates = plan.updates or round((self._tuning + recipe.updates) * min(3, shortness**0.5))
        self._done, self._is_hurried = 0, False
        self._ekf = ExtendedKalman(self._system, Settings())

    def train(self) -> Outcome:
        filter_, system, is_new = self._filter, self._system, self._plan.origin is Origin.NEW
        ekf = self._ekf
        tuned = [system.constant_shifts, system.log_state_scale, system.log_observation_scale, system.log_control_scale]
        if self._rows.is_first[self._fitted.starts].sum() >= _STARTS_TO_LEARN_FROM:
            tuned.append(system.log_start_scale)
        self._survey(for_network=not self._tuning_share)
        if self._tuning_share:
            is_all = self._tuning_share == 1
            groups: list[ParameterGroup] = [(tuned, _TUNING_RATE)]
            tries = dict.fromkeys([tuning_lengths(self._rows, self._fitted, self._lengths, self._plan), self._lengths])
            self._stage("tuning the noises", filter_ if is_all else ekf, groups, [*tries], 0, self._tuning_share)
        tuned_verdict = None
        if filter_.recipe.updates:
            if is_new:
                figures = {name: tensor.clone() for name, tensor in system.state_dict().items()}
                if filter_.corrects_system and time.monotonic() < self._plan.deadline and not self._plan.should_stop():
                    correct(system, self._rows, self._fitted, self._validation)
                self._survey(for_network=True)
                tuned_verdict = _ekf_verdict(filter_, self._validation, figures)
                with torch.no_grad():
                    sample = self._maker.varied(self._fitted, self._fitted, BATCH, 100, np.random.default_rng(0))
                    filter_.start_from_gain(mean_gain(system, sample.readings, sample.run(ekf, self._plan.engine)))
            if self._rows.is_blind.sum() > 2 * (~self._rows.is_blind).sum():
                filter_.expect_no_truth()
            rate = filter_.recipe.learning_rate * (1 if is_new else _GOING_ON)
            groups = [(filter_.network_parameters(), rate), (tuned, _TUNING_RATE / 20)]
            self._stage("training the network", filter_, groups, [self._lengths], self._tuning_share, 1)
        return Outcome(
            self._done,
            self._is_hurried,
            int(self._held_out.lengths.sum()),
            _ekf_verdict(filter_, self._validation),
            tuned_verdict,
            self._validation.verdict(filter_, filter_.has_covariance),
        )

    def _survey(self, for_network: bool) -> None:
        system, rows, fitted = self._system, self._rows, self._fitted
        found = survey(system, rows, self._ekf, self._plan.engine)
        # What has been learned is relative to these measures, and must keep them.
        if self._plan.origin is not Origin.TRAINED:
            measure_typical_sizes(system, rows, found, fitted.rows())
        if not system.constant_shifts.any():
            measure_constant_scales(system, rows, found, fitted.rows())
        self._maker = WindowMaker(
            system, rows, window_starts(system, rows, found, fitted.rows()), fitted, for_network, self._outages
        )
        donors, long = fitted.joined(self._held_out), self._lengths.long
        self._validation = Validation(self._maker, rows, self._held_out, donors, batch_size(long), long, self._plan)

    def _stage(
        self,
        name: str,
        filter_: Filter[Any],
        groups: Sequence[ParameterGroup],
        tries: Sequence[Lengths],
        begin: float,
        end: float,
    ) -> None:
        """Descend through the share of the plan from `begin` to `end`, and keep the best weights.

        Each of `tries` starts from the same weights.
        """
        began, first = time.monotonic(), {key: tensor.clone() for key, tensor in filter_.state_dict().items()}
        best = Best(filter_, self._validation)
        now, done = time.monotonic(), 0
        seconds = (self._plan.deadline - now - _CHECKS_TO_FINISH * (now - began)) * (1 if end == 1 else _MOST_TUNING)
        updates = max(1, math.ceil(end * self._updates) - math.ceil(begin * self._updates))
        for place, lengths in enumerate(tries):
            filter_.load_state_dict(first)
            # Noises are slow to move without truth, and get few updates where the windows are long.
            is_slow = bool(self._rows.is_blind.any()) or lengths.long > lengths.short
            descent = Descent(filter_, groups, self._plan.engine, begin == 0 and self._tuning_share > 0 and is_slow)
            schedule, share = Schedule(updates, now + seconds), (end - begin) / len(tries)
            self._descend(name, descent, schedule, lengths, best, begin + place * share, share)
            done, self._is_hurried = max(done, schedule.done), self._is_hurried or schedule.is_hurried
        best.restore()
        self._done += done

    def _descend(
        self, name: str, descent: Descent, schedule: Schedule, lengths: Lengths, best: Best, begin: float, share: float
    ) -> None:
        plan, fitted, (short, long) = self._plan, self._fitted, lengths
        checked_at, unchecked, owed = 0.0, 0, 0
        while (progress := schedule.progress()) < 1 and not plan.should_stop():
            plan.report(Status(name, begin + progress * share, schedule.seconds_left(), best.loss))
            if (progress - checked_at) * share >= 1 / _CHECKS and unchecked >= 10:
                best.consider()
                checked_at, unchecked = progress, 0
            # Short windows give many cheap updates. Long ones get two thirds of the rows, and the last word.
            length = long if owed >= long or progress > 0.9 else short
            owed += -length if length > short else 2 * short
            descent.update(self._maker.varied(fitted, fitted, batch_size(length), length, self._random), progress)
            schedule.done += 1
            unchecked += 1
        if unchecked:
            best.consider()
