"""Wrapping the angles of a vector."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Wrap(nn.Module):
    """Brings the flagged elements of the last axis into (−π, π]."""

    flags: Tensor

    def __init__(self, flags: Sequence[bool]) -> None:
        super().__init__()
        self._needed = any(flags)
        self.register_buffer("flags", torch.tensor(flags, dtype=torch.float64), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        if not self._needed:
            return values
        turns = torch.floor(0.5 - values.detach() * self.flags / math.tau)
        return torch.add(values, turns, alpha=math.tau)
