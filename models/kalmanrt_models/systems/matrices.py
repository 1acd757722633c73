"""The matrices of a system file, and the checks on those that are covariances."""

import numpy as np
import sympy
from sympy import Expr

from kalmanrt_models.systems import scalars
from kalmanrt_models.systems.schema import Matrix
from kalmanrt_models.systems.scope import Scope

_ROUNDED = 0.005  # what copying to three digits can do to a correlation
LEAST_VARIANCE = 1e-20


def matrix_of(scope: Scope, key: str, rows: Matrix, size: int, what: str = "states") -> sympy.Matrix:
    if len(rows) != size or any(len(row) != size for row in rows):
        raise scope.error(key, f"should be {size} rows of {size} entries, as there are {size} {what}.")
    return sympy.Matrix(size, size, lambda i, j: scope.scalar(f"{key}, row {i + 1}, entry {j + 1}", rows[i][j]))


def checked_covariance(scope: Scope, key: str, matrix: sympy.Matrix, may_be_singular: bool = True) -> sympy.Matrix:
    """If rounding has left it slightly indefinite, its correlations shrink by as much."""
    inputs = [*scope.variables, *scope.controls, *scope.averages]
    # Where it depends on the state or the controls, one arbitrary point has to stand for all.
    point = {symbol: 0.7 + 0.01 * index for index, symbol in enumerate(inputs)}
    point |= {scope.dt: scope.file.dt, **scope.learnable, **scope.no_networks}
    values = np.array([scalars.evaluate(entry, point) for entry in matrix]).reshape(matrix.shape)
    if not np.isfinite(values).all():
        if matrix.free_symbols & {*inputs}:
            return matrix
        raise scope.error(key, "an entry is not finite.")
    if not np.allclose(values, values.T, rtol=1e-6, atol=0):
        raise scope.error(key, "the matrix must be symmetric.")
    scale = np.sqrt(np.abs(np.diag(values))) + 1e-150
    least = np.linalg.eigvalsh(values / scale / scale[:, None]).min()
    if least < -_ROUNDED * min(len(values), 8) or (not may_be_singular and np.diag(values).min() <= 0):
        raise scope.error(key, f"the matrix must be positive {'semi-' * may_be_singular}definite.")
    factor = 1 / (1 - least) if least < -1e-6 else 1
    return sympy.Matrix(*matrix.shape, lambda i, j: matrix[i, j] * (1 if i == j else factor))


def deviation_of(variance: Expr) -> Expr:
    return scalars.call("sqrt", scalars.call("max", variance, sympy.Float(LEAST_VARIANCE)))


def correlations_of(covariance: sympy.Matrix) -> sympy.Matrix:
    """Finite whatever the entries are. One beyond 1 shows that they are wrong."""

    def entry(i: int, j: int) -> Expr:
        ratio = covariance[i, j] / deviation_of(covariance[i, i]) / deviation_of(covariance[j, j])
        return sympy.S.One if i == j else scalars.call("clip", ratio, sympy.Integer(-2), sympy.Integer(2))

    return sympy.Matrix(*covariance.shape, entry)
