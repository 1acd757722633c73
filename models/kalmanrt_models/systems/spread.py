"""Standard deviations that may read the state and the controls."""

from collections.abc import Sequence

import sympy
import torch
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Deviation, Equations
from kalmanrt_models.systems.function import Function

_LEAST = 1e-5  # of the usual value. A reported accuracy may be 0


class Variation(nn.Module):
    """Each standard deviation over its usual value."""

    def __init__(self, equations: Equations, deviations: Sequence[Deviation]) -> None:
        super().__init__()
        self.varies = [deviation.varying is not None for deviation in deviations]
        ratios = [sympy.S.One if varying is None else varying / usual for usual, varying in deviations]
        self.function = Function(equations, ratios) if any(self.varies) else None

    def forward(self, usual: Tensor, state: Tensor, context: Tensor) -> Tensor:
        """[batch or 1] × …, from the `usual` values as training has made them."""
        if self.function is None:
            return usual.unsqueeze(0)
        ratios: Tensor = self.function(state, context)[0]
        return usual * torch.clamp_min(ratios.abs(), _LEAST)
