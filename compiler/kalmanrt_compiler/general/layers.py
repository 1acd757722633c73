"""Products with constant matrices, as a graph's dense layers. A convolution or a pooling is one too."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt_compiler.general.shadows import Nodes, numbers
from kalmanrt_compiler.graph import Graph, Layer

MOST_ENTRIES = 2**24  # of the matrix that stands for a convolution


class Layers:
    """Equal matrices are one layer, so equal programs give equal nodes."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._size = graph, 0
        self._firsts: dict[bytes, int] = {}

    @property
    def weights(self) -> NDArray[np.float64]:
        return np.frombuffer(b"".join(self._firsts))

    def product(self, rows: Nodes, matrix: NDArray[np.float64]) -> Nodes:
        if (first := self._firsts.setdefault(matrix.tobytes(), self._size)) == self._size:
            self._size += matrix.size
        layer = Layer(first, matrix.shape[1], 1, matrix.shape[1])
        return np.array([self._graph.dense(row, layer) for row in rows.tolist()], np.int64)

    def affine(self, function: Callable[..., Tensor], operands: Sequence[Tensor], nodes: Sequence[Nodes]) -> Nodes:
        """`function` of `operands`, which has been promised to be affine in them. Its matrix is found by trying it."""
        sizes = [operand.numel() for operand in operands]

        def tried(values: Tensor) -> NDArray[np.float64]:
            parts = zip(values.split(sizes), operands, strict=True)
            return numbers(
                function(*(part.reshape(operand.shape).to(operand.dtype) for part, operand in parts))
            ).ravel()

        offsets, scale = tried(torch.zeros(sum(sizes))), 2.0**30  # so large, a value loses nothing beside the offset
        if sum(sizes) * len(offsets) > MOST_ENTRIES:
            raise NotImplementedError
        units = (scale * (torch.arange(sum(sizes)) == index) for index in range(sum(sizes)))
        matrix = np.array([(tried(unit) - offsets) / scale for unit in units])
        products = self.product(np.concatenate([part.ravel() for part in nodes])[None], matrix)[0].tolist()
        sums = zip(products, map(self._graph.constant, offsets.tolist()), strict=True)
        return np.array([self._graph.apply("add", *pair) for pair in sums], np.int64)
