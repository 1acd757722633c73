"""Any filter as the function of the model file: (reading, state) → (estimate, covariance, next_state)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from kalmanrt.description import Description, StateLayout
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.kalman import Belief, settled
from kalmanrt_models.filters.registry import filter_name
from kalmanrt_models.systems.system import Reading


class FlatFilter(nn.Module):
    """Packs all that a track remembers into one vector, in which all zeros is a new track.

    The vector holds the mean, a flag for each state whose mean is known, a flag for a running track,
    the latest controls, the upper triangle of the covariance, and the filter's own memory.
    Choices are products with 0 or 1, which cost an ONNX engine a fifth of what `Where` does.
    """

    def __init__(self, filter_: Filter[Any]) -> None:
        super().__init__()
        self.filter = filter_
        self.system = system = filter_.system
        m, controls = system.m, len(system.controls)
        self._upper = tuple(torch.triu_indices(m, m))
        self._places = torch.zeros(m, m, dtype=torch.long)
        self._places[self._upper] = self._places.mT[self._upper] = torch.arange(len(self._upper[0]))
        memory = filter_.begin(torch.ones(1, m, dtype=system.dtype), system.plain_reading())
        triangle = len(self._upper[0]) if filter_.has_covariance else 0
        self._sizes = [m, m, 1, controls, triangle, *(part.shape[1] for part in memory)]
        self.triangle_places = slice(sum(self._sizes[:4]), sum(self._sizes[:5]))
        self.memory_size = sum(part.shape[1] for part in memory)
        self._may_wait = bool(system.start_needs.any())

    def describe(self) -> Description:
        system = self.system
        return Description(
            name=system.name,
            filter=filter_name(self.filter),
            dt=system.dt,
            states=system.states,
            observations=system.observations,
            controls=system.controls,
            covariance=self.filter.has_covariance,
            precision=system.precision,
            state_layout=StateLayout(size=sum(self._sizes), mean=0, known=system.m),
            system=system.text,
            observation_std=tuple(system.observation_std().minimum(system.first_observation_std).tolist()),
        )

    def forward(self, values: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        system = self.system
        given, known, running, controls, triangle, *stored = state.split(self._sizes, 1)
        reading = self._reading(values, controls)
        unknown, is_new = settled(1 - torch.cat([known, running], 1)).split([system.m, 1], 1)

        # A new track stores zeros, so adding its first values is all that a start takes.
        mean = given + unknown * system.start(reading)
        covariance = torch.diag(system.start_std().square()) * is_new.unsqueeze(2)
        if self.filter.has_covariance:
            covariance = covariance + triangle[:, self._places]
        first = self.filter.begin(mean, reading)
        memory = type(first)(*(part + is_new * start for part, start in zip(stored, first, strict=True)))

        belief, memory = self.filter.step(reading, Belief(mean, covariance), memory)
        mean = system.wrap_state(belief.mean)
        triangle = belief.covariance[:, *self._upper] if self.filter.has_covariance else triangle
        outputs = [mean, triangle[:, self._places]] if self.filter.has_covariance else [mean]
        if not self._may_wait:
            flags = torch.ones_like(state[:, : system.m + 1])
            return *outputs, torch.cat([mean, flags, reading.controls, triangle, *memory], 1)

        lacking = (unknown * ((1 - reading.present) @ system.start_needs)).sum(1, keepdim=True)
        ready = torch.relu(1 - lacking)
        waiting = 1 - ready
        kept = [ready * mean + waiting * given, ready + waiting * known, ready, reading.controls]
        next_state = torch.cat([*kept, ready * torch.cat([triangle, *memory], 1)], 1)
        return *(_hidden_unless(ready, output) for output in outputs), next_state

    def expected(self, values: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """What the sensors should read in `state`, and with what variance if the filter has a covariance."""
        system = self.system
        mean, _, _, controls, triangle, *_ = state.split(self._sizes, 1)
        context = system.context(self._reading(values, controls))
        if not self.filter.has_covariance:
            return (system.observe(mean, context),)
        return (torch.cat(self.filter.forecast(Belief(mean, triangle[:, self._places]), context), 1),)

    def _reading(self, values: Tensor, last_controls: Tensor) -> Reading:
        sizes = [self.system.n, len(self.system.controls), 1]
        observations, controls, dt = values.nan_to_num(0, math.inf, -math.inf).split(sizes, 1)
        no_observations, no_controls, no_dt = values.isnan().to(values.dtype).split(sizes, 1)
        return Reading(
            observations, 1 - no_observations, controls + no_controls * last_controls, dt + no_dt * self.system.dt
        )


def _hidden_unless(ready: Tensor, values: Tensor) -> Tensor:
    return torch.where(ready.view(-1, *[1] * (values.dim() - 1)).bool(), values, math.nan)
