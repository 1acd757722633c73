"""Looping a filter over windows of readings."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters.base import Belief, Filter
from kalmanrt_models.filters.flat import remade
from kalmanrt_models.systems.system import Reading


class Carry(NamedTuple):
    """What a batch of tracks remembers between two stretches of readings."""

    belief: Belief
    memory: tuple[Tensor, ...]

    def detached(self, keep: Tensor | slice = slice(None)) -> "Carry":
        """The tracks at `keep`, cut off from their past gradients."""
        belief, memory = (remade(parts, [part.detach()[keep] for part in parts]) for parts in self)
        return Carry(belief, memory)


def at(readings: Reading, index: Any) -> Reading:
    return Reading(*(part[index] for part in readings))


def begin(filter_: Filter[Any], belief: Belief, readings: Reading) -> Carry:
    return Carry(belief, filter_.begin(belief.mean, at(readings, 0)))


def roll_out(filter_: Filter[Any], readings: Reading, carry: Carry) -> tuple[Belief, Carry]:
    """Step through `readings` (steps × batch × …). Gives the belief after each, stacked the same way."""
    belief, memory = carry
    beliefs = []
    for reading in zip(*readings, strict=True):
        belief, memory = filter_.step(Reading(*reading), belief, memory)
        beliefs.append(belief)
    return Belief(*(torch.stack(parts) for parts in zip(*beliefs, strict=True))), Carry(belief, memory)
