"""A vector of expressions of the state, with its Jacobian in terms of errors."""

from collections.abc import Sequence

import sympy
from sympy import Expr
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.program import Program
from kalmanrt_models.systems.schema import Shaped
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.values import hamilton
from kalmanrt_models.systems.variables import Tangent, Variable, quantities_of

Linearised = tuple[Tensor, Tensor | None]  # a value, and its Jacobian if that was asked for


def state_tangents(equations: Equations) -> list[Tangent]:
    return [tangent for state in equations.state_variables for tangent in state.tangents()]


def slopes(entry: Expr, tangents: Sequence[Tangent]) -> list[Expr]:
    partial = {
        symbol: entry.diff(symbol) for symbol in entry.free_symbols if any(symbol in tangent for tangent in tangents)
    }
    return [
        sympy.Add(*(partial[symbol] * change for symbol, change in tangent.items() if symbol in partial))
        for tangent in tangents
    ]


class Function(nn.Module):
    """The Jacobian has a column for each of `tangents`. With `shapes` for the `entries`, a rotation has 3 rows."""

    def __init__(
        self,
        equations: Equations,
        entries: Sequence[Expr],
        tangents: Sequence[Tangent] = (),
        shapes: Sequence[Variable[Shaped]] = (),
    ) -> None:
        super().__init__()
        self._space, rows, first = (
            Space(quantities_of(equations.state_variables)),
            [slopes(e, tangents) for e in entries],
            0,
        )
        for shape in shapes:
            if shape.is_rotation:
                quaternion = entries[sum(len(other.parts) for other in shapes[: shapes.index(shape)]) :][:4]
                rows[first : first + 4] = _rotation_rows(equations, quaternion, rows[first : first + 4], tangents)
            first += shape.errors
        arrays = [list(entries), *([sympy.Matrix(rows)] if tangents else [])]
        self.program = Program(equations.variables, equations.context, arrays)

    def forward(self, state: Tensor, context: Tensor, jacobian: bool = False) -> Linearised:
        value, *rest = self.program(self._space.with_matrices(state), context, 1 + jacobian)
        return value, rest[0] if rest else None


def _rotation_rows(
    equations: Equations, quaternion: Sequence[Expr], rows: list[list[Expr]], tangents: Sequence[Tangent]
) -> list[list[Expr]]:
    """The error is twice the vector part of q* ⊗ dq. For a state itself, that is known to be its own error."""
    for state in equations.state_variables:
        if state.symbols == tuple(quaternion):
            return [[sympy.Integer(tangent == axis) for tangent in tangents] for axis in state.tangents()]
    conjugate = [2 * quaternion[0], *(-2 * part for part in quaternion[1:])]
    columns = [hamilton(conjugate, change)[1:] for change in zip(*rows, strict=True)]
    return [list(row) for row in zip(*columns, strict=True)]
