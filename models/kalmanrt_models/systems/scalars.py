"""The functions and operators of expressions, on scalars."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import sympy
from sympy import Expr

# Keeps a slope finite where it has none, such as that of a range at zero. Too small to change any other.
_TINY = sympy.Float(1e-30)


class ExpressionError(Exception):
    """A fault in one expression. The caller adds the file and the key."""


# sympy would rewrite its own versions of these into forms that we do not compute.
class Abs(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return Sign(self.args[0])


class Sign(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Maximum(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        is_second = Maximum(Sign(self.args[1] - self.args[0]), 0)
        return is_second if argindex == 2 else 1 - is_second


class Sqrt(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (2 * self)


class Atan2(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2 + _TINY)


class _Step(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Exceeds(_Step):
    """1 where its argument is above 0, else 0."""


class Reaches(_Step):
    """The same from 0 on."""


class Falls(_Step):
    """1 − a truth value. Written out, its product with a large number would swallow the other side of a `where`."""


class Average(_Step):
    """Of an expression, over some seconds. `Scope` gives it a symbol."""


def _difference(left: Expr, right: Expr) -> Expr:
    """1 − cos x loses all its digits near 0, and 2 sin²(x / 2) none."""
    for one, cosine, sign in ((left, right, 1), (right, left, -1)):
        if one == 1 and isinstance(cosine, sympy.cos):
            return 2 * sign * sympy.sin(cosine.args[0] / 2) ** 2
    return left - right


def _sqrt(value: Expr) -> Expr:
    return Sqrt(value + _TINY)


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent == sympy.Float(0.5):
        return _sqrt(base)
    if base.is_number and not base > 0:
        raise ExpressionError(f"{float(base):g} cannot be raised to a varying power.")
    return base**exponent


def _least(*values: Expr) -> Expr:
    return -reduce(Maximum, (-value for value in values))


# Each has a form for plain numbers, so that sympy never builds a huge or a complex one, and a symbolic form.
Forms = tuple[Callable[..., Any], Callable[..., Expr]]
FUNCTIONS: dict[str, Forms] = {
    **{
        name: (getattr(math, name), getattr(sympy, name))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "tanh")
    },
    "sqrt": (math.sqrt, _sqrt),
    "abs": (abs, Abs),
    "sign": (lambda x: (x > 0) - (x < 0), Sign),
    "atan2": (math.atan2, Atan2),
    "hypot": (math.hypot, lambda *sides: _sqrt(sum(side**2 for side in sides))),
    "max": (max, lambda *values: reduce(Maximum, values)),
    "min": (min, _least),
    "clip": (lambda x, low, high: min(max(x, low), high), lambda x, low, high: _least(Maximum(x, low), high)),
}
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: forms[0] for name, forms in FUNCTIONS.items()},
    "maximum": max,
    "exceeds": lambda x: x > 0,
    "reaches": lambda x: x >= 0,
    "falls": lambda truth: 1 - truth,
}
OPERATORS: dict[type, Forms] = {
    ast.Add: (operator.add, operator.add),
    ast.Sub: (operator.sub, _difference),
    ast.Mult: (operator.mul, operator.mul),
    ast.Div: (operator.truediv, operator.truediv),
    ast.Pow: (math.pow, _power),
    ast.USub: (operator.neg, operator.neg),
    ast.UAdd: (operator.pos, operator.pos),
}


def number(value: float) -> Expr:
    if not math.isfinite(value):
        raise OverflowError
    return sympy.Integer(int(value)) if value == int(value) and abs(value) <= 64 else sympy.Float(value, 17)


def applied(forms: Forms, *arguments: Expr) -> Expr:
    if all(argument.is_number for argument in arguments):
        return number(forms[0](*(evaluate(argument, {}) for argument in arguments)))
    result = forms[1](*arguments)
    if result.has(sympy.zoo, sympy.nan):
        raise ZeroDivisionError
    # sympy keeps factors exact, and powers of them would grow without bound.
    number(float(result.as_coeff_Mul()[0]))
    return result


def call(name: str, *arguments: Expr) -> Expr:
    return applied(FUNCTIONS[name], *arguments)


def evaluate(expression: Expr, point: Mapping[Expr, float]) -> float:
    """The value of `expression` at `point`; NaN where it has no real one."""
    if expression.is_Atom:
        return float(point.get(expression, expression))
    arguments = [evaluate(argument, point) for argument in expression.args]
    if expression.is_Add or expression.is_Mul:
        return sum(arguments) if expression.is_Add else math.prod(arguments)
    try:
        function = math.pow if expression.is_Pow else _OF_NUMBERS[function_name(expression)]
        return float(function(*arguments))
    except (OverflowError, ValueError):
        return math.nan


def function_name(node: Expr) -> str:
    """As torch has it."""
    return type(node).__name__.lower()
