"""The variance that a network's outputs add to Q and to R, where its inputs are beyond those of training."""

from collections.abc import Sequence

import sympy
import torch
from sympy import Expr
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.function import Function
from kalmanrt_models.systems.schema import Shaped
from kalmanrt_models.systems.variables import Variable


class Extrapolation(nn.Module):
    """For each axis, Σ (∂e/∂o σ)² over the outputs o, with e its motion or its model, and its noise."""

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        pairs = [pair for terms in equations.networks for pair in zip(terms.outputs, terms.output_stds, strict=True)]

        def variance(*formulas: Expr | None) -> Expr:
            known = [sympy.sympify(formula) for formula in formulas if formula is not None]
            return sympy.Add(*((formula.diff(o) * std) ** 2 for formula in known for o, std in pairs if formula.has(o)))

        def by_axes(formulas: Sequence[Expr], variables: Sequence[Variable[Shaped]]) -> list[Expr]:
            """A rotation's error is twice its quaternion's."""
            parts, found = iter(formulas), []
            for variable in variables:
                each = [variance(next(parts)) for _ in variable.parts]
                found += [4 * sympy.Add(*each)] * 3 if variable.is_rotation else each
            return found

        matrix, rates = equations.rate_matrix, equations.rates
        rates = rates if matrix is None else list(matrix * sympy.Matrix(equations.states))
        moves = zip(by_axes(equations.next, equations.state_variables), rates, equations.state_std, strict=True)
        reads = zip(by_axes(equations.models, equations.sensor_variables), equations.observation_std, strict=True)
        self.motion = Function(equations, [v + variance(rate * equations.dt, std.varying) for v, rate, std in moves])
        self.sensors = Function(equations, [v + variance(std.varying) for v, std in reads])

    @torch.no_grad()
    def of_motion(self, state: Tensor, context: Tensor) -> Tensor:
        return self.motion.forward(state, context)[0]

    @torch.no_grad()
    def of_sensors(self, state: Tensor, context: Tensor) -> Tensor:
        return self.sensors.forward(state, context)[0]
