"""A Gemm in C. Its dense blocks become loops over weights, and the rest becomes short sums or nothing."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.c.statements import Layer, Statement, Statements, Value

_DENSE_ROWS, _DENSE_WEIGHTS = 4, 64  # anything smaller is written out
_TERMS_PER_STATEMENT = 16


def product(
    code: Statements,
    inputs: Sequence[Value],
    matrix: NDArray[np.floating],
    added: Sequence[Value],
    relu: bool,
    origin: str,
) -> list[Value | None]:
    """`inputs` · `matrix` + `added` for the columns of dense blocks, through a ReLU if asked; None for the rest."""
    results: list[Value | None] = [None] * matrix.shape[1]
    for rows, columns in _dense_blocks(matrix):
        block = matrix[np.ix_(rows, columns)]
        first = [added[column] for column in columns]
        is_constant = all(isinstance(value, float) for value in first)
        start = code.weights(np.array(first)) if is_constant else code.pointer(first)
        layer = Layer(code.pointer([inputs[row] for row in rows]), block, start, relu, origin, (rows, columns))
        # Its call is written once it is known how the weights are stored. Until then the step only names its operands.
        statement = Statement("t", [f"{layer.inputs} {start}"], len(columns), 4, block.size, layer=layer)
        for column, value in zip(columns, code.array(statement), strict=True):
            results[column] = value
    return results


def _dense_blocks(matrix: NDArray[np.floating]) -> list[tuple[list[int], list[int]]]:
    """(rows, columns) of blocks that hold few zeros, and all of their columns' weights."""
    blocks: list[tuple[NDArray[np.bool_], list[int]]] = []
    used = matrix != 0
    counts = used.sum(axis=0)
    is_weighted = (used & (np.abs(np.frexp(matrix)[0]) != 0.5)).sum(axis=0) >= _DENSE_ROWS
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
    sizes = Counter(abs(weight) for weight, _ in parts)
    for size in (size for size, count in sizes.items() if size != 1 and count > 1):  # one product serves them all
        alike = [(weight, value) for weight, value in parts if abs(weight) == size]
        shared = weighted_sum(code, [(weight / alike[0][0], value) for weight, value in alike])
        parts = [*(part for part in parts if abs(part[0]) != size), (alike[0][0], shared)]
    if offset:
        parts.append((1, offset))
    while len(parts) > 1 or parts[0][0] != 1:
        now, rest = parts[:_TERMS_PER_STATEMENT], parts[_TERMS_PER_STATEMENT:]
        text = " ".join(_signed(code, weight, value) for weight, value in now).removeprefix("+ ")
        products = sum(abs(weight) != 1 for weight, _ in now)
        parts = [(1, code.scalar(text, len(now) - 1 + products, max(len(now) - 1, products))), *rest]
    return parts[0][1]


def _signed(code: Statements, weight: float, value: Value) -> str:
    term = code.spelt(value) if abs(weight) == 1 else f"({code.spelt(abs(weight))} * {code.spelt(value)})"
    return f"{'-' if weight < 0 else '+'} {term}"
