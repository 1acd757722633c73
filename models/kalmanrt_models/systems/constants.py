"""The constants that a system file marks `learn`."""

import torch
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations


class Constants(nn.Module):
    """Training moves `shifts` from zero. It measures `scales`, so that a step means the same whatever the units."""

    first: Tensor
    scales: Tensor

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        self.count = len(equations.learnable)
        self.register_buffer(
            "first", torch.tensor([*equations.learnable.values()], dtype=torch.float64), persistent=False
        )
        self.register_buffer("scales", torch.ones(self.count))
        self.shifts = nn.Parameter(torch.zeros(self.count))

    def forward(self) -> Tensor:
        """sinh makes steps fine near the first guess, and lets them reach far."""
        return torch.addcmul(self.first, self.scales, torch.sinh(self.shifts))
