"""The small recurrent network inside a learned filter."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from kalmanrt_models.filters.base import Settings

Width = Annotated[int, Field(ge=1, le=100_000)]


class NetworkShape(Settings):
    encoder: tuple[Width, ...]  # the widths of the ReLU layers before the GRU
    hidden: Width
    layers: int = Field(default=1, ge=1, le=16)  # of the GRU
    decoder: tuple[Width, ...] = ()  # and after it


class Dense(nn.ModuleList):
    """Linear layers, each followed by a ReLU."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__(nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths))
        self.width = widths[-1]

    def forward(self, values: Tensor) -> Tensor:
        for layer in self:
            values = layer(values).relu()
        return values


class RecurrentNetwork(nn.Module):
    """features → encoder → GRU → decoder → linear output"""

    def __init__(self, inputs: int, shape: NetworkShape, outputs: int) -> None:
        super().__init__()
        before, after = (inputs, *shape.encoder), (shape.hidden, *shape.decoder)
        self.memory_size = shape.hidden * shape.layers
        self.encoder = Dense(before)
        self.cells = nn.ModuleList(
            nn.GRUCell(shape.hidden if layer else before[-1], shape.hidden) for layer in range(shape.layers)
        )
        self.decoder = Dense(after)
        self.output = nn.Linear(after[-1], outputs)

    def silenced(self) -> "RecurrentNetwork":
        """This network, with an output of zero until it is trained."""
        start_output_at(self.output, torch.zeros_like(self.output.bias))
        return self

    def begin(self, mean: Tensor) -> Tensor:
        return mean.new_zeros(len(mean), self.memory_size)

    def recalled(self, hidden: Tensor) -> Tensor:
        """The output of the step that left `hidden`."""
        output: Tensor = self.output(self.decoder(hidden.chunk(len(self.cells), 1)[-1]))
        return output

    def forward(self, features: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        values = self.encoder(features)
        if len(self.cells) == 1:
            values = hidden = self.cells[0](values, hidden)
        else:
            layers = zip(self.cells, hidden.chunk(len(self.cells), 1), strict=True)
            hidden = torch.cat([values := cell(values, previous) for cell, previous in layers], 1)
        return self.output(self.decoder(values)), hidden


@torch.no_grad()
def start_output_at(layer: nn.Linear, values: Tensor) -> None:
    """Make `layer` give `values`, whatever its input, until it is trained."""
    layer.weight.zero_()
    layer.bias.copy_(values.flatten())


def bounded_factors(outputs: Tensor) -> Tensor:
    """Factors for standard deviations: 1 for an output of 0, and always between e⁻⁵ and e⁵."""
    return torch.exp(5 * torch.tanh(outputs / 5))
