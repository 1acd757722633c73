"""One step of the motion, x' = f(x), with its Jacobian F."""

import math
from collections.abc import Sequence

import sympy
import torch
from sympy import Expr
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.program import Program

Linearised = tuple[Tensor, Tensor | None]  # a value, and its Jacobian if that was asked for


class Function(nn.Module):
    """A vector of expressions of the state."""

    def __init__(self, equations: Equations, entries: Sequence[Expr]) -> None:
        super().__init__()
        jacobian = sympy.Matrix(entries).jacobian(equations.states)
        self.program = Program(equations.states, equations.context, [list(entries), jacobian])

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        value, *rest = self.program(state, context, 1 + jacobian)
        return value, rest[0] if rest else None


class RungeKutta(nn.Module):
    """RK4 for the states that have a `rate`. Those with a `next` hold still meanwhile."""

    def __init__(self, equations: Equations, following: Sequence[Expr], changes: Sequence[Expr]) -> None:
        super().__init__()
        self.base = Function(equations, following)
        self.change = Function(equations, changes)  # rate × step

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        value, total = self.base(state, context, jacobian)
        change, slope = None, None
        for reach, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
            point = state if change is None else torch.add(state, change, alpha=reach)
            change, local = self.change(point, context, jacobian)
            value = torch.add(value, change, alpha=weight)
            if jacobian:
                slope = local if slope is None else torch.add(local, local @ slope, alpha=reach)
                total = torch.add(total, slope, alpha=weight)
        return value, total


class TaylorSeries(nn.Module):
    """x' = Σⱼ tⱼ, where t₀ = x and tⱼ = M(x) tⱼ₋₁ / j, for M = A × step."""

    def __init__(self, equations: Equations, matrix: sympy.Matrix, order: int) -> None:
        super().__init__()
        self._order = order
        size = len(equations.states)
        # Entry (i × size + l, k) is ∂Mᵢₖ/∂xₗ, so that its product with t is the Jacobian of M t for a fixed t.
        slopes = [[matrix[i, k].diff(x) for k in range(size)] for i in range(size) for x in equations.states]
        self.program = Program(equations.states, equations.context, [matrix, slopes])

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        matrix, *slopes = self.program(state, context, 1 + jacobian)
        value = term = state.unsqueeze(2)
        size = state.shape[1]
        total = slope = torch.eye(size, dtype=state.dtype)
        for power in range(1, self._order + 1):
            if jacobian:
                slope = (matrix @ slope + (slopes[0] @ term).view(-1, size, size)) / power
                total = total + slope
            term = matrix @ term / power
            value = value + term
        return value.squeeze(2), total if jacobian else None


class Motion(nn.Module):
    """The system's motion over a whole step. `replaced` gives some states another `next`."""

    def __init__(self, equations: Equations, replaced: dict[str, Expr] | None = None) -> None:
        super().__init__()
        settings, replaced = equations.file.motion, replaced or {}
        self._substeps = settings.substeps
        shorter = {equations.dt: equations.dt / settings.substeps}
        following, changes = [], []
        for name, value, rate in zip(equations.file.states, equations.next, equations.rates, strict=True):
            following.append(replaced.get(name, value).xreplace(shorter))
            changes.append(sympy.S.Zero if name in replaced else (rate * equations.dt).xreplace(shorter))
        self.substep: nn.Module
        if equations.rate_matrix is not None and settings.taylor_order is not None:
            matrix = (equations.rate_matrix * equations.dt).xreplace(shorter)
            self.substep = TaylorSeries(equations, matrix, settings.taylor_order)
        elif any(change != 0 for change in changes):
            self.substep = RungeKutta(equations, following, changes)
        else:
            self.substep = Function(equations, following)
        self.is_integrated = not isinstance(self.substep, Function)
        self.is_timed = self.is_integrated or any(value.has(equations.dt) for value in following)
        self.horizon = math.inf
        self._dt_place = len(equations.controls)

    def dt_of(self, context: Tensor) -> Tensor:
        return context[:, self._dt_place, None]

    def stretch(self, context: Tensor) -> Tensor | None:
        """batch × 1: how many times as long as the horizon the step is, and at least 1."""
        return 1 + torch.relu(self.dt_of(context) / self.horizon - 1) if self.horizon < math.inf else None

    def with_dt_times(self, context: Tensor, factor: Tensor) -> Tensor:
        before, dt, after = context.expand(len(factor), -1).tensor_split([self._dt_place, self._dt_place + 1], 1)
        return torch.cat([before, dt * factor, after], 1)

    def forward(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        """Beyond the horizon the state stands still, and its uncertainty grows in proportion to the time."""
        total = None
        if (stretch := self.stretch(context)) is not None:
            context = self.with_dt_times(context, 1 / stretch)
        for _ in range(self._substeps):
            state, local = self.substep(state, context, jacobian)
            total = local if total is None else local @ total
        return state, total if total is None or stretch is None else total * stretch.unsqueeze(2)
