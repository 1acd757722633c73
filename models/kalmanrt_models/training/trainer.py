"""Training from start to end: ever freer filters are fitted, and each is kept only if it wins on held-out rows."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.mle import MaximumLikelihood
from kalmanrt_models.rows import Rows, Spans, held
from kalmanrt_models.training.ascent import Ascent
from kalmanrt_models.training.correcting import correct
from kalmanrt_models.training.fitting import Stage, fit
from kalmanrt_models.training.folds import Fold, cross_validation, scored_tracks, split
from kalmanrt_models.training.lengths import BATCH, window_lengths
from kalmanrt_models.training.outages import training_outages
from kalmanrt_models.training.plan import Origin, Outcome, Plan, Status
from kalmanrt_models.training.record import Record
from kalmanrt_models.training.stages import stages
from kalmanrt_models.training.survey import (
    Survey,
    mean_gain,
    measure_constant_scales,
    measure_typical_sizes,
    survey,
    window_starts,
)
from kalmanrt_models.training.validation import Best, Validation, out_of_fold
from kalmanrt_models.training.weights import Weights
from kalmanrt_models.training.windows import WindowMaker

_MOST_TUNING = 0.6  # of the time: noises that are half tuned can be worse than the first guesses
_PASSES_TO_FINISH = 3  # a stage's verdicts take about as long as this many of the first one
_SHARES = (0.5, 1.0)  # of the way from the simpler filter to the fitted one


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


class _Candidate(NamedTuple):
    by_fold: list[Weights]
    record: Record
    share: float = 0.0


class _Run:
    def __init__(self, filter_: Filter[Any], rows: Rows, plan: Plan) -> None:
        self._filter, self._system, self._rows, self._plan = filter_, filter_.system, rows, plan
        self._ekf = ExtendedKalman(self._system, Settings())
        self._outages = training_outages(rows, plan.outages)
        random = np.random.default_rng(plan.seed)
        is_descended = filter_.starts_as_ekf and not isinstance(filter_, MaximumLikelihood)
        may_cross = is_descended and plan.origin is Origin.NEW and plan.scheme != "truncated"
        self._folds = cross_validation(rows, random) if may_cross else [split(rows, random)]
        if plan.scheme == "truncated":
            (fitted, held_out), usual = self._folds[0], filter_.recipe.window
            short = window_lengths(rows, fitted, usual, plan, self._outages).short
            self._folds = [Fold(Spans(fitted.starts, np.minimum(fitted.stops, fitted.starts + short)), held_out)]
        self._is_crossed = len(self._folds) > 1
        self._all = scored_tracks(rows) if self._is_crossed else self._folds[0].fitted
        self._done, self._done_before, self._total, self._is_hurried = 0, 0, 0, False  # of the updates
        self._progress, self._reserve, self._offset_share = 0.0, 0.0, 0.0
        self._validations: list[Validation] = []
        self._starts = Survey(np.nan_to_num(held(rows.truth)), np.zeros(0))

    def train(self) -> Outcome:
        filter_, system, plan = self._filter, self._system, self._plan
        tuning, network = None, None
        if isinstance(filter_, MaximumLikelihood):
            schedule = Ascent(filter_, self._rows, *self._folds[0], plan).run()
            self._done, self._is_hurried = schedule.done, schedule.is_hurried
            std = np.broadcast_to(system.statistics.typical_std.numpy(), self._rows.truth.shape)
            self._starts = self._starts._replace(std=std)
        else:
            tuning, network = stages(filter_, self._ekf, self._rows, self._all, self._outages, plan, self._is_crossed)
            self._survey()
        self._total = sum(stage.updates for stage in (tuning, network) if stage)
        maker, unit = self._maker(self._all, False), system.statistics.typical_std.double().numpy().copy()
        self._validations = [
            Validation(maker, self._rows, fold.held_out, unit, plan.seed, plan.engine) for fold in self._folds
        ]
        final, count = Weights.of(filter_), len(self._folds)
        plain = None if system.equations.left_out else self._judged(self._ekf, [final.untuned()] * count).record
        kept = tuned = tried = None
        if tuning:
            kept, final = self._tune(tuning, final, plain, bool(network))
            tuned = kept.record if network else None
        if network:
            self._choose_offsets(tuned)
            kept, final, tried = self._add_network(network, kept, final, plain)
        record = (kept or self._judged(filter_, [final])).record

        calibration = record.calibration(needs_margin := not network or bool(filter_.is_idle))
        if self._is_crossed:  # the last fit has learned from the errors that took each fold's by surprise
            calibration = np.sqrt(calibration * self._judged(filter_, [final] * count).record.calibration(needs_margin))
        calibration = record.checked(calibration)
        final.put(filter_)
        if plan.origin is Origin.TRAINED:  # it may have been fitted on the rows that are now held out
            calibration = np.maximum(calibration, system.noises.calibration.numpy())
        system.noises.calibration.copy_(system.tensor(calibration))
        is_wary = bool(self._offset_share and not self._rows.has_truth.any() and not filter_.is_idle)
        first, second, third = (own.verdict() if own else None for own in (plain, tuned, tried))
        held_out = sum(int(fold.held_out.lengths.sum()) for fold in self._folds)
        return Outcome(
            self._done, self._is_hurried, held_out, count, first, second, third, record.verdict(calibration), is_wary
        )

    def _tune(self, stage: Stage, first: Weights, plain: Record | None, goes_on: bool) -> tuple[_Candidate, Weights]:
        """The winner, and its weights for all the rows."""
        firsts = [first] * len(self._folds)
        is_plain = plain is not None and type(stage.filter) is ExtendedKalman and first.is_untuned()
        kept = _Candidate(firsts, plain) if plain and is_plain else self._judged(stage.filter, firsts)
        deadline = time.monotonic() + (self._plan.deadline - time.monotonic()) * (_MOST_TUNING if goes_on else 1)
        kept = self._choose(stage, kept, self._fit_folds(stage, firsts, deadline), Weights.with_noises, True, plain)[0]
        return kept, self._refit(stage, kept, first, Weights.with_noises, deadline)

    def _add_network(
        self, stage: Stage, tuned: _Candidate | None, final: Weights, plain: Record | None
    ) -> tuple[_Candidate, Weights, Record | None]:
        """The winner, its weights for all the rows, and the record of a network that was left out."""
        filter_, plan = self._filter, self._plan
        firsts = tuned.by_fold if tuned else [final]
        if plan.origin is Origin.NEW:
            if filter_.corrects_system and time.monotonic() < plan.deadline and not plan.should_stop():
                firsts, final = self._corrected(firsts, final)
            final.put(filter_)
            self._survey()
            if not filter_.starts_as_ekf:
                with torch.no_grad():
                    sample = self._maker(self._all, True).drawn(self._all, BATCH, 100, np.random.default_rng(0))
                    filter_.start_from_gain(
                        mean_gain(self._system, sample.readings, sample.run(self._ekf, plan.engine))
                    )
                firsts = [final := Weights.of(filter_)]
        if self._rows.lacks_truth.sum() > 2 * (~self._rows.lacks_truth).sum():
            filter_.expect_no_truth()
        if not filter_.starts_as_ekf or (plan.origin is not Origin.NEW and not filter_.is_idle):
            fitted = self._fit_folds(stage, firsts, plan.deadline)
            return self._judged(filter_, fitted), fitted[0], None
        idle = self._judged(filter_, [own.with_network(0) for own in firsts])
        fitted = self._fit_folds(stage, firsts, plan.deadline)
        kept, tried = self._choose(stage, idle, fitted, Weights.with_network, False, plain)
        filter_.is_idle.fill_(not kept.share)
        if not kept.share:
            return kept, final.with_network(0), tried
        return kept, self._refit(stage, kept, final, Weights.with_network, plan.deadline), None

    def _corrected(self, by_fold: list[Weights], final: Weights) -> tuple[list[Weights], Weights]:
        """Each with its corrections of f and h. The last fit has no rows of its own to be checked on."""

        def corrected(weights: Weights, fitted: Spans, validations: Sequence[Validation]) -> Weights:
            weights.put(self._filter)
            correct(self._system, self._rows, fitted, lambda: float(np.mean([v.loss(self._ekf) for v in validations])))
            return Weights.of(self._filter)

        parts = zip(by_fold, self._folds, self._validations, strict=True)
        found = [corrected(weights, fold.fitted, [validation]) for weights, fold, validation in parts]
        if not self._is_crossed:
            return found, found[0]
        if not all(own.corrections for own in found):
            return by_fold, final
        return found, corrected(final, self._all, self._validations)

    def _choose(
        self,
        stage: Stage,
        kept: _Candidate,
        fitted: list[Weights],
        shaped: Callable[[Weights, float], Weights],
        is_tuning: bool,
        plain: Record | None,
    ) -> tuple[_Candidate, Record]:
        """The winner, and the record of the whole fit."""
        for share in _SHARES if self._is_crossed else _SHARES[-1:]:
            candidate = self._judged(stage.filter, [shaped(own, share) for own in fitted])._replace(share=share)
            record = candidate.record
            # Where every row has been held out, a network gets no credit for errors that the logs do not hold.
            if self._is_crossed and not is_tuning and record.loses_to(kept.record):
                continue
            if record.beats(kept.record, is_tuning) and (plain is None or record.bridges_outages_like(plain)):
                kept = candidate
        return kept, record

    def _refit(
        self,
        stage: Stage,
        kept: _Candidate,
        first: Weights,
        shaped: Callable[[Weights, float], Weights],
        deadline: float,
    ) -> Weights:
        """The same recipe on all the rows. Should it go wrong, or be stopped, a fold's weights are known to be good."""
        if not kept.share:
            return first
        if not self._is_crossed:
            return kept.by_fold[0]
        choices = [
            shaped(self._fit(stage, first, self._all, None, deadline, len(self._folds)), kept.share),
            kept.by_fold[0],
        ]
        ours, theirs = (self._judged(stage.filter, [own] * len(self._folds)).record.loss for own in choices)
        return choices[not ours <= theirs]

    def _fit_folds(self, stage: Stage, firsts: Sequence[Weights], deadline: float) -> list[Weights]:
        self._progress, self._done_before = self._done / self._total, self._done
        # A few calm tracks cannot pick a network's best update. One that can be left out again keeps its last.
        may_be_left_out = stage.filter.starts_as_ekf and stage.filter.recipe.updates and self._plan.origin is Origin.NEW
        keeps_last = self._is_crossed or (may_be_left_out and self._validations[0].is_scarce)
        fitted, watched = [], None if keeps_last else self._validations[0]
        for place, (first, fold) in enumerate(zip(firsts, self._folds, strict=True)):
            fitted.append(self._fit(stage, first, fold.fitted, watched, deadline, place))
        return fitted

    def _fit(
        self, stage: Stage, first: Weights, fitted: Spans, watched: Validation | None, deadline: float, place: int
    ) -> Weights:
        """The stage's fit number `place`, which has an even share of the time that is left."""
        first.put(self._filter)
        best, now = Best(stage.filter, watched) if watched else None, time.monotonic()
        fits = len(self._folds) + self._is_crossed

        def report(progress: float, seconds: float | None) -> None:
            share = self._progress + (place + progress) / fits * stage.updates / self._total
            name = f"{stage.name}, fit {place + 1} of {fits}" if fits > 1 else stage.name
            self._plan.report(Status(name, min(share, 1), seconds, best.loss if best else None))

        own_deadline = now + (deadline - self._reserve - now) / (fits - place)
        maker = self._maker(fitted, stage.filter is not self._ekf and bool(self._filter.recipe.updates))
        schedule = fit(stage, self._rows, fitted, maker, self._plan, own_deadline, best, report)
        self._done = max(self._done, self._done_before + schedule.done)
        self._is_hurried |= schedule.is_hurried or (schedule.done < stage.updates and not self._plan.should_stop())
        weights = Weights.of(self._filter)
        return weights if all(tensor.isfinite().all() for tensor in weights.parameters.values()) else first

    def _judged(self, filter_: Filter[Any], by_fold: list[Weights]) -> _Candidate:
        began = time.monotonic()
        record = out_of_fold(filter_, self._validations, by_fold, self._filter)
        self._reserve = _PASSES_TO_FINISH * (time.monotonic() - began)
        return _Candidate(by_fold, record)

    def _survey(self) -> None:
        system, rows, fitted = self._system, self._rows, self._all.rows()
        found = survey(system, rows, self._ekf, self._plan.engine)
        # What has been learned is relative to these measures, and must keep them.
        if self._plan.origin is not Origin.TRAINED:
            measure_typical_sizes(system, rows, found, fitted)
        if not system.constants.shifts.any():
            measure_constant_scales(system, rows, found, fitted)
        self._starts = window_starts(system, rows, found, fitted)

    def _maker(self, fitted: Spans, for_network: bool) -> WindowMaker:
        share = self._offset_share * for_network
        return WindowMaker(self._system, self._rows, self._starts, fitted, for_network, self._outages, share)

    def _choose_offsets(self, tuned: Record | None) -> None:
        """They cost some accuracy on clean data, so they are only for a network that can be left out again."""
        if not (self._filter.starts_as_ekf and tuned):
            return
        if not self._rows.lacks_truth.any():
            self._offset_share = self._maker(self._all, False).scarcity / 2 * self._is_crossed
        elif tuned.has_wild_forecasts:
            self._offset_share = 1.0
            for validation in self._validations if not self._rows.has_truth.any() else ():
                validation.add_offsets()
