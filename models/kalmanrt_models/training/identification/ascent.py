"""Coordinate ascent on the likelihood of true states: f and h by gradient, and Q and R in closed form, in turns."""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmanrt.errors import LogError
from kalmanrt_models.filters.kalman import variances
from kalmanrt_models.filters.mle import MaximumLikelihood
from kalmanrt_models.filters.registry import filter_name
from kalmanrt_models.filters.surrogate import Surrogate
from kalmanrt_models.loops import Loop, Tensors
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.systems.space import Space
from kalmanrt_models.training.identification.examples import Examples, Mapping, motion_examples, sensor_examples
from kalmanrt_models.training.loss import conditional_errors
from kalmanrt_models.training.schedule import Schedule, pace
from kalmanrt_models.training.settings import Origin, Plan, Status
from kalmanrt_models.training.statistics import EkfRun, measure_constant_scales

_TURNS, _BATCH, _MOST_ROWS = 20, 512, 200_000
_NETWORK_UPDATES, _NETWORK_RATE = 24_000, 1e-2
_CONSTANT_UPDATES, _CONSTANT_RATE = 1000, 0.05
_TRACKS = 16
_TIME_TO_FINISH = 0.1  # of the limit


class _Part(NamedTuple):
    function: Mapping
    network: Surrogate | None
    space: Space
    covariance: Tensor
    fitted: Examples
    held_out: Examples


class Ascent:
    def __init__(self, filter_: MaximumLikelihood, rows: Rows, fitted: Spans, held_out: Spans, plan: Plan) -> None:
        self._filter, self._system, self._plan = filter_, filter_.system, plan
        system, self._random = filter_.system, torch.Generator().manual_seed(plan.seed)
        if rows.has_true_step[fitted.rows()].sum() <= system.m:
            raise LogError(
                f"{filter_name(filter_)} needs ground truth for every state ({', '.join(system.state_names)}) on "
                "consecutive rows, and the logs have too few such rows. --filter ukf and --filter adaptive need less."
            )
        motion = filter_.move, filter_.motion_network, system.space, filter_.motion_covariance
        sensors = filter_.observe, filter_.sensor_network, system.sensor_space, filter_.sensor_covariance
        self._parts = [
            _Part(*motion, motion_examples(system, rows, fitted), motion_examples(system, rows, held_out)),
            _Part(*sensors, sensor_examples(system, rows, fitted), sensor_examples(system, rows, held_out)),
        ]
        if plan.origin is Origin.NEW:
            self._start()
            self._fit_noises()
            std = variances(filter_.motion_covariance).sqrt()
            system.statistics.typical_std.copy_(torch.where(std > 0, std, 1))
            whole = fitted.rows()[rows.has_whole_truth[fitted.rows()]]
            measure_constant_scales(system, rows, EkfRun(rows.truth, *np.empty((2, len(rows.truth), 0))), whole)

    @torch.no_grad()
    def _start(self) -> None:
        for part in self._parts:
            if part.network:
                sample = part.fitted.at_most(_MOST_ROWS)
                # A network of the motion gives the change over a usual step.
                targets = torch.where(sample.known > 0, self._residuals(part, sample) / sample.scale, torch.nan)
                part.network.start_from(sample.states, sample.controls_and_dt, targets)

    def _residuals(self, part: _Part, examples: Examples) -> Tensor:
        return examples.residuals(part.function, part.space, self._system.constants())

    def _loss(self, part: _Part, examples: Examples) -> Tensor:
        """The mean negative log-likelihood."""
        unit = variances(part.covariance).sqrt()
        unit = torch.where(unit > 0, unit, self._system.statistics.typical_std if part is self._parts[0] else 1)
        if not (count := len(examples.known)):
            return torch.zeros(())

        def nll(scales: Tensors, _: Tensors, row: Tensors) -> Tensors:
            (its_unit, correlation), batch = scales, Examples(*row)
            squares, logs = conditional_errors(correlation, self._residuals(part, batch) / its_unit, batch.known)
            return [(0.5 * (squares + logs) + batch.known * its_unit.log()).sum(1)]

        # The examples are independent, so they may be laid out as any rows of any tracks.
        tracks = min(count, _TRACKS)
        rows = [column[: count - count % tracks].unflatten(0, (-1, tracks)) for column in examples]
        scales = unit.expand(tracks, -1), (part.covariance / torch.outer(unit, unit)).expand(tracks, -1, -1)
        loop = Loop(("examples", part is self._parts[0]), self._filter, lambda carry, _: carry, nll)
        return self._plan.engine.run(loop, scales, rows, are_summed=True)[0].mean() / len(rows[0])

    @torch.no_grad()
    def _fit_noises(self) -> None:
        """Each entry is the mean product of two residuals, over the rows that have both."""
        for part in self._parts if self._filter.fits_noise else ():
            sample = part.fitted.at_most(_MOST_ROWS)
            residuals, known = self._residuals(part, sample).double(), sample.known.double()
            counts = known.T @ known
            found = torch.where(counts > 0, residuals.T @ residuals / counts, torch.diag(variances(part.covariance)))
            if not found.isfinite().all():
                raise LogError("The system's expressions are not finite at some of the logs' true states.")
            if part is self._parts[1]:
                found = found + torch.diag((1e-4 * self._system.noises.first_observation_std).square())
            # Entries from different rows need not agree.
            std = variances(found).sqrt()
            scale = torch.outer(std, std)
            sizes, axes = torch.linalg.eigh((found / scale).nan_to_num())
            part.covariance.copy_((axes * sizes.clamp(min=1e-5)) @ axes.T * scale)

    def run(self) -> Schedule:
        """Networks end with the weights under which the held-out rows are the likeliest."""
        filter_, plan, weights = self._filter, self._plan, self._filter.network_parameters()
        updates = plan.updates or (_NETWORK_UPDATES if weights else _CONSTANT_UPDATES)
        now = time.monotonic()
        schedule = Schedule(updates, now + (plan.deadline - now) * (1 - _TIME_TO_FINISH))
        if not weights and not len(self._system.constants.shifts):
            self._fit_noises()
            return schedule
        rates = [_NETWORK_RATE, _CONSTANT_RATE]
        optimizer = torch.optim.Adam([{"params": weights}, {"params": [self._system.constants.shifts]}], fused=True)
        best, turn = self._held_out_loss(), 1
        kept = {name: tensor.clone() for name, tensor in filter_.state_dict().items()}
        while turn <= _TURNS and not plan.should_stop():
            while (progress := schedule.progress()) < turn / _TURNS and not plan.should_stop():
                plan.report(Status("fitting", progress, schedule.seconds_left(), best))
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = rate * pace(progress, warming=50, floor=0)
                optimizer.zero_grad()
                sum((self._loss(part, self._batch(part)) for part in self._parts), torch.zeros(())).backward()
                if torch.nn.utils.clip_grad_norm_(filter_.parameters(), 1.0).isfinite():
                    optimizer.step()
                schedule.done += 1
            self._fit_noises()
            if (loss := self._held_out_loss()) <= best or not weights:  # a few constants cannot overfit
                best, kept = loss, {name: tensor.clone() for name, tensor in filter_.state_dict().items()}
            turn += 1
        filter_.load_state_dict(kept)
        return schedule

    def _batch(self, part: _Part) -> Examples:
        return part.fitted.take(torch.randint(len(part.fitted.states), (_BATCH,), generator=self._random))

    @torch.no_grad()
    def _held_out_loss(self) -> float:
        return sum(float(self._loss(part, part.held_out.at_most(_MOST_ROWS))) for part in self._parts)
