"""What true states show of f and of h directly, with no filter between."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.system import System

Mapping = Callable[[Tensor, Tensor], Tensor]  # f or h, of states and their context


class Examples(NamedTuple):
    states: Tensor
    controls_and_dt: Tensor
    targets: Tensor  # 0 where absent
    known: Tensor
    scale: Tensor  # rows × 1: the noise's standard deviation, over that of a usual step
    derived: Tensor

    def take(self, rows: Tensor | slice) -> "Examples":
        return Examples(*(part[rows] for part in self))

    def at_most(self, count: int) -> "Examples":
        return self.take(slice(None, None, len(self.states) // count + 1))

    def context(self, constants: Tensor) -> Tensor:
        return torch.cat([self.controls_and_dt, self.derived, constants.expand(len(self.states), -1)], 1)

    def residuals(self, function: Mapping, space: Space, constants: Tensor) -> Tensor:
        """0 where absent, and as large as they would be after a usual step."""
        return space.minus(self.targets, function(self.states, self.context(constants))) * self.known / self.scale


def motion_examples(system: System, rows: Rows, spans: Spans) -> Examples:
    chosen = spans.rows()[rows.has_true_step[spans.rows()]]
    reading, truth = rows.reading(chosen), system.tensor(rows.truth[chosen])
    before, scale = system.tensor(rows.truth[chosen - 1]), (reading.dt / system.dt).sqrt()
    return Examples(
        before,
        torch.cat([reading.controls, reading.dt], 1),
        truth,
        truth.new_ones(len(truth), system.m),
        scale,
        reading.derived,
    )


def sensor_examples(system: System, rows: Rows, spans: Spans) -> Examples:
    chosen = spans.rows()[rows.has_whole_truth[spans.rows()]]
    reading, truth = rows.reading(chosen), system.tensor(rows.truth[chosen])
    if system.conditions:  # the truth stands in for the prediction
        reading = system.only(reading, system.conditions(truth, system.context(reading))[0].detach())
    context = torch.cat([reading.controls, reading.dt], 1)
    return Examples(truth, context, reading.observations, reading.present, torch.ones_like(reading.dt), reading.derived)
