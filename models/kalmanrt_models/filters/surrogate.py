"""A network that stands in for a function of the state and the controls."""

import math

import torch
from torch import Tensor, nn

from kalmanrt_models.systems.system import System

_FARTHEST = 20.0  # standard deviations from the training data, beyond which the network's inputs stop growing


class Surrogate(nn.Module):
    """A linear map plus two smooth hidden layers. It gives zero until it is trained."""

    centre: Tensor
    input_std: Tensor
    size: Tensor

    def __init__(self, system: System, hidden: int, outputs: int) -> None:
        super().__init__()
        self._angles = {index: math.tau / state.turn for index, state in enumerate(system.states) if state.angle}
        self._controls, self._wrap = len(system.controls), system.space.tidied
        inputs = system.m + self._controls + 2 * len(self._angles)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("input_std", torch.ones(inputs))
        self.register_buffer("size", torch.ones(outputs))  # of what the linear map leaves unexplained
        self.layers = nn.ModuleList([nn.Linear(inputs, hidden), nn.Linear(hidden, hidden)])
        self.output, self.linear = nn.Linear(hidden, outputs, bias=False), nn.Linear(inputs, outputs)
        for parameter in (*self.output.parameters(), *self.linear.parameters()):
            nn.init.zeros_(parameter)

    def _inputs(self, states: Tensor, context: Tensor) -> Tensor:
        angles = [
            function(unit * states[:, at, None])
            for at, unit in self._angles.items()
            for function in (torch.sin, torch.cos)
        ]
        return torch.cat([self._wrap(states), context[:, : self._controls], *angles], 1)

    def forward(self, states: Tensor, context: Tensor) -> Tensor:
        inputs = (self._inputs(states, context) - self.centre) / self.input_std
        values = _FARTHEST * torch.tanh(inputs / _FARTHEST)
        for layer in self.layers:
            values = layer(values)
            values = values * torch.sigmoid(values)
        result: Tensor = self.size * (self.linear(inputs) + self.output(values))
        return result

    @torch.no_grad()
    def start_from(self, states: Tensor, context: Tensor, targets: Tensor) -> None:
        """Take the scales and the linear map from data, by least squares. NaN is an absent target."""
        inputs = self._inputs(states, context).double()
        self.centre.copy_(inputs.mean(0))
        self.input_std.copy_(torch.where(inputs.std(0) > 0, inputs.std(0), 1))
        design = nn.functional.pad((inputs - self.centre) / self.input_std, (0, 1), value=1)
        for index, target in enumerate(targets.double().T):
            if (known := ~target.isnan()).any():
                weights = torch.linalg.pinv(design[known], rtol=1e-4) @ target[known]
                self.size[index] = (target[known] - design[known] @ weights).square().mean().sqrt() + 1e-15
                self.linear.weight[index], self.linear.bias[index] = (weights / self.size[index]).split(
                    len(weights) - 1
                )
