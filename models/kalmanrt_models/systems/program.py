"""sympy expressions as a batched torch function."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor, nn

from kalmanrt_models.systems.scalars import evaluate, function_name


class Program(nn.Module):
    """Evaluates arrays of expressions at a batch of (`variables`, `context`) vectors.

    Each array is an affine map of the variables and of its nonlinear terms. That map is one matrix
    product, and a term that several entries or arrays share is computed once.
    """

    def __init__(self, variables: Sequence[Symbol], context: Sequence[Symbol], arrays: Sequence[Any]) -> None:
        super().__init__()
        self._code = _Code([*variables, *context])
        self._arrays = [_AffineArray(sympy.Array(array), variables, self._code) for array in arrays]
        self.parts = nn.ModuleList(self._arrays)

    def forward(self, variables: Tensor, context: Tensor, count: int | None = None) -> list[Tensor]:
        """The first `count` arrays, each batch × its shape. A constant matrix comes with no batch axis."""
        arrays = self._arrays[:count]
        slots: list[Any] = []
        if any(array.terms for array in arrays):
            slots += (*variables.unbind(1), *context.unbind(1))
            for function, operands in self._code.steps[: arrays[-1].steps_needed]:
                slots.append(function(*[slots[at] if type(at) is int else at for at in operands]))
        return [array.evaluate(variables, slots) for array in arrays]


def _atan2(y: Tensor | float, x: Tensor | float) -> Tensor:
    return torch.atan2(
        *(side if isinstance(side, Tensor) else torch.tensor(side, dtype=torch.float64) for side in (y, x))
    )


def _maximum(a: Any, b: Any) -> Tensor:
    return torch.clamp_min(a, b) if isinstance(a, Tensor) else torch.clamp_min(b, a)


_OWN: dict[str, Callable[..., Tensor]] = {
    "atan2": _atan2,
    "maximum": _maximum,
    "exceeds": lambda x: x.detach().sign().relu(),
    "reaches": lambda x: torch.alias_copy(1 - (-x.detach()).sign().relu()),
    "falls": lambda truth: torch.alias_copy(1 - truth),
}


class _Code:
    """Scalar operations in order. An int operand is a slot (an input or an earlier result), a float is itself."""

    def __init__(self, inputs: Sequence[Symbol]) -> None:
        self.steps: list[tuple[Callable[..., Tensor], tuple[float, ...]]] = []
        self._slots: dict[object, int] = {symbol: slot for slot, symbol in enumerate(inputs)}
        self._depths = [0] * len(inputs)

    def compile(self, expression: Expr) -> float:
        if expression.is_number:
            return evaluate(expression, {})
        if expression not in self._slots:
            self._slots[expression] = self._compile(expression)
        return self._slots[expression]

    def _compile(self, expression: Expr) -> int:
        if expression.is_Add:
            return self._combine(operator.add, expression.args)
        if expression.is_Mul:
            return self._combine(operator.mul, expression.args)
        if not expression.is_Pow:
            name = function_name(expression)
            return self._emit(_OWN.get(name) or getattr(torch, name), *map(self.compile, expression.args))
        base, exponent = expression.args
        if exponent.is_Integer and exponent < 0:
            return self._emit(torch.reciprocal, self.compile(base**-exponent))
        if exponent.is_Integer:
            half = exponent // 2
            return self._emit(operator.mul, self.compile(base**half), self.compile(base ** (exponent - half)))
        return self._emit(operator.pow, self.compile(base), self.compile(exponent))

    def _combine(self, function: Callable[..., Tensor], parts: Sequence[Expr]) -> int:
        """Join the shallowest two first: the depth of the result sets the exported graph's length."""
        operands = [self.compile(part) for part in parts]
        while len(operands) > 1:
            operands.sort(key=lambda operand: (self._depth(operand), operand))
            operands[:2] = [self._emit(function, operands[1], operands[0])]
        return int(operands[0])

    def _depth(self, operand: float) -> int:
        return self._depths[operand] if type(operand) is int else -1

    def _emit(self, function: Callable[..., Tensor], *operands: float) -> int:
        key = (function, repr(operands))  # as text, because slot 1 equals the number 1.0
        if key not in self._slots:
            self._slots[key] = len(self._depths)
            self._depths.append(max(map(self._depth, operands)) + 1)
            self.steps.append((function, operands))
        return self._slots[key]


class _AffineArray(nn.Module):
    """offset + variables · linear + terms · weights"""

    offset: Tensor
    linear: Tensor | None
    weights: Tensor | None

    def __init__(self, array: sympy.Array, variables: Sequence[Symbol], code: _Code) -> None:
        super().__init__()
        self.shape = tuple(map(int, array.shape))
        entries = [entry.as_coefficients_dict() for entry in sympy.flatten(array)]
        parts = list(dict.fromkeys(part for entry in entries for part in entry))
        terms = [part for part in parts if not part.is_number and part not in variables]
        self.terms = [int(code.compile(term)) for term in terms]
        self.steps_needed = len(code.steps)

        def coefficients(of: Sequence[Expr]) -> Tensor | None:
            matrix = torch.tensor(
                [[float(entry.get(part, 0)) for entry in entries] for part in of], dtype=torch.float64
            )
            return matrix if matrix.any() else None

        offset = [sum(evaluate(part * factor, {}) for part, factor in e.items() if part.is_number) for e in entries]
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float64), persistent=False)
        self.register_buffer("linear", coefficients(variables), persistent=False)
        self.register_buffer("weights", coefficients(terms), persistent=False)

    def evaluate(self, variables: Tensor, slots: list[Tensor]) -> Tensor:
        result = self.offset
        if self.linear is not None:
            result = torch.addmm(result, variables, self.linear)
        if self.weights is not None:
            result = torch.addmm(result, torch.stack([slots[term] for term in self.terms], 1), self.weights)
        if len(self.shape) == 1:
            return result if result.dim() == 2 else result.expand(len(variables), -1)
        return result.view(*result.shape[:-1], *self.shape)
