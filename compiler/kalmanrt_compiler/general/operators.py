"""What torch's operators compute, on arrays of scalars. Each has the arguments of its operator in `torch.ops.aten`.

An operator that is not here is first taken apart by torch's own decompositions.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from kalmanrt_compiler.general import linear_algebra
from kalmanrt_compiler.general.scalar import Scalar, Scalars, any_of, each, first_largest, largest
from kalmanrt_compiler.graph import UNARY

Axes = int | Sequence[int] | None


def truncated(x: Scalar) -> Scalar:
    return x.apply("sign") * abs(x).apply("floor")


def truth(x: Scalar) -> Scalar:
    return x.choose(1, 0)


def _rounded(x: Scalar) -> Scalar:
    """A half goes to the even side."""
    up = (x.pinned() + 0.5).apply("floor")
    return up - up.equals(x.pinned() + 0.5) * (up - 2 * (up / 2).apply("floor"))


def _divided(x: Scalar, y: Scalar, rounding_mode: str | None = None) -> Scalar:
    if rounding_mode is None:
        return x / y
    whole = _rounded(x / y)  # and then put right, as a product with 1 / y may fall just short of a whole number
    floor = whole - (whole * y * y.apply("sign")).above(x * y.apply("sign"))
    return floor if rounding_mode == "floor" else x.apply("sign") * y.apply("sign") * _divided(abs(x), abs(y), "floor")


def _log1p(x: Scalar) -> Scalar:
    """Precise near 0, as log(1 + x) is not."""
    return ((x + x / (1 + x)) / 2).apply("asinh")


def _softplus(x: Scalar, beta: Scalar | float = 1, threshold: Any = None) -> Scalar:
    return ((x * beta).apply("relu") + _log1p((-abs(x * beta)).apply("exp"))) / beta


def _clamped(x: Scalar, min: Scalar | None = None, max: Scalar | None = None) -> Scalar:
    x = x if min is None else x.max(min)
    return x if max is None else x.min(max)


_ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: operator.methodcaller("apply", name) for name in (*UNARY, "erf", "neg")},
    "sgn": lambda x: x.apply("sign"),
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": operator.mul,
    "div": _divided,
    "floor_divide": partial(_divided, rounding_mode="floor"),
    "remainder": lambda x, y: x.pinned() - y * _divided(x.pinned(), y, "floor"),
    "fmod": lambda x, y: x.pinned() - y * _divided(x.pinned(), y, "trunc"),
    "reciprocal": lambda x: 1 / x,
    "pow": operator.pow,
    "rsqrt": lambda x: x**-0.5,
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "atan2": lambda y, x: y.apply("atan2", x),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "expm1": lambda x: (x / 2).apply("tanh") * (x.apply("exp") + 1),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "log1p": lambda x: x.above(-1).choose(_log1p(x), math.nan),
    "sinh": lambda x: (x / 2).apply("tanh") * (1 + _ELEMENTWISE["cosh"](x)),
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) / 2,
    "atanh": lambda x: (x / (1 - x * x).apply("sqrt")).apply("asinh"),
    "erfc": lambda x: 1 - x.apply("erf"),
    "softplus": _softplus,
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": truncated,
    "round": lambda x, decimals=0: _rounded(x * 10**decimals) / 10**decimals,
    "clamp": _clamped,
    **dict.fromkeys(("maximum", "clamp_min"), Scalar.max),
    **dict.fromkeys(("minimum", "clamp_max"), Scalar.min),
    "lerp": lambda x, y, weight: x + weight * (y - x),
    "where": Scalar.choose,
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    "isnan": Scalar.is_nan,
    "isinf": lambda x: abs(x).equals(math.inf),
    "signbit": lambda x: (-x).above(0),
    "nan_to_num": lambda x, nan=None, *_: x.is_nan().choose(nan or 0, x),
    "gt": Scalar.above,
    "lt": lambda x, y: y.above(x),
    "ge": Scalar.at_least,
    "le": lambda x, y: y.at_least(x),
    "eq": Scalar.equals,
    "ne": lambda x, y: 1 - x.equals(y),
    "logical_not": lambda x: 1 - truth(x),
    "logical_and": lambda x, y: truth(x) * truth(y),
    "logical_or": lambda x, y: truth(x).max(truth(y)),
    "logical_xor": lambda x, y: abs(truth(x) - truth(y)),
    # Of truth values alone, as `tracer` sees to.
    "bitwise_not": lambda x: 1 - x,
    "bitwise_and": operator.mul,
    "bitwise_or": Scalar.max,
    "bitwise_xor": lambda x, y: abs(x - y),
}


def _elementwise(function: Callable[..., Scalar], *operands: Any, **options: Any) -> Scalars:
    like = next(operand for operand in operands if isinstance(operand, np.ndarray)).flat[0]
    return each(partial(function, **options), *(like.lifted(x) if isinstance(x, int | float) else x for x in operands))


def _reduced(function: Callable[[list[Scalar]], Scalar], x: Scalars, dim: Axes = None, *_: Any, **__: Any) -> Scalars:
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    rows = (
        np.moveaxis(x, axes, range(-len(axes), 0)).reshape(-1, math.prod(x.shape[a] for a in axes)) if x.ndim else None
    )
    return np.array([function(list(row)) for row in (x.reshape(1, 1) if rows is None else rows)], object)


def _total(values: Sequence[Scalar]) -> Scalar:
    return reduce(operator.add, values)


def _norm(x: Scalars, ord: float = 2, dim: Axes = None, *_: Any, **__: Any) -> Scalars:
    if math.isinf(ord):
        return _REDUCING["amax" if ord > 0 else "amin"](abs(x), dim)
    powers = each(truth, x) if ord == 0 else x * x if ord == 2 else abs(x) ** ord
    return _reduced(lambda values: _total(values) ** (1 / (ord or 1)), powers, dim)


def _variance(x: Scalars, dim: Axes = None, correction: float | None = None, **_: Any) -> Scalars:
    def variance(values: list[Scalar]) -> Scalar:
        mean = (_total(values) / len(values)).pinned()
        return _total([(value - mean) ** 2 for value in values]) / (
            len(values) - (1 if correction is None else correction)
        )

    return _reduced(variance, x, dim)


def _place_of_largest(values: Sequence[Scalar]) -> Scalar:
    return _total([index * flag for index, flag in enumerate(first_largest(values))])


_REDUCING: dict[str, Callable[..., Scalars]] = {
    "sum": partial(_reduced, _total),
    "mean": partial(_reduced, lambda values: _total(values) / len(values)),
    "prod": partial(_reduced, partial(reduce, operator.mul)),
    "amax": partial(_reduced, largest),
    "amin": partial(_reduced, lambda values: -largest([-value for value in values])),
    "argmax": partial(_reduced, _place_of_largest),
    "argmin": partial(_reduced, lambda values: _place_of_largest([-value for value in values])),
    **dict.fromkeys(("any", "is_any_true"), partial(_reduced, lambda values: truth(_total([*map(abs, values)])))),
    **dict.fromkeys(
        ("all", "is_all_true"), partial(_reduced, lambda values: 1 - any_of(x.choose(0, 1) for x in values))
    ),
    "linalg_vector_norm": _norm,
    "var": _variance,
}


def _extreme(name: str, x: Scalars, dim: int | None = None, *_: Any) -> Any:
    values = _REDUCING[f"a{name}"](x, dim)
    return values if dim is None else (values, _REDUCING[f"arg{name}"](x, dim))


def _sorted(x: Scalars, dim: int = -1, descending: bool = False, **_: Any) -> tuple[Scalars, Scalars]:
    """By rounds of swaps between neighbours."""
    values = np.moveaxis(x, dim, 0)
    places = each(x.flat[0].lifted, np.indices(values.shape)[0])
    both = np.stack([values, places])
    for turn in range(len(values)):
        first, second = both[:, turn % 2 : -1 : 2], both[:, turn % 2 + 1 :: 2]
        swaps = each(Scalar.above, *((second[0], first[0]) if descending else (first[0], second[0])))
        first[:], second[:] = each(Scalar.choose, swaps, second, first), each(Scalar.choose, swaps, first, second)
    return np.moveaxis(both[0], 0, dim), np.moveaxis(both[1], 0, dim)


def _median(x: Scalars, dim: int | None = None, *_: Any) -> Any:
    values, axis = (x.ravel(), 0) if dim is None else (x, dim)
    return [part.take([(values.shape[axis] - 1) // 2], axis) for part in _sorted(values, axis)]


def _top(x: Scalars, k: int, dim: int = -1, largest: bool = True, *_: Any) -> Any:
    return [part.take(range(k), dim) for part in _sorted(x, dim, largest)]


def _chosen(options: Sequence[Any], index: Scalars) -> Scalars:
    """NaN for an index that is out of range."""
    found = each(index.flat[0].lifted, np.array(math.nan))
    for place, option in enumerate(options):
        flags = each(Scalar.equals, index, place) + each(Scalar.equals, index, place - len(options))
        found = each(Scalar.choose, flags, option, found)
    return found


def _taken(x: Scalars, dim: int, index: Scalars) -> Scalars:
    dim %= x.ndim
    return _chosen(np.split(x, x.shape[dim], dim), index.reshape(-1, *[1] * (x.ndim - dim - 1)))


def _indexed(x: Scalars, indices: Sequence[Scalars | None]) -> Scalars:
    if (index := indices[-1]) is None or any(other is not None for other in indices[:-1]):
        raise NotImplementedError
    return _taken(x, len(indices) - 1, index)


def _for_matrices(function: Callable[..., Any], *stacks: Scalars) -> Scalars:
    """`function` of each matrix, or of each pair."""
    shape = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    alike = [np.broadcast_to(stack, shape + stack.shape[-2:]) for stack in stacks]
    found = np.array([function(*(stack[index] for stack in alike)) for index in np.ndindex(shape)], object)
    return found.reshape(shape + found.shape[1:])


def _solved(matrix: Scalars, right: Scalars, left: bool = True, function: Any = linear_algebra.solved) -> Scalars:
    if not left:
        return _solved(matrix.swapaxes(-1, -2), right.swapaxes(-1, -2), True, function).swapaxes(-1, -2)
    return _for_matrices(
        function, matrix, right[..., None] if right.shape in (matrix.shape[:-1], matrix.shape[-1:]) else right
    )


def _triangular(
    matrix: Scalars, right: Scalars, upper: bool, left: bool = True, unitriangular: bool = False
) -> Scalars:
    function = partial(linear_algebra.triangular_solved, is_upper=upper == left, has_unit_diagonal=unitriangular)
    return _solved(matrix, right, left, function)


def _cholesky(x: Scalars, upper: bool = False, **_: Any) -> tuple[Scalars, Scalars]:
    """The factor, and the order of the first leading minor that is not positive."""
    lower = _for_matrices(linear_algebra.cholesky, x.swapaxes(-1, -2) if upper else x)
    failures = 1 - each(Scalar.above, lower.diagonal(0, -1, -2), 0)
    order = _reduced(lambda flags: any_of(flags) * (len(flags) + 1) - _total(flags), failures, -1)
    return lower.swapaxes(-1, -2) if upper else lower, order


def _log_determinant(x: Scalars) -> tuple[Scalars, Scalars]:
    found = _for_matrices(linear_algebra.determinant, x)
    return each(Scalar.apply, found, "sign"), each(lambda value: abs(value).apply("log"), found)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, function) for name, function in _ELEMENTWISE.items()},
    **_REDUCING,
    "to_copy": lambda x, **_: x,
    "copy": lambda x, source, *_: np.broadcast_to(source, x.shape),
    "fill": partial(_elementwise, lambda x, value: value),
    "zero": lambda x: 0 * x,
    "std": lambda *operands, **options: _variance(*operands, **options) ** 0.5,
    "var_mean": lambda x, dim=None, **options: (_variance(x, dim, **options), _REDUCING["mean"](x, dim)),
    "cumsum": lambda x, dim, **_: np.cumsum(x, dim),
    "cumprod": lambda x, dim, **_: np.cumprod(x, dim),
    "max": partial(_extreme, "max"),
    "min": partial(_extreme, "min"),
    "sort": _sorted,
    "median": _median,
    "topk": _top,
    "index_select": _taken,
    "index": _indexed,
    "embedding": lambda x, index, *_: _taken(x, 0, index),
    "gather": lambda x, dim, index, **_: _chosen(np.split(x, x.shape[dim], dim), index),
    "linalg_inv_ex": lambda x, **_: (_for_matrices(linear_algebra.inverse, x), 0 * x[..., :1, 0]),
    "linalg_pinv": lambda x, **_: _for_matrices(linear_algebra.pseudo_inverse, x),
    "linalg_solve_ex": lambda x, right, left=True, **_: _solved(x, right, left),
    "linalg_solve_triangular": _triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky": lambda x, upper=False: _cholesky(x, upper)[0],
    "cholesky_solve": lambda right, x, upper=False: _for_matrices(
        partial(linear_algebra.cholesky_solved, is_upper=upper), right, x
    ),
    "cholesky_inverse": lambda x, upper=False: _for_matrices(
        lambda factor: linear_algebra.cholesky_solved(linear_algebra.identity(factor), factor, upper), x
    ),
    "linalg_det": partial(_for_matrices, linear_algebra.determinant),
    "linalg_matrix_exp": partial(_for_matrices, linear_algebra.exponential),
    "linalg_slogdet": _log_determinant,
}
