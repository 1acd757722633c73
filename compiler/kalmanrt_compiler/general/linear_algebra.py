"""Small inverses, solves, determinants, exponentials and Cholesky factors as scalars. Each takes one matrix."""

import math

import numpy as np

from kalmanrt_compiler.general.scalar import Scalar, Scalars, each, first_largest, largest

_WORST_CONDITION = 1e6  # beyond about this, torch's pseudo-inverse drops a direction
_SQUARINGS, _ORDER = 7, 7


def identity(like: Scalars) -> Scalars:
    return each(like.flat[0].lifted, np.eye(len(like)))


def _eliminated(matrix: Scalars, right: Scalars) -> tuple[Scalars, Scalar]:
    """Gauss-Jordan elimination with partial pivoting: `matrix`⁻¹ `right`, and the determinant."""
    size, rows, determinant = len(matrix), np.hstack([matrix, right]), matrix[0, 0].lifted(1)
    for k in range(size):
        rows = each(Scalar.pinned, rows)
        flags = first_largest([abs(value) for value in rows[k:, k]])
        pivots = each(Scalar.pinned, np.array(flags, object) @ rows[k:])
        for row, flag in enumerate(flags[1:], k + 1):
            rows[row] = each(flag.choose, rows[k], rows[row])
        determinant = determinant * pivots[k] * (2 * flags[0] - 1)
        rows = rows - np.outer(rows[:, k], scaled := pivots / pivots[k])
        rows[k] = scaled
    return rows[:, size:], determinant


def solved(matrix: Scalars, right: Scalars) -> Scalars:
    return _eliminated(matrix, right)[0]


def inverse(matrix: Scalars) -> Scalars:
    return solved(matrix, identity(matrix))


def determinant(matrix: Scalars) -> Scalar:
    return _eliminated(matrix, matrix[:, :0])[1]


def pseudo_inverse(matrix: Scalars) -> Scalars:
    """NaN unless it clearly has full rank."""
    if matrix.shape[0] < matrix.shape[1]:
        return pseudo_inverse(matrix.T).T
    square = matrix if matrix.shape[0] == matrix.shape[1] else matrix.T @ matrix
    found = inverse(square)
    is_singular = (largest([*abs(square).flat]) * largest([*abs(found).flat])).above(_WORST_CONDITION)
    return each(is_singular.choose, math.nan, found if square is matrix else found @ matrix.T)


def exponential(matrix: Scalars) -> Scalars:
    """By scaling and squaring. It works on e^A − I, which keeps its digits. NaN if A is too large for that."""
    small = found = matrix / 2**_SQUARINGS
    for order in range(_ORDER, 1, -1):
        found = each(Scalar.pinned, small + small @ found / order)
    for _ in range(_SQUARINGS):
        found = each(Scalar.pinned, 2 * found + found @ found)
    return each(largest([*abs(small).sum(1)]).above(0.5).choose, math.nan, found + identity(matrix))


def cholesky(matrix: Scalars) -> Scalars:
    """The lower factor, from the lower triangle."""
    factor = 0 * identity(matrix)
    for k in range(len(matrix)):
        column = matrix[k:, k] - (factor[k:, :k] @ factor[k, :k] if k else 0)
        factor[k, k] = column[0].apply("sqrt")
        factor[k + 1 :, k] = column[1:] / factor[k, k]
    return factor


def triangular_solved(matrix: Scalars, right: Scalars, is_upper: bool, has_unit_diagonal: bool = False) -> Scalars:
    if is_upper:
        return triangular_solved(matrix[::-1, ::-1], right[::-1], False, has_unit_diagonal)[::-1]
    found = right.copy()
    for k in range(len(matrix)):
        found[k] = (right[k] - (matrix[k, :k] @ found[:k] if k else 0)) / (1 if has_unit_diagonal else matrix[k, k])
    return found


def cholesky_solved(right: Scalars, factor: Scalars, is_upper: bool) -> Scalars:
    lower = factor.T if is_upper else factor
    return triangular_solved(lower.T, triangular_solved(lower, right, False), True)
