"""Standard deviations that may read the state and the controls."""

from collections.abc import Sequence

import sympy
import torch
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Deviation, Equations
from kalmanrt_models.systems.function import Function
from kalmanrt_models.systems.program import Program

_LEAST = 1e-5  # of the usual value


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


class ReportedNoises(nn.Module):
    """The sensors' noises that read controls and no state. A receiver reports −1 or 0 for a fix that is invalid."""

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        given = equations.observation_std[: sum(sensor.errors for sensor in equations.given_variables)]
        noises = {axis: own for axis, (_, own) in enumerate(given) if own is not None}
        self.axes = [axis for axis, own in noises.items() if not own.has(*equations.variables)]
        formulas = [noises[axis].xreplace(equations.learnable) for axis in self.axes]
        self.program = Program(equations.controls, [], [formulas]) if formulas else None
        self._size = len(equations.observation_std)

    def forward(self, controls: Tensor) -> Tensor:
        """… × n: 0 for an axis whose noise is not above 0, else 1."""
        assert self.program is not None
        rows = controls.reshape(-1, controls.shape[-1])
        is_invalid = 1 - self.program(rows, rows[:, :0])[0].sign().relu()
        flags: Tensor = 1 - is_invalid @ torch.eye(self._size, dtype=controls.dtype)[self.axes]
        return flags.reshape(*controls.shape[:-1], self._size)
