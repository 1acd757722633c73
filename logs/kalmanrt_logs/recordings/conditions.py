"""Conditions on a message's fields, such as `Q == 1 and ns > 5`: a map's `when`, and a format's marks for no value."""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from kalmanrt.errors import quoted

Getter = Callable[[str], Any]  # of a field's value in one message, or its values in many
_Term = Callable[[Getter], Any]
_LONGEST = 1000  # characters
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Mod: np.mod,
}


def _differ(first: Any, second: Any) -> Any:
    return (first < second) | (first > second)


# Each with its opposite. Neither holds if a value is absent.
_COMPARISONS: dict[type, tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]] = {
    ast.Lt: (operator.lt, operator.ge),
    ast.LtE: (operator.le, operator.gt),
    ast.Gt: (operator.gt, operator.le),
    ast.GtE: (operator.ge, operator.lt),
    ast.Eq: (operator.eq, _differ),
    ast.NotEq: (_differ, operator.eq),
}


class Condition:
    """Raises `ValueError` for a text that is none. Nothing in the text is run."""

    def __init__(self, text: str) -> None:
        self.fields: list[str] = []
        if len(text) > _LONGEST:
            raise ValueError(f"it may have {_LONGEST:,} characters")
        try:
            self.holds = self._test(ast.parse(text.strip(), mode="eval").body, False)
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise ValueError(f'{quoted(text)} is no condition, such as "Q == 1"') from None
        if not self.fields:
            raise ValueError("it names no field")

    def _test(self, node: ast.expr, is_negated: bool) -> _Term:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return self._test(node.operand, not is_negated)
        if isinstance(node, ast.BoolOp):
            tests, needs_all = [self._test(part, is_negated) for part in node.values], isinstance(node.op, ast.And)
        elif isinstance(node, ast.Compare):
            pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            tests, needs_all = [self._comparison(*pair, is_negated) for pair in pairs], True
        else:
            return self._comparison(node, ast.NotEq(), ast.Constant(0), is_negated)
        join = operator.and_ if needs_all != is_negated else operator.or_
        return reduce(lambda first, second: lambda get: join(first(get), second(get)), tests)

    def _comparison(self, left: ast.expr, how: ast.cmpop, right: ast.expr, is_negated: bool) -> _Term:
        if type(how) not in _COMPARISONS:
            raise ValueError("its comparisons are < <= > >= == and !=")
        compare, first, second = _COMPARISONS[type(how)][is_negated], self._number(left), self._number(right)
        return lambda get: compare(first(get), second(get))

    def _number(self, node: ast.expr) -> _Term:
        match node:
            case ast.Constant(int(value) | float(value)):
                number = float(value)
                return lambda get: number
            case ast.Constant(str(name)):
                pass
            case ast.Name() | ast.Attribute() | ast.Subscript():
                name = ast.unparse(node)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self._number(operand)
                return lambda get: -inner(get)
            case ast.Call(ast.Name("abs"), [operand], []):
                inner = self._number(operand)
                return lambda get: abs(inner(get))
            case ast.BinOp(left, how, right) if type(how) in _ARITHMETIC:
                combine, first, second = _ARITHMETIC[type(how)], self._number(left), self._number(right)
                return lambda get: combine(first(get), second(get))
            case _:
                raise ValueError(f"{quoted(ast.unparse(node))} is neither a field nor made of + - * / % and abs")
        self.fields.append(name)
        return lambda get: get(name)


def absent_where(is_void: Any, values: Any) -> Any:
    """Of one value, or of many."""
    if isinstance(values, np.ndarray):
        return np.where(is_void, np.nan, values)
    return np.nan if is_void else values
