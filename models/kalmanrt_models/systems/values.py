"""What an expression can be: a scalar, a vector or a rotation. The last two are made of sympy's scalars."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from kalmanrt_models.systems.scalars import ExpressionError, Forms, applied, call, number

Vector = tuple[Expr, ...]


class Rotation(NamedTuple):
    """In two forms. The matrix is linear in the vectors that it turns, which keeps Jacobians short."""

    quaternion: Vector  # w, x, y, z
    matrix: Vector  # row by row

    @classmethod
    def of(cls, parts: Sequence[Expr]) -> "Rotation":
        """From a quaternion of any length. All zeros, as an absent control is at first, is the identity."""
        parts = [parts[0] if parts[0].is_number and any(parts) else parts[0] + 1e-12, *parts[1:]]
        length = call("hypot", *parts)
        w, x, y, z = (part / length for part in parts)
        rows = (
            (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
            (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
            (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
        )
        return cls((w, x, y, z), tuple(entry for row in rows for entry in row))


Value = Any  # an `Expr`, a `Vector` or a `Rotation`


def shape_of(value: Value) -> str:
    if isinstance(value, Rotation):
        return "a rotation"
    return f"a vector of {len(value)}" if isinstance(value, tuple) else "a scalar"


def scalars_of(value: Value) -> Vector:
    if isinstance(value, Rotation):
        return value.quaternion
    return value if isinstance(value, tuple) else (value,)


def part_by_part(name: str, forms: Forms, arguments: Sequence[Value]) -> Value:
    """A scalar goes with each part of a vector."""
    sizes = {len(argument) for argument in arguments if isinstance(argument, tuple)}
    if len(sizes) > 1 or any(isinstance(argument, Rotation) for argument in arguments):
        raise ExpressionError(f"{name} cannot take {' and '.join(map(shape_of, arguments))}.")
    if not sizes:
        return applied(forms, *arguments)
    size = sizes.pop()
    return tuple(applied(forms, *(a[at] if isinstance(a, tuple) else a for a in arguments)) for at in range(size))


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return sympy.Add(*(x * y for x, y in zip(a, b, strict=True)))


def cross(a: Sequence[Expr], b: Sequence[Expr]) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def hamilton(a: Sequence[Expr], b: Sequence[Expr]) -> Vector:
    turned = (a[0] * y + b[0] * x + z for x, y, z in zip(a[1:], b[1:], cross(a[1:], b[1:]), strict=True))
    return a[0] * b[0] - _dot(a[1:], b[1:]), *turned


def _compose(a: Rotation, b: Rotation) -> Rotation:
    matrix = tuple(_dot(a.matrix[row : row + 3], b.matrix[column::3]) for row in (0, 3, 6) for column in range(3))
    return Rotation(hamilton(a.quaternion, b.quaternion), matrix)


def _about(axis: int, angle: Expr) -> Rotation:
    zero, one, cos, sin = number(0), number(1), call("cos", angle), call("sin", angle)
    quaternion, matrix = [call("cos", angle / 2), zero, zero, zero], [zero] * 9
    quaternion[1 + axis], i, j = call("sin", angle / 2), (axis + 1) % 3, (axis + 2) % 3
    matrix[4 * axis], matrix[4 * i], matrix[4 * j], matrix[3 * j + i], matrix[3 * i + j] = one, cos, cos, sin, -sin
    return Rotation(tuple(quaternion), tuple(matrix))


def _interp(x: Expr, xs: Vector, ys: Vector) -> Expr:
    """Beyond the table it holds its end values."""
    if not all(knot.is_number for knot in xs) or not all(a < b for a, b in pairwise(xs)):
        raise ExpressionError("the second argument of interp is a list of rising numbers.")
    pieces = zip(pairwise(xs), pairwise(ys), strict=True)
    return ys[0] + sympy.Add(*((y1 - y0) / (x1 - x0) * (call("clip", x, x0, x1) - x0) for (x0, x1), (y0, y1) in pieces))


# name → (its arguments: s is a scalar, 3 a vector of 3, v a vector as long as any other v, r a rotation; itself)
WHOLE_FUNCTIONS: dict[str, tuple[str, Callable[..., Value]]] = {
    "dot": ("vv", _dot),
    "cross": ("33", cross),
    "norm": ("v", lambda v: call("hypot", *v)),
    "rotate": ("r3", lambda r, v: tuple(_dot(r.matrix[row : row + 3], v) for row in (0, 3, 6))),
    "unrotate": ("r3", lambda r, v: tuple(_dot(r.matrix[column::3], v) for column in range(3))),
    "compose": ("rr", _compose),
    "euler": ("sss", lambda roll, pitch, yaw: _compose(_about(2, yaw), _compose(_about(1, pitch), _about(0, roll)))),
    "roll": ("r", lambda r: call("atan2", r.matrix[7], r.matrix[8])),
    "pitch": ("r", lambda r: call("atan2", -r.matrix[6], call("hypot", *r.matrix[7:]))),
    "yaw": ("r", lambda r: call("atan2", r.matrix[3], r.matrix[0])),
    "interp": ("svv", _interp),
}


def whole_call(name: str, arguments: Sequence[Value]) -> Value:
    kinds, function = WHOLE_FUNCTIONS[name]
    arguments = [as_rotation(a) if kind == "r" else a for kind, a in zip(kinds, arguments, strict=True)]
    vectors = (shape_of(a) for kind, a in zip(kinds, arguments, strict=True) if kind == "v" and type(a) is tuple)
    shapes = {"s": "a scalar", "3": "a vector of 3", "r": "a rotation", "v": next(vectors, "a vector")}
    wanted, given = [shapes[kind] for kind in kinds], [*map(shape_of, arguments)]
    if wanted != given:
        raise ExpressionError(f"{name} takes {' and '.join(wanted)}, not {' and '.join(given)}.")
    return function(*arguments)


def as_rotation(value: Value) -> Value:
    """Four values stand for a quaternion."""
    return Rotation.of(value) if type(value) is tuple and len(value) == 4 else value
