"""Conditions in expressions. A truth value is 0 or 1, and has no derivative."""

import ast
import math
import operator
from collections.abc import Callable

import sympy
from sympy import Expr

from kalmanrt_models.systems.scalars import Average, Exceeds, Falls, Forms, Reaches, Sqrt, applied

_PARTIAL = (Sqrt, sympy.log, sympy.exp, sympy.asin, sympy.acos, sympy.tan)
_SERIES_REACH, _SERIES_TERMS = 0.5, 7  # within that, the series of sinc is exact to float64's last digit


def _nonzero(x: Expr) -> Expr:
    is_truth = all(isinstance(factor, Exceeds | Reaches | Falls) for factor in sympy.Mul.make_args(x))
    return x if is_truth else sympy.Integer(x != 0) if x.is_number else Exceeds(x) + Exceeds(-x)


def _not(truth: Expr) -> Expr:
    return 1 - truth if truth.is_number else Falls(truth)


def _only_if(truth: Expr, value: Expr) -> Expr:
    """`truth` × `value`. Where that is 0, each function within `value` is given an argument that it can take."""

    def harmless(node: Expr) -> Expr:
        if node.is_Atom or isinstance(node, Average):  # an average goes on whatever is chosen
            return node
        arguments = [*map(harmless, node.args)]
        if isinstance(node, _PARTIAL) or (node.is_Pow and not (node.exp.is_Integer and node.exp > 0)):
            arguments = [arg if arg.is_number else truth * arg + Falls(truth) / 2 for arg in arguments]
        return node.func(*arguments)

    return truth * (value if truth.is_number else harmless(value))


def _where(condition: Expr, chosen: Expr, otherwise: Expr) -> Expr:
    return _only_if(truth := _nonzero(condition), chosen) + _only_if(_not(truth), otherwise)


def _and(left: Expr, right: Expr) -> Expr:
    return _only_if(_nonzero(left), _nonzero(right))


def _sinc(x: Expr) -> Expr:
    is_far = Exceeds(x**2 - _SERIES_REACH**2)
    square, series = Falls(is_far) * x**2, sympy.S.One
    for order in range(2 * _SERIES_TERMS - 2, 0, -2):
        series = 1 - square * series / (order * (order + 1))
    return _only_if(is_far, sympy.sin(x) / x) + Falls(is_far) * series


def _comparison(plain: Callable[[float, float], bool], of_difference: Callable[[Expr], Expr]) -> Forms:
    return plain, lambda a, b: sympy.Integer(plain(float(a - b), 0)) if (a - b).is_number else of_difference(a - b)


OPERATORS: dict[type, Forms] = {
    ast.Gt: _comparison(operator.gt, Exceeds),
    ast.GtE: _comparison(operator.ge, Reaches),
    ast.Lt: _comparison(operator.lt, lambda difference: Exceeds(-difference)),
    ast.LtE: _comparison(operator.le, lambda difference: Reaches(-difference)),
    ast.Eq: _comparison(operator.eq, lambda difference: Reaches(difference) * Reaches(-difference)),
    ast.NotEq: _comparison(operator.ne, lambda difference: Falls(Reaches(difference) * Reaches(-difference))),
    ast.And: (lambda a, b: bool(a and b), _and),
    ast.Or: (lambda a, b: bool(a or b), lambda a, b: _not(_and(_not(_nonzero(a)), _not(_nonzero(b))))),
    ast.Not: (operator.not_, lambda x: _not(_nonzero(x))),
}
FUNCTIONS: dict[str, Forms] = {
    "where": (lambda condition, a, b: a if condition else b, _where),
    "sinc": (lambda x: math.sin(x) / x if x else 1, _sinc),
}


def truth_of(value: Expr) -> Expr:
    return applied((bool, _nonzero), value)
