"""Users' expressions, parsed into sympy. Nothing in them is ever evaluated as Python."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import sympy
from sympy import Expr

from kalmanrt.errors import quoted, suggestion

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_TERMS = 5000  # operations and names, with definitions written out

# Keeps a slope finite where it has none, such as that of a range at zero. Too small to change any other.
_TINY = sympy.Float(1e-30)


class ExpressionError(Exception):
    """A fault in one expression. The caller adds the file and the key."""


# sympy would rewrite its own versions of these four into forms that we do not compute.
class Abs(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return Sign(self.args[0])


class Sign(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class Sqrt(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return 1 / (2 * self)


class Atan2(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2 + _TINY)


def _sqrt(value: Expr) -> Expr:
    return Sqrt(value + _TINY)


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent == sympy.Float(0.5):
        return _sqrt(base)
    if base.is_number and not base > 0:
        raise ExpressionError(f"{float(base):g} cannot be raised to a varying power.")
    return base**exponent


# Each has a form for plain numbers, so that sympy never builds a huge or a complex one, and a symbolic form.
_Forms = tuple[Callable[..., Any], Callable[..., Expr]]
_FUNCTIONS: dict[str, _Forms] = {
    **{
        name: (getattr(math, name), getattr(sympy, name))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "tanh")
    },
    "sqrt": (math.sqrt, _sqrt),
    "abs": (abs, Abs),
    "atan2": (math.atan2, Atan2),
    "hypot": (math.hypot, lambda *sides: _sqrt(sum(side**2 for side in sides))),
}
_ARGUMENTS = {"atan2": range(2, 3), "hypot": range(2, 100)}
_OPERATORS: dict[type, _Forms] = {
    ast.Add: (operator.add, operator.add),
    ast.Sub: (operator.sub, operator.sub),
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


def parse(source: str | float, names: Mapping[str, Expr]) -> Expr:
    """The expression in `source`, in which each of `names` stands for its value."""
    text = " ".join(str(source).split())
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"the expression is longer than {MAX_LENGTH} characters.")
    try:
        if "#" in text:
            raise SyntaxError("a comment belongs outside the quotes")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else "it is nested too deeply"
        raise ExpressionError(f"cannot read {quoted(text)}: {cause}.") from None
    try:
        expression = _convert(tree.body, names, 0)
    except ZeroDivisionError:
        raise ExpressionError(f"{quoted(text)} divides by zero.") from None
    except (OverflowError, ValueError):
        raise ExpressionError(f"{quoted(text)} holds a value that is not a finite, real number.") from None
    _check_size(expression)
    return expression


def evaluate(expression: Expr, point: Mapping[Expr, float]) -> float:
    """The value of `expression` at `point`; NaN where it has no real one."""
    if expression.is_Atom:
        return float(point.get(expression, expression))
    arguments = [evaluate(argument, point) for argument in expression.args]
    if expression.is_Add or expression.is_Mul:
        return sum(arguments) if expression.is_Add else math.prod(arguments)
    try:
        function = math.pow if expression.is_Pow else _FUNCTIONS[function_name(expression)][0]
        return float(function(*arguments))
    except (OverflowError, ValueError):
        return math.nan


def function_name(call: Expr) -> str:
    return type(call).__name__.lower()


def _convert(node: ast.expr, names: Mapping[str, Expr], depth: int) -> Expr:
    if depth > MAX_DEPTH:
        raise ExpressionError(f"the expression is nested more than {MAX_DEPTH} deep.")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return number(float(value))
        case ast.Name(id=name):
            if name not in names:
                raise ExpressionError(f"unknown name {quoted(name)}. {suggestion(name, names)}")
            return names[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            forms, operands = _OPERATORS[type(sign)], [operand]
        case ast.BinOp(op=sign, left=left, right=right) if type(sign) in _OPERATORS:
            forms, operands = _OPERATORS[type(sign)], [left, right]
        case ast.BinOp(op=ast.BitXor()):
            raise ExpressionError("write a power with **, not ^.")
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
            if name not in _FUNCTIONS:
                raise ExpressionError(f"unknown function {quoted(name)}. {suggestion(name, _FUNCTIONS)}")
            if len(operands) not in (counts := _ARGUMENTS.get(name, range(1, 2))):
                raise ExpressionError(f"{name} takes {counts[0]} argument(s), not {len(operands)}.")
            forms = _FUNCTIONS[name]
        case _:
            raise ExpressionError(
                f"{quoted(ast.unparse(node))} is not allowed. An expression holds numbers, names, "
                f"+ - * / ** and the functions {' '.join(_FUNCTIONS)}."
            )
    arguments = [_convert(operand, names, depth + 1) for operand in operands]
    if all(argument.is_number for argument in arguments):
        return number(forms[0](*map(float, arguments)))
    result = forms[1](*arguments)
    if result.has(sympy.zoo, sympy.nan):
        raise ZeroDivisionError
    # sympy keeps factors exact, and powers of them would grow without bound.
    number(float(result.as_coeff_Mul()[0]))
    return result


def _check_size(expression: Expr) -> None:
    pending, count = [(expression, 0)], 0
    while pending:
        part, depth = pending.pop()
        count += 1
        if count > MAX_TERMS or depth > MAX_DEPTH:
            raise ExpressionError(
                f"with its definitions written out, the expression has more than {MAX_TERMS} terms "
                f"or is nested more than {MAX_DEPTH} deep."
            )
        pending += [(argument, depth + 1) for argument in part.args]
