"""Users' expressions, parsed into sympy. Nothing in them is ever evaluated as Python."""

import ast
import warnings
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import pairwise

from sympy import Expr

from kalmanrt.errors import quoted, suggestion
from kalmanrt_models.systems import conditions, scalars
from kalmanrt_models.systems.scalars import Average, ExpressionError, number
from kalmanrt_models.systems.values import (
    WHOLE_FUNCTIONS,
    Rotation,
    Value,
    part_by_part,
    scalars_of,
    shape_of,
    whole_call,
)

MAX_LENGTH = 4000
MAX_DEPTH = 100
MAX_TERMS = 5000  # operations and names, with definitions and vectors written out

FUNCTIONS = {**scalars.FUNCTIONS, **conditions.FUNCTIONS, "average": (lambda x, seconds: x, Average)}
OPERATORS = scalars.OPERATORS | conditions.OPERATORS
_NAMES = (*FUNCTIONS, *WHOLE_FUNCTIONS)
_ARGUMENTS = {
    **dict.fromkeys(("atan2", "average"), range(2, 3)),
    **dict.fromkeys(("clip", "where"), range(3, 4)),
    **dict.fromkeys(("hypot", "min", "max"), range(2, 100)),
    **{name: range(len(kinds), len(kinds) + 1) for name, (kinds, _) in WHOLE_FUNCTIONS.items()},
}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.USub: "-", ast.UAdd: "+"}


def parse(source: str | float | Sequence[str | float], names: Mapping[str, Value]) -> Value:
    """The expression in `source`, in which each of `names` stands for its value. A list is a vector."""
    if isinstance(source, list):
        return _checked(_vector([parse(entry, names) for entry in source]))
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
        return _convert(tree.body, names, 0)
    except ZeroDivisionError:
        raise ExpressionError(f"{quoted(text)} divides by zero.") from None
    except (OverflowError, ValueError):
        raise ExpressionError(f"{quoted(text)} holds a value that is not a finite, real number.") from None


def _convert(node: ast.expr, names: Mapping[str, Value], depth: int) -> Value:
    def converted(*operands: ast.expr) -> list[Value]:
        return [_convert(operand, names, depth + 1) for operand in operands]

    if depth > MAX_DEPTH:
        raise ExpressionError(f"the expression is nested more than {MAX_DEPTH} deep.")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return number(float(value))
        case ast.Name(id=name):
            if name not in names:
                raise ExpressionError(f"unknown name {quoted(name)}. {suggestion(name, names)}")
            return names[name]
        case ast.List(elts=entries) if entries:
            result = _vector(converted(*entries))
        case ast.Subscript(value=whole, slice=ast.Constant(value=int() as index)):
            if type(vector := converted(whole)[0]) is not tuple or index >= len(vector):
                raise ExpressionError(f"{shape_of(vector)} has no part [{index}]. A vector's parts count from 0.")
            return vector[index]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in OPERATORS:
            result = part_by_part(_SIGNS.get(type(sign), "not"), OPERATORS[type(sign)], converted(operand))
        case ast.BinOp(op=sign, left=left, right=right) if type(sign) in OPERATORS:
            result = part_by_part(_SIGNS[type(sign)], OPERATORS[type(sign)], converted(left, right))
        case ast.Compare(left=left, ops=signs, comparators=others) if all(type(sign) in OPERATORS for sign in signs):
            pairs = zip(signs, pairwise(converted(left, *others)), strict=True)
            result = _joined(
                ast.And, [part_by_part("a comparison", OPERATORS[type(sign)], pair) for sign, pair in pairs]
            )
        case ast.BoolOp(op=word, values=operands):
            result = _joined(type(word), converted(*operands))
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise ExpressionError("join conditions with `and` and `or`, not & and |.")
        case ast.IfExp():
            raise ExpressionError("write a choice as where(condition, a, b).")
        case ast.BinOp(op=ast.BitXor()):
            raise ExpressionError("write a power with **, not ^.")
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]):
            if name not in _NAMES:
                raise ExpressionError(f"unknown function {quoted(name)}. {suggestion(name, _NAMES)}")
            result = _called(name, converted(*operands))
        case _:
            raise ExpressionError(
                f"{quoted(ast.unparse(node))} is not allowed. An expression holds numbers, names, lists, "
                f"+ - * / **, conditions, and the functions {' '.join(_NAMES)}."
            )
    return _checked(result)


def _joined(word: type, values: list[Value]) -> Value:
    return reduce(lambda *pair: _checked(part_by_part(word.__name__.lower(), OPERATORS[word], pair)), values)


def _called(name: str, arguments: list[Value]) -> Value:
    if name in ("min", "max") and len(arguments) == 1 and type(arguments[0]) is tuple:
        arguments = list(arguments[0])
    if len(arguments) not in (counts := _ARGUMENTS.get(name, range(1, 2))):
        raise ExpressionError(f"{name} takes {counts[0]} argument(s), not {len(arguments)}.")
    return whole_call(name, arguments) if name in WHOLE_FUNCTIONS else part_by_part(name, FUNCTIONS[name], arguments)


def _vector(entries: list[Value]) -> Value:
    for entry in (entry for entry in entries if isinstance(entry, tuple)):
        raise ExpressionError(f"each entry of a list is a scalar, not {shape_of(entry)}.")
    return tuple(entries)


def _checked(value: Value) -> Value:
    """At each step, as a vector's size could otherwise triple with each of many nested calls."""
    for parts in value if isinstance(value, Rotation) else [scalars_of(value)]:
        pending: list[tuple[Expr, int]] = [(part, 0) for part in parts]
        for count, (part, depth) in enumerate(pending):
            if count >= MAX_TERMS or depth > MAX_DEPTH:
                raise ExpressionError(
                    f"with its definitions and vectors written out, the expression has more than {MAX_TERMS} terms "
                    f"or is nested more than {MAX_DEPTH} deep."
                )
            pending += [(argument, depth + 1) for argument in part.args]
    return value
