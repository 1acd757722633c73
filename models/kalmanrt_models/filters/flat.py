"""Any filter as the function of the model file: (reading, state) → (estimate, covariance, next_state)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from kalmanrt.checks import Checks
from kalmanrt.description import Description, StateLayout
from kalmanrt_compiler.tracer import whole
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.gate import above
from kalmanrt_models.filters.health import Health
from kalmanrt_models.filters.kalman import Belief, pinned, variances
from kalmanrt_models.filters.registry import filter_name
from kalmanrt_models.systems.system import Reading


class FlatFilter(nn.Module):
    """Packs all that a track remembers into one vector, in which all zeros is a new track.

    The vector holds the mean, a flag for each of its values that is known, a flag for a running track, the latest
    controls, the upper triangle of the covariance, the filter's own memory, flags for the readings that did not count,
    the memories of the system's networks and of its screening, and its outputs. Before the start, a variance in the
    triangle replaces the system's `start_std`. Choices are products with 0 or 1, which cost an ONNX engine a fifth of
    what `Where` does.
    """

    def __init__(self, filter_: Filter[Any]) -> None:
        super().__init__()
        self.source = filter_
        self.filter = filter_ = filter_.lean()
        self.system = system = filter_.system
        m, controls = system.m, len(system.controls)
        self._upper = tuple(torch.triu_indices(m, m))
        self._indices = torch.zeros(m, m, dtype=torch.long)
        self._indices[self._upper] = self._indices.mT[self._upper] = torch.arange(len(self._upper[0]))
        memory = filter_.begin(torch.ones(1, system.space.size, dtype=system.dtype), system.plain_reading())
        triangle = len(self._upper[0]) if filter_.has_covariance else 0
        self._sizes = [*[system.space.size] * 2, 1, controls, triangle, *(part.shape[1] for part in memory)]
        screening, axis_of, count = system.screening, system.sensor_space.axis_of, len(system.observations)
        early = {int(axis_of[index]) for index in (*screening.screened, *screening.held) if index < count}
        self._screened, held, first = (
            sorted(early.union(system.conditioned_axes)),
            len(screening.held),
            sum(self._sizes[:-2]),
        )
        self.memory_indices = slice(sum(self._sizes[:5]), sum(self._sizes))
        self._sizes += [len(system.noises.reported.axes) + len(self._screened), held, system.networks.size]
        self._sizes += [screening.size - held, len(system.equations.outputs)]
        self._used = system.networks.used()
        self._checks = Checks(
            first,
            tuple(system.sensor_names),
            filter_.has_covariance,
            tuple(filter_.gates.axes),
            tuple(system.noises.reported.axes),
            tuple(network.facts() for network in system.networks.members),
            tuple(self._screened),
            tuple(screening.held),
        )
        self._may_wait = bool(system.start_needs.any())

    def describe(self) -> Description:
        system = self.system
        noises = system.noises.observation_std().minimum(system.noises.first_observation_std)
        return Description(
            name=system.name,
            filter=filter_name(self.filter),
            dt=system.dt,
            states=system.states,
            observations=system.observations,
            controls=system.controls,
            covariance=self.filter.has_covariance,
            precision=system.precision,
            state_layout=StateLayout(size=sum(self._sizes), mean=0, known=system.space.size),
            system=system.text,
            observation_std=tuple(noises[system.sensor_space.axis_of[: len(system.observations)]].tolist()),
            outputs=tuple(system.equations.output_quantities),
            takes_start_std=self.filter.has_covariance,
            origin=system.origin,
            checks=self._checks if self._checks.size else None,
            longest_step=system.longest_stable_step if system.longest_stable_step < math.inf else None,
            untimed=system.equations.untimed_states(),
        )

    def forward(self, values: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """The estimate, any covariance, any outputs, and the next state."""
        system, has_covariance = self.system, self.filter.has_covariance
        given, known, running, controls, old_triangle, *stored, _, has_come, recalled, kept, _ = state.split(
            self._sizes, 1
        )
        given_values, screened, kept = self._reading(values, controls, torch.cat([has_come, kept], 1))
        reading, (has_come, kept) = system.validated(screened), kept.tensor_split([has_come.shape[1]], 1)
        unknown, is_new = pinned(1 - torch.cat([known, running], 1)).split([system.space.size, 1], 1)

        # A new track stores zeros, so adding its first values is all that a start takes.
        mean = system.space.normalised(given + unknown * system.start(reading))
        covariance = system.noises.calibrated(system.noises.start_covariance() * is_new.unsqueeze(2))
        if has_covariance:
            lacks_std = 1 - old_triangle[:, self._indices.diagonal()].sign()
            covariance = covariance if system.noises.start_correlations is None else covariance * lacks_std.unsqueeze(2)
            covariance = covariance * lacks_std.unsqueeze(1) + whole(old_triangle[:, self._indices])
        covariance = system.noises.uncalibrated(covariance)
        first = self.filter.begin(mean, reading)
        memory = type(first)(*(part + is_new * start for part, start in zip(stored, first, strict=True)))

        belief, valid, reading = Belief(mean, covariance), reading, system.conditioned(reading, mean, recalled)
        if not system.is_shortcut:
            belief, memory, _ = self.filter.restarted(reading, belief, memory)
        reading, recalled = system.with_networks(reading, belief.mean, recalled, self._used)
        belief, memory = self.filter.step(reading, belief, memory)
        if has_covariance and system.longest_stable_step < math.inf and not system.is_shortcut:
            memory = _unhealthy_if(above(reading.dt, system.longest_stable_step), memory)
        left_out = self._left_out(given_values, screened.present, valid.present, reading.present)
        mean = system.constrained(belief.mean)
        triangle = (
            whole(system.noises.calibrated(belief.covariance)[:, *self._upper]) if has_covariance else old_triangle
        )
        extra = [system.outputs(mean, system.context(reading))[0]] if system.outputs else []
        shown = [mean, *([triangle[:, self._indices]] if has_covariance else []), *extra]
        if not self._may_wait:
            flags = torch.ones_like(state[:, : system.space.size + 1])
            return *shown, torch.cat(
                [mean, flags, reading.controls, triangle, *memory, left_out, has_come, recalled, kept, *extra], 1
            )

        absent = 1 - system.present_values(reading)[:, : len(system.observations)]
        ready = torch.relu(1 - (unknown * (absent @ system.start_needs)).sum(1, keepdim=True))
        waiting = 1 - ready
        opening = [ready * mean + waiting * given, ready + waiting * known, ready, reading.controls]
        held = ready * triangle + waiting * whole(old_triangle, like=triangle)
        next_state = torch.cat(
            [
                *opening,
                held,
                ready * torch.cat(memory, 1),
                left_out,
                has_come,
                ready * recalled,
                kept,
                *(ready * part for part in extra),
            ],
            1,
        )
        return *(_hidden_unless(ready, output) for output in shown), next_state

    def usual(self, values: Tensor, state: Tensor, is_blank: bool) -> tuple[Tensor, ...]:
        """`forward` for a running track that is healthy, and no long step; with `is_blank`, for no observations."""
        size, count = self.system.space.size, len(self.system.observations) * is_blank
        state = torch.cat([state[:, :size], torch.ones_like(state[:, : size + 1]), state[:, 2 * size + 1 :]], 1)
        with self.system.expecting(long_steps=False, is_shortcut=True):
            values = torch.cat([torch.full_like(values[:, :count], math.nan), values[:, count:]], 1)
            return self.forward(values, state)

    def sensors(self, values: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """What the sensors should read in `state`, and any variances of that; `Filter.weighing` of the last step; any
        whole covariance of the first; and the mean at which `values` would start a track."""
        system = self.system
        mean, _, _, controls, triangle, *stored, _, has_come, recalled, kept, _ = state.split(self._sizes, 1)
        # The step has taken this row already, so no more time passes for the averages.
        screened = self._reading(values, controls, torch.cat([0 * has_come, kept], 1), is_again=True)[1]
        reading, count = system.validated(screened), len(system.observations)
        reading = reading._replace(learned=system.networks.terms(recalled))
        context, memory = system.context(reading), type(self.filter.begin(mean, reading))(*stored)
        parts = self.filter.weighing(mean, reading, memory)
        weighing = torch.cat([part.expand(len(mean), -1)[:, : system.given_axes] for part in parts], 1)
        if not self.filter.has_covariance:
            return system.observe(mean, context)[:, :count], weighing, system.start(reading)
        belief = Belief(mean, system.noises.uncalibrated(whole(triangle[:, self._indices])))
        expected, covariance = self.filter.forecast(belief, context)
        covariance = covariance[:, : system.given_axes, : system.given_axes]
        return torch.cat([expected[:, :count], variances(covariance)], 1), weighing, covariance, system.start(reading)

    def _left_out(self, given: Tensor, screened: Tensor, valid: Tensor, taken: Tensor) -> Tensor:
        """The flags of `Checks.reported` and `Checks.screened`, from which axes were present at each stage."""
        without_noise = screened - valid
        return torch.cat(
            [without_noise[:, self.system.noises.reported.axes], (given - taken - without_noise)[:, self._screened]], 1
        )

    def _reading(
        self, values: Tensor, last_controls: Tensor, memory: Tensor, is_again: bool = False
    ) -> tuple[Tensor, Reading, Tensor]:
        """The axes that are given, the reading of the values that count, and the screening's next memory."""
        system, count = self.system, len(self.system.observations)
        known, absent = values.nan_to_num(0, math.inf, -math.inf), values.isnan().to(values.dtype)
        dt, inputs, present, derived = (
            known[:, -1:] + absent[:, -1:] * system.dt,
            known[:, :-1],
            1 - absent[:, :-1],
            known[:, :0],
        )
        given = system.unvalidated(inputs[:, :count], present[:, :count], last_controls, dt, derived).present
        absent = absent[:, :-1]
        if system.screening.is_used:
            present, derived, memory = system.screening(inputs, present, dt * (not is_again), memory)
            inputs, absent = inputs * present, pinned(1 - present)
        controls = inputs[:, count:] + absent[:, count:] * last_controls
        if system.statistics.has_control_limits():  # one far beyond all that training saw counts as absent
            is_outlier = above(controls.abs(), system.statistics.control_limits)
            controls = (1 - is_outlier) * controls + is_outlier * last_controls
        return given, system.unvalidated(inputs[:, :count], present[:, :count], controls, dt, derived), memory


def _unhealthy_if(flag: Tensor, memory: Any) -> Any:
    health = Health.of(memory.health)
    return memory._replace(health=torch.cat(health._replace(score=health.score + 2 * flag), 1))


def _hidden_unless(ready: Tensor, values: Tensor) -> Tensor:
    return torch.where(ready.view(-1, *[1] * (values.dim() - 1)).bool(), values, math.nan)
