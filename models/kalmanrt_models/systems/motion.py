"""One step of the motion, x' = f(x), with its Jacobian.

That has a column for each axis of the state's error (F), then for each of the noisy controls' (G), and then one for
dt if some delay reads the state.
"""

import math
from collections.abc import Mapping, Sequence

import sympy
import torch
from sympy import Expr
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.function import Function, Linearised, slopes, state_tangents
from kalmanrt_models.systems.program import Program
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.variables import Tangent, quantities_of


def chained(outer: Tensor, inner: Tensor) -> Tensor:
    """The Jacobian of a function of a function. Columns beyond the state's act on the outer one directly too."""
    size = inner.shape[-2]
    total = outer[..., :size] @ inner
    if outer.shape[-1] == size:
        return total
    return total + outer * (torch.arange(outer.shape[-1]) >= size).to(outer.dtype)


class RungeKutta(nn.Module):
    """RK4 for the states that have a `rate`; others hold still meanwhile. It is exact for a steady turn."""

    def __init__(
        self, equations: Equations, base: Function, changes: Sequence[Expr], tangents: Sequence[Tangent]
    ) -> None:
        super().__init__()
        self.base, self._space = base, Space(quantities_of(equations.state_variables))
        self.change = Function(equations, changes, tangents)  # rate × step

    def euler_slope(self, state: Tensor, context: Tensor) -> Tensor:
        """The Jacobian from the first stage alone, which is exact for a steady turn too."""
        change, slope = self.change(state, context, True)
        return self._space.carried(change, self.base(state, context, True)[1], slope)

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        space = self._space
        change, slope = self.change(state, context, jacobian)
        total, total_slope = change / 6, slope / 6 if jacobian else None
        for reach, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            ahead = reach * change
            change, local = self.change(space.plus(state, ahead), context, jacobian)
            total = torch.add(total, change, alpha=weight)
            if total_slope is not None:
                slope = chained(
                    local, space.carried(ahead, torch.eye(*local.shape[-2:], dtype=state.dtype), reach * slope)
                )
                total_slope = total_slope + weight * slope
        value, base_slope = self.base(state, context, jacobian)
        return space.plus(value, total), None if total_slope is None else space.carried(total, base_slope, total_slope)


class TaylorSeries(nn.Module):
    """x' = Σⱼ tⱼ, where t₀ = x and tⱼ = M(x) tⱼ₋₁ / j, for M = A × step."""

    def __init__(self, equations: Equations, matrix: sympy.Matrix, order: int, tangents: Sequence[Tangent]) -> None:
        super().__init__()
        self._order, self._shape = order, (len(equations.states), len(tangents))
        # Entry (i × columns + l, k) is ∂Mᵢₖ/∂xₗ, so that its product with t is the Jacobian of M t for a fixed t.
        by_rows = (zip(*(slopes(entry, tangents) for entry in row), strict=True) for row in matrix.tolist())
        self.program = Program(
            equations.states, equations.context, [matrix, [list(slope) for row in by_rows for slope in row]]
        )

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        matrix, *of_matrix = self.program(state, context, 1 + jacobian)
        value = term = state.unsqueeze(2)
        total = slope = torch.eye(*self._shape, dtype=state.dtype)
        for power in range(1, self._order + 1):
            if jacobian:
                slope = (matrix @ slope + (of_matrix[0] @ term).view(-1, *self._shape)) / power
                total = total + slope
            term = matrix @ term / power
            value = value + term
        return value.squeeze(2), total if jacobian else None


class Motion(nn.Module):
    """The system's motion over a whole step. `replaced` gives some states another `next`."""

    def __init__(
        self, equations: Equations, replaced: Mapping[str, Sequence[Expr]] | None = None, substeps: int | None = None
    ) -> None:
        super().__init__()
        settings, replaced = equations.file.motion, replaced or {}
        self.substeps = substeps or settings.substeps
        shorter = {equations.dt: equations.dt / self.substeps}
        tangents = [
            *state_tangents(equations),
            *(t for control in equations.noisy_controls for t in control.tangents()),
        ]
        if any(delay.has(*equations.variables) for delay in equations.delays):
            tangents.append({equations.dt: sympy.S.One})
        following, changes, values, rates = [], [], iter(equations.next), iter(equations.rates)
        for state in equations.state_variables:
            given = [next(values) for _ in state.parts]
            following += [value.xreplace(shorter) for value in replaced.get(state.name, given)]
            length = equations.dt * int(state.name not in replaced)
            changes += [(next(rates) * length).xreplace(shorter) for _ in range(state.errors)]
        self.substep: nn.Module
        if equations.rate_matrix is not None and settings.taylor_order is not None:
            matrix = (equations.rate_matrix * equations.dt).xreplace(shorter)
            self.substep = TaylorSeries(equations, matrix, settings.taylor_order, tangents)
        else:
            base = Function(equations, following, tangents, equations.state_variables)
            self.substep = RungeKutta(equations, base, changes, tangents) if any(changes) else base
        self.is_integrated = not isinstance(self.substep, Function)
        self.is_runge_kutta = isinstance(self.substep, RungeKutta)
        self.is_timed = self.is_integrated or any(value.has(equations.dt) for value in following)
        self._has_rotations = any(state.is_rotation for state in equations.state_variables)
        self.horizon = math.inf
        self._dt_index = len(equations.controls)

    def dt_of(self, context: Tensor) -> Tensor:
        return context[:, self._dt_index, None]

    def stretch(self, context: Tensor) -> Tensor | None:
        """batch × 1: how many times as long as the horizon the step is, and at least 1."""
        return 1 + torch.relu(self.dt_of(context) / self.horizon - 1) if self.horizon < math.inf else None

    def with_dt(self, context: Tensor, dt: Tensor) -> Tensor:
        before, _, after = context.expand(len(dt), -1).tensor_split([self._dt_index, self._dt_index + 1], 1)
        return torch.cat([before, dt, after], 1)

    def with_controls(self, context: Tensor, size: Tensor) -> Tensor:
        """With every control at `size` (batch × 1)."""
        return torch.cat([size.expand(-1, self._dt_index), context[:, self._dt_index :].expand(len(size), -1)], 1)

    def roughly(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        """As `forward`. But where rotations are integrated, the Jacobian is one that takes a quarter of the work."""
        if not (jacobian and isinstance(self.substep, RungeKutta) and self._has_rotations and self.substeps == 1):
            return self.forward(state, context, jacobian)
        stretch = self.stretch(context)
        within = context if stretch is None else self.with_dt(context, self.dt_of(context) / stretch)
        slope = self.substep.euler_slope(state, within)
        return self.forward(state, context, False)[0], slope if stretch is None else slope * stretch.unsqueeze(2)

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        """Beyond the horizon the state stands still, and its uncertainty grows in proportion to the time."""
        total = None
        if (stretch := self.stretch(context)) is not None:
            context = self.with_dt(context, self.dt_of(context) / stretch)
        for _ in range(self.substeps):
            state, local = self.substep(state, context, jacobian)
            total = local if total is None else chained(local, total)
        return state, total if total is None or stretch is None else total * stretch.unsqueeze(2)
