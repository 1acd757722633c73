"""Training from start to end: tune the EKF, then add the network, and keep each only if it wins on held-out rows."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.mle import MaximumLikelihood
from kalmanrt_models.rows import Array, Rows, Spans
from kalmanrt_models.systems.networks import Network
from kalmanrt_models.training import ranges, statistics
from kalmanrt_models.training.augmentation import ResidualBootstrap, outage_seconds
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.calibration import calibration
from kalmanrt_models.training.data import Fold, cross_validation, scored_tracks, split
from kalmanrt_models.training.fit import Descent, fit
from kalmanrt_models.training.identification.ascent import Ascent
from kalmanrt_models.training.identification.correcting import correct
from kalmanrt_models.training.outcome import Outcome, Trial
from kalmanrt_models.training.schedule import Budget
from kalmanrt_models.training.selection import HeldOut, Judge, Results
from kalmanrt_models.training.settings import Origin, Plan
from kalmanrt_models.training.stages import NETWORK, TUNING, for_a_fold, stages, with_offsets, work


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


class Weights(NamedTuple):
    """A copy of all that training changes in a filter."""

    parameters: dict[str, Tensor]
    corrections: dict[str, Any]

    @classmethod
    def of(cls, filter_: Filter[Any]) -> "Weights":
        parameters = {name: tensor.detach().clone() for name, tensor in filter_.named_parameters()}
        return cls(parameters, dict(filter_.system.corrections))

    @torch.no_grad()
    def put(self, filter_: Filter[Any]) -> None:
        filter_.system.correct(self.corrections)
        for name, tensor in filter_.named_parameters():
            tensor.copy_(self.parameters[name])

    def untuned(self) -> "Weights":
        return Weights(
            {name: tensor * (not name.startswith("system.")) for name, tensor in self.parameters.items()}, {}
        )


class _Candidate(NamedTuple):
    by_fold: list[Weights]
    results: Results  # of each fold's weights, on the rows that it held out
    final: Weights  # from all the rows that may be fitted


class _Run:
    def __init__(self, filter_: Filter[Any], rows: Rows, plan: Plan) -> None:
        if (networks := filter_.system.networks).reads_observations:
            # A network that sees an observation could forecast it by copying it.
            if rows.lacks_truth.mean() > plan.settings.mostly_without_truth:
                networks.delay.fill_(1)
            elif not networks.delay:
                rows = replace(rows, lacks_truth=np.zeros_like(rows.lacks_truth))
        self._filter, self._system, self._rows, self._plan = filter_, filter_.system, rows, plan
        self._settings, self._is_new = plan.settings, plan.origin is Origin.NEW
        self._ekf, self._judge = ExtendedKalman(self._system, Settings()), Judge(rows, plan.settings)
        self._folds = _folds(filter_, rows, plan)
        self._is_scarce = len(scored_tracks(rows).starts) < plan.settings.plenty_of_tracks or len(self._folds) > 1
        self._fitted = scored_tracks(rows) if len(self._folds) > 1 else self._folds[0].fitted
        if len(self._folds) > 1 and not plan.settings.cross_validates:
            self._folds = [Fold(self._fitted, self._fitted)]
        self._budget, self._updates, self._trials = Budget(plan), dict[str, int](), list[Trial]()

    def train(self) -> Outcome:
        filter_, plan, count = self._filter, self._plan, len(self._folds)
        descents = self._prepared()
        first = Weights.of(filter_)
        kept = _Candidate([first] * count, self._results(descents[0].filter if descents else filter_, first), first)
        for descent in descents:
            if descent.name == NETWORK:
                kept = self._before_network(kept)
                descent = with_offsets(descent, self._settings) if self._sampler.offset_share else descent
            elif descent.network:
                self._measure_for(descent.network, kept.final)
            kept = self._tried(descent, kept)
            if descent.network:
                self._measure_for(descent.network, kept.final)
        plain = None if self._system.equations.left_out else self._results(self._ekf, first.untuned())
        factors = self._calibrate(kept)
        verdicts = {trial.name: trial.verdict for trial in self._trials}
        return Outcome(
            sum(self._updates.values()),
            self._budget.is_overrun,
            sum(int(fold.held_out.lengths.sum()) for fold in self._folds),
            count,
            self._judge.verdict(plain) if plain else None,
            verdicts.get(TUNING) if len(verdicts) > 1 else None,
            verdicts.get(NETWORK) if filter_.is_idle else None,
            self._judge.verdict(kept.results, factors),
            is_wary=bool(self._sampler.offset_share and not filter_.is_idle),
            is_cut_short=self._budget.is_overrun or plan.should_stop(),
            is_resampled=self._held_out[0].is_resampled,
            trials=tuple(self._trials),
        )

    def _prepared(self) -> list[Descent]:
        """Measure the logs, hold some out, and give the descents. Identification needs none, and is done here."""
        filter_, rows, plan = self._filter, self._rows, self._plan
        outages = outage_seconds(rows, plan.outages, self._settings)
        if is_identified := isinstance(filter_, MaximumLikelihood):
            schedule = Ascent(filter_, rows, *self._folds[0], plan).run()
            self._updates["ascent"], self._budget.is_overrun = schedule.done, schedule.is_hurried
        self._sampler = Sampler(rows, filter_ if is_identified else self._ekf, outages, plan)
        self._hold_out()
        if is_identified:
            return []
        self._measure()
        if self._is_scarce and self._settings.bootstrap_share:
            self._choose_bootstrap()
        folds = len(self._folds) * (len(self._folds) > 1)
        descents = stages(filter_, self._sampler, self._fitted, self._is_scarce, folds, plan)
        self._budget.total = sum(work(each) + folds * work(for_a_fold(each, self._settings)) for each in descents)
        return descents

    def _tried(self, descent: Descent, kept: _Candidate) -> _Candidate:
        """Fit each fold, and if that wins, all the rows. Gives the winner."""
        filter_, is_crossed = self._filter, len(self._folds) > 1
        brief = for_a_fold(descent, self._settings) if is_crossed else descent
        by_fold = [self._fit(brief, first, fold.fitted) for first, fold in zip(kept.by_fold, self._folds, strict=True)]
        results = self._results(descent.filter, *by_fold)
        gain = self._judge.gain(results, kept.results)
        # A network that the filter cannot do without has only to be better than it was.
        is_optional = descent.name != NETWORK or (filter_.starts_as_ekf and (self._is_new or bool(filter_.is_idle)))
        is_kept = gain.is_real if is_optional else gain.mean > 0
        if descent.filter.smooths:  # only its forward pass is judged, so that need only be no worse
            is_kept = not self._judge.gain(kept.results, results).is_real
        if is_kept or is_optional:
            self._trials.append(Trial(descent.name, self._judge.verdict(results), gain, is_kept))
        if descent.name == NETWORK:
            filter_.is_idle.fill_(is_optional and not is_kept)
        if not is_kept:
            self._budget.spent += is_crossed * work(descent)
            return kept
        final = self._fit(descent, kept.final, self._fitted) if is_crossed else by_fold[0]
        # Should the last fit go wrong, or be stopped, a fold's weights are known to be good.
        if is_crossed and (
            self._plan.should_stop() or self._judge.gain(kept.results, self._results(descent.filter, final)).is_real
        ):
            final = by_fold[0]
        return _Candidate(by_fold, results, final)

    def _fit(self, descent: Descent, first: Weights, fitted: Spans) -> Weights:
        first.put(self._filter)
        with self._budget.share(descent.name, work(descent)) as (deadline, report):
            schedule = fit(descent, self._sampler, fitted, self._plan, deadline, report)
        self._budget.is_overrun |= schedule.done < descent.updates and not self._plan.should_stop()
        self._updates[descent.name] = max(self._updates.get(descent.name, 0), schedule.done)
        weights = Weights.of(self._filter)
        return weights if all(tensor.isfinite().all() for tensor in weights.parameters.values()) else first

    def _results(self, filter_: Filter[Any], *by_fold: Weights) -> Results:
        """Of `filter_`, which shares its system with the trained one, with one set of weights or with each fold's."""
        parts = []
        for held_out, weights in zip(self._held_out, cycle(by_fold)):
            weights.put(self._filter)
            parts.append(held_out.results(filter_, self._plan.engine))
        return Results.joined(parts)

    def _hold_out(self) -> None:
        """A validation log is judged as it is."""
        sampler, pieces, seed = self._sampler, -(-self._settings.folds // len(self._folds)), self._plan.seed
        is_resampled = (
            sampler.bootstrap is not None and sampler.bootstrap.scarcity > 0.5 and not self._rows.is_validation.any()
        )
        self._held_out = [HeldOut(sampler, fold.held_out, pieces, seed, is_resampled) for fold in self._folds]

    def _choose_bootstrap(self) -> None:
        """Errors that belong to the motion, as a shaken accelerometer's do, harm an EKF far more in another place."""
        sampler, fitted = self._sampler, self._fitted
        sampler.bootstrap = ResidualBootstrap(self._rows, fitted, sampler.run.mean, self._settings)
        if sampler.bootstrap.scarcity:
            runs = (HeldOut(sampler, fitted, 1, self._plan.seed, is_resampled) for is_resampled in (False, True))
            logged, mixed = (self._judge.verdict(run.results(self._ekf, self._plan.engine)).loss for run in runs)
            if mixed - logged < math.log(self._settings.most_harm):
                return self._hold_out()
        sampler.bootstrap = None

    def _measure(self) -> None:
        system, run, fitted = self._system, self._sampler.run, self._fitted.rows()
        # What has been learned is relative to these measures, and must keep them.
        if self._plan.origin is not Origin.TRAINED:
            statistics.measure_statistics(system, self._rows, run, fitted)
        if not system.constants.shifts.any():
            statistics.measure_constant_scales(system, self._rows, run, fitted)

    def _measure_for(self, network: Network, weights: Weights) -> None:
        weights.put(self._filter)
        self._sampler.refresh(self._ekf)
        found = self._rows, self._sampler.run, self._fitted.rows()
        if not network.is_used():
            ranges.measure_scales(network, *found)
        ranges.widen_ranges(network, *found)

    def _before_network(self, kept: _Candidate) -> _Candidate:
        """Correct f and h, measure the features' scales with the tuned EKF, and score the network as it starts."""
        filter_, rows, plan, sampler = self._filter, self._rows, self._plan, self._sampler
        if rows.lacks_truth.mean() > self._settings.mostly_without_truth:
            filter_.expect_no_truth()
        if not self._is_new:
            return kept
        if filter_.corrects_system and time.monotonic() < plan.deadline and not plan.should_stop():
            kept = self._corrected(kept)
        kept.final.put(filter_)
        sampler.refresh(self._ekf)
        self._measure()
        if filter_.starts_as_ekf and not rows.has_truth.any() and kept.results.has_outliers():
            sampler.offset_share = self._settings.offset_share
            self._hold_out()
            if self._trials:
                tuned = self._judge.verdict(self._results(self._ekf, *kept.by_fold))
                self._trials[-1] = self._trials[-1]._replace(verdict=tuned)
        if not filter_.starts_as_ekf:
            with torch.no_grad():
                batch = sampler.drawn(self._fitted, (100, 128), np.random.default_rng(0))
                beliefs = self._ekf.run(batch.readings, batch.start(self._system), plan.engine)
                filter_.start_from_gain(statistics.mean_gain(self._system, batch.readings, beliefs))
            kept = kept._replace(by_fold=[Weights.of(filter_)], final=Weights.of(filter_))
        return kept._replace(results=self._results(filter_, *kept.by_fold))

    def _corrected(self, kept: _Candidate) -> _Candidate:
        """With corrections of f and h, if every fold finds some."""

        def corrected(weights: Weights, fitted: Spans, held_out: Sequence[HeldOut]) -> Weights:
            def loss() -> float:
                parts = [part.results(self._ekf, self._plan.engine) for part in held_out]
                return self._judge.verdict(Results.joined(parts)).loss

            weights.put(self._filter)
            correct(self._system, self._rows, fitted, loss)
            return Weights.of(self._filter)

        parts = zip(kept.by_fold, self._folds, self._held_out, strict=True)
        by_fold = [corrected(weights, fold.fitted, [held_out]) for weights, fold, held_out in parts]
        if not all(weights.corrections for weights in by_fold):
            return kept
        final = corrected(kept.final, self._fitted, self._held_out) if len(by_fold) > 1 else by_fold[0]
        return kept._replace(by_fold=by_fold, final=final)

    def _calibrate(self, kept: _Candidate) -> Array:
        """Puts the final weights in. They have seen more than a fold's, so the factors that both need are averaged."""
        kept.final.put(self._filter)
        shown, needs_margin = self._system.noises.calibration, not self._filter.lean().network_parameters()
        both = [kept.results, *([self._results(self._filter, kept.final)] if len(self._folds) > 1 else [])]
        logs = [np.log(calibration(self._judge, results, self._system.m, needs_margin)) for results in both]
        factors: Array = np.exp(np.mean(logs, axis=0))
        if self._plan.origin is Origin.TRAINED:  # it may have been fitted on the rows that are now held out
            factors = np.maximum(factors, shown.numpy())
        shown.copy_(self._system.tensor(factors))
        return factors


def _folds(filter_: Filter[Any], rows: Rows, plan: Plan) -> list[Fold]:
    random = np.random.default_rng(plan.seed)
    if plan.scheme == "truncated":
        fitted, held_out = split(rows, random, plan.settings)
        stops = np.minimum(fitted.stops, fitted.starts + (plan.window or filter_.recipe.window))
        return [Fold(Spans(fitted.starts, stops), held_out)]
    if filter_.starts_as_ekf and plan.origin is Origin.NEW and not isinstance(filter_, MaximumLikelihood):
        return cross_validation(rows, random, plan.settings)
    return [split(rows, random, plan.settings)]
