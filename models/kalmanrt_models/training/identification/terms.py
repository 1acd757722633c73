"""Choosing the few polynomial terms that explain a residual, one at a time."""

from itertools import combinations_with_replacement

import numpy as np

from kalmanrt_models.rows import Array
from kalmanrt_models.systems.correction import HIGHEST_DEGREE, Term

_MOST_TERMS, _ROWS_A_TERM = 20, 50
_FOLDS = 4  # consecutive stretches, as neighbouring rows share their errors
_WORTHWHILE = 0.02  # of the variance: what the terms must explain in every fold, having been fitted on the others
_STEP = 0.005  # and what a longer list must gain over a shorter one
_PATIENCE = 3  # terms in a row that gain nothing
_MOST_CANDIDATES = 400


def monomials(inputs: Array, terms: list[Term]) -> Array:
    return np.column_stack([inputs[:, list(term)].prod(axis=1) for term in terms])


def choose_terms(inputs: Array, weights: Array, residual: Array, nuisance: Array) -> list[Term]:
    """Terms t with residual ≈ weights × Σ c t(inputs). What the columns of `nuisance` explain does not count."""
    if (most := min(_MOST_TERMS, len(residual) // _ROWS_A_TERM)) < 1 or not residual.any():
        return []
    varying = np.flatnonzero(np.ptp(inputs, axis=0) > 0).tolist()
    candidates = _Candidates(inputs, weights, nuisance)
    candidates.offer([term for degree in range(3) for term in combinations_with_replacement(varying, degree)])
    terms: list[Term] = []
    best = plain = _fold_errors(nuisance, residual)
    kept = 0
    while len(terms) < min(most, kept + _PATIENCE) and (term := candidates.take_best(residual)) is not None:
        terms.append(term)
        if len(term) < HIGHEST_DEGREE:
            candidates.offer([tuple(sorted((*term, index))) for index in varying])
        errors = _fold_errors(np.hstack([nuisance, monomials(inputs, terms) * weights[:, None]]), residual)
        if errors.sum() < (1 - _STEP) * best.sum():
            best, kept = errors, len(terms)
    return terms[:kept] if (best < (1 - _WORTHWHILE) * plain).all() else []


def _fold_errors(design: Array, residual: Array) -> Array:
    """The sum of squares in each fold, after a least-squares fit on the other folds."""
    design = design / (np.linalg.norm(design, axis=0) + 1e-300)
    folds = list(zip(np.array_split(design, _FOLDS), np.array_split(residual, _FOLDS), strict=True))
    gram, moment = design.T @ design, design.T @ residual
    return np.array(
        [np.sum((y - x @ np.linalg.pinv(gram - x.T @ x, 1e-12) @ (moment - x.T @ y)) ** 2) for x, y in folds]
    )


class _Candidates:
    """Terms as columns of length 1, less their share in the columns that were taken."""

    def __init__(self, inputs: Array, weights: Array, nuisance: Array) -> None:
        self._inputs, self._weights = inputs, weights
        self._taken = np.linalg.qr(nuisance[:, nuisance.any(axis=0)])[0]
        self._terms: list[Term] = []
        self._columns = np.empty((len(weights), 0))

    def offer(self, terms: list[Term]) -> None:
        if terms := [term for term in terms if term not in self._terms][:_MOST_CANDIDATES]:
            columns = monomials(self._inputs, terms) * self._weights[:, None]
            columns /= np.linalg.norm(columns, axis=0) + 1e-300
            self._columns = np.hstack([self._columns, columns - self._taken @ (self._taken.T @ columns)])
            self._terms += terms

    def take_best(self, residual: Array) -> Term | None:
        lengths = np.linalg.norm(self._columns, axis=0)
        gains = np.abs(residual @ self._columns) / np.maximum(lengths, 1e-300) * (lengths > 1e-4)
        if not gains.any():
            return None
        # Of terms that do about as well, the lowest degree strays the least beyond the logs.
        best = int(np.argmax(gains * 0.98 ** np.array([len(term) for term in self._terms])))
        direction = self._columns[:, best, None] / lengths[best]
        self._taken = np.hstack([self._taken, direction])
        self._columns -= direction @ (direction.T @ self._columns)
        return self._terms[best]
