"""Matrices that a graph keeps whole, so that their work is not spelt out scalar by scalar.

A matrix is a node, and its entries are the `part` nodes that follow it, so scalar work can read them like
any other values. A `pack` makes one of scalars. What an operation makes of a whole matrix is whole too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.graph import Graph, Node

Entries = NDArray[np.int64]  # rows × columns of nodes
ELEMENTWISE = {"add": "Add", "sub": "Sub", "mul": "Mul", "div": "Div"}


class Matrix(NamedTuple):
    """The detail of a `matrix` node.

    The operator is ONNX's; or `pack`; or `kept`, its first operand, which equals its third where the second is 0.
    """

    operator: str
    rows: int
    columns: int


class Matrices:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def _made(self, operator: str, shape: Sequence[int], *operands: int) -> int:
        nodes = self._graph.nodes
        if (matrix := self._graph.node("matrix", operands, Matrix(operator, *shape))) == len(nodes) - 1:
            nodes += [Node("part", (matrix,))] * (shape[0] * shape[1])
        return matrix

    def entries(self, matrix: int) -> Entries:
        _, rows, columns = self._graph.nodes[matrix].detail
        return matrix + 1 + np.arange(rows * columns).reshape(rows, columns)

    def found(self, entries: Entries) -> int | None:
        """The matrix that has just these entries, or whose transpose has."""
        first = self._graph.nodes[entries[0, 0]] if entries.size and entries.min() >= 0 else None
        if not first or first.kind != "part" or (node := self._graph.nodes[first.operands[0]]).kind != "matrix":
            return None
        if node.detail.rows * node.detail.columns != entries.size:
            return None
        matrix: int = first.operands[0]
        given = self.entries(matrix)
        if np.array_equal(given, entries):
            return matrix
        if not np.array_equal(given.T, entries):
            return None
        return (
            node.operands[0] if node.detail.operator == "Transpose" else self._made("Transpose", entries.shape, matrix)
        )

    def of(self, entries: Entries) -> int:
        found = self.found(entries)
        return self._made("pack", entries.shape, *entries.ravel().tolist()) if found is None else found

    def product(self, left: Entries, right: Entries) -> Entries | None:
        """None if neither is whole."""
        if self.found(left) is None and self.found(right) is None:
            return None
        if not (left.any() and right.any()):
            return np.zeros((len(left), right.shape[1]), np.int64)
        return self.entries(self._made("MatMul", (len(left), right.shape[1]), self.of(left), self.of(right)))

    def elementwise(self, name: str, left: Entries, right: Entries) -> Entries | None:
        """None if neither is whole, or if scalars would do less work."""
        if self.found(left) is None and self.found(right) is None:
            return None
        shape, neutral = np.broadcast_shapes(left.shape, right.shape), int(name in ("mul", "div"))
        if (name in ("mul", "div") and not left.any()) or (name == "mul" and not right.any()):
            return np.zeros(shape, np.int64)
        for this, other in [(left, right), (right, left)][: 1 + (name in ("add", "mul"))]:
            if (other == neutral).all() and this.shape == shape:
                return this
            if name == "mul" and other.shape == shape and 2 * np.count_nonzero(other) < other.size:
                return None
        if name == "mul" and {left.shape, right.shape} == {(shape[0], 1), (1, shape[1])} and min(shape) > 1:
            return self.product(*((left, right) if left.shape[1] == 1 else (right, left)))  # quicker than broadcasting
        return self.entries(self._made(ELEMENTWISE[name], shape, self.of(left), self.of(right)))

    def kept(self, flag: Entries, pairs: Sequence[tuple[Entries, Entries]]) -> list[Entries]:
        """Each pair's second, which equals its first where `flag` is 0. They are made together or not at all."""
        befores, afters = ([self.of(pair[side]) for pair in pairs] for side in (0, 1))
        return [
            self.entries(self._made("kept", pair[1].shape, after, self.of(flag), before, *afters, *befores))
            for pair, before, after in zip(pairs, befores, afters, strict=True)
        ]
