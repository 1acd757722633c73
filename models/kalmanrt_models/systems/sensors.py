"""What the sensors should read, y = h(x), with its Jacobian H. A late one reads the state as it was."""

from collections.abc import Callable

import torch
from sympy import Expr
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.function import Function, Linearised, state_tangents
from kalmanrt_models.systems.motion import Motion


class Sensors(nn.Module):
    """The state at an earlier time comes from running the motion backwards, with this reading's controls."""

    def __init__(self, equations: Equations, motion: Motion) -> None:
        super().__init__()
        # As methods, so that the motion is not registered a second time.
        self._move: Callable[..., Linearised] = motion.forward
        self._with_dt = motion.with_dt
        tangents, variables = state_tangents(equations), equations.sensor_variables
        owners = [index for index, variable in enumerate(variables) for _ in variable.parts]
        axes = [index for index, variable in enumerate(variables) for _ in range(variable.errors)]
        groups: dict[Expr, list[int]] = {}
        for index, delay in enumerate(equations.delays):
            groups.setdefault(delay, []).append(index)
        self.models = nn.ModuleList(
            Function(
                equations,
                [model for model, owner in zip(equations.models, owners, strict=True) if owner in group],
                tangents,
                [variables[index] for index in group],
            )
            for group in groups.values()
        )
        self.delays = nn.ModuleList(Function(equations, [delay], tangents) for delay in groups)
        self._is_late = [delay != 0 for delay in groups]
        self._reads_state = [delay.has(*equations.variables) for delay in groups]
        self._order, self._axis_order = (
            torch.tensor(
                [at for group in groups.values() for at, owner in enumerate(owned) if owner in group]
            ).argsort()
            for owned in (owners, axes)
        )

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        parts = [self._group(index, state, context, jacobian) for index in range(len(self.models))]
        if len(parts) == 1:
            return parts[0]
        rows = [slope.expand(len(state), -1, -1) for _, slope in parts if slope is not None]
        values = torch.cat([value for value, _ in parts], 1)[:, self._order]
        return values, torch.cat(rows, 1)[:, self._axis_order] if jacobian else None

    def _group(self, index: int, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        if not self._is_late[index]:
            found: Linearised = self.models[index](state, context, jacobian)
            return found
        delay, delay_slope = self.delays[index](state, context, jacobian)
        earlier, back = self._move(state, self._with_dt(context, -delay), jacobian)
        value, slope = self.models[index](earlier, context, jacobian)
        if back is None:
            return value, None
        total = back[..., : back.shape[-2]]
        return value, slope @ (total - back[..., -1:] * delay_slope if self._reads_state[index] else total)
