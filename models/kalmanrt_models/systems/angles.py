"""Wrapping the angles of a vector."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Wrap(nn.Module):
    """Brings each element of the last axis within half of its turn, as (−π, π]. A turn of 0 leaves it alone."""

    turns: Tensor
    per_turn: Tensor

    def __init__(self, turns: Sequence[float]) -> None:
        super().__init__()
        self._needed = any(turns)
        for name, values in (("turns", turns), ("per_turn", [1 / turn if turn else 0 for turn in turns])):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        if not self._needed:
            return values
        return values + torch.floor(0.5 - values.detach() * self.per_turn) * self.turns
