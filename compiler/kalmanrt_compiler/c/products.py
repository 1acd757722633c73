"""A Gemm in C. Its dense blocks become loops over weights, and the rest becomes short sums or nothing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.c.statements import Product, Statements, Value

_DENSE_ROWS, _DENSE_WEIGHTS = 4, 64  # anything smaller is written out
_TERMS_PER_STATEMENT = 16
_FEW_OUTPUTS = 8


def product(
    code: Statements, inputs: Sequence[Value], matrix: NDArray[np.floating], added: Sequence[Value], relu: bool
) -> list[Value | None]:
    """`inputs` · `matrix` + `added` for the columns of dense blocks, through a ReLU if asked; None for the rest."""
    results: list[Value | None] = [None] * matrix.shape[1]
    for rows, columns in _dense_blocks(matrix):
        block = matrix[np.ix_(rows, columns)]
        first = [added[column] for column in columns]
        is_constant = all(isinstance(value, float) for value in first)
        start = code.weights(np.array(first)) if is_constant else code.pointer(first)
        # Either way the inner loop runs along memory and needs no regrouping of sums, so it vectorises.
        kernel, weights = ("few_outputs", block.T) if len(columns) < _FEW_OUTPUTS else ("many_outputs", block)
        given = code.pointer([inputs[row] for row in rows])
        layer = Product(given, code.weights(weights), start, len(rows), len(columns), relu)
        filling = f"{kernel}(@, {', '.join(map(str, layer[:5]))});" + f"\nrelu(@, {len(columns)});" * relu
        for column, value in zip(columns, code.array(len(columns), filling, block.size, layer), strict=True):
            results[column] = value
    return results


def _dense_blocks(matrix: NDArray[np.floating]) -> list[tuple[list[int], list[int]]]:
    """(rows, columns) of blocks that hold few zeros, and all of their columns' weights."""
    blocks: list[tuple[NDArray[np.bool_], list[int]]] = []
    used = matrix != 0
    counts = used.sum(axis=0)
    is_weighted = (used & (np.abs(matrix) != 1)).sum(axis=0) >= _DENSE_ROWS
    for column in sorted(np.flatnonzero(is_weighted).tolist(), key=lambda column: -counts[column]):
        for rows, columns in blocks:
            if (rows | used[:, column]).sum() <= 1.5 * counts[column]:
                rows |= used[:, column]
                columns.append(column)
                break
        else:
            blocks.append((used[:, column].copy(), [column]))
    return [
        (np.flatnonzero(rows).tolist(), sorted(columns))
        for rows, columns in blocks
        if rows.sum() * len(columns) >= _DENSE_WEIGHTS
    ]


def weighted_sum(code: Statements, terms: Sequence[tuple[float, Value]]) -> Value:
    offset = sum((weight * value for weight, value in terms if isinstance(value, float)), 0.0)
    parts: list[tuple[float, Value]] = [
        (weight, value) for weight, value in terms if weight and not isinstance(value, float)
    ]
    if not parts:
        return offset
    if offset:
        parts.append((1, offset))
    while len(parts) > 1 or parts[0][0] != 1:
        now, rest = parts[:_TERMS_PER_STATEMENT], parts[_TERMS_PER_STATEMENT:]
        text = " ".join(_signed(code, weight, value) for weight, value in now).removeprefix("+ ")
        products = sum(abs(weight) != 1 for weight, _ in now)
        parts = [(1, code.scalar(text, len(now) - 1 + products, max(len(now) - 1, products))), *rest]
    return parts[0][1]


def _signed(code: Statements, weight: float, value: Value) -> str:
    factor = "" if abs(weight) == 1 else f"{code.spelt(abs(weight))} * "
    return f"{'-' if weight < 0 else '+'} {factor}{code.spelt(value)}"
