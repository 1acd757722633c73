"""A list of ONNX nodes under construction, and what onnxruntime charges for them."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike, NDArray

# Costs in units of one small node. They need only be roughly right.
MULTIPLY_ADD = 1 / 7000  # dearer than in a single step, for the sake of batches
UNCACHED_MULTIPLY_ADD = 1 / 600  # in a graph whose constants outgrow the processor's cache
GATHERED_VALUE = 1 / 80
CONCAT = 1.6  # and Split
CONCAT_PART = 0.15
_MANY_PRODUCTS = 500
MATRIX = "matrix_"  # begins the name of an operation on whole matrices
NARROWEST = 16  # a product with fewer columns takes as long


class Nodes:
    def __init__(self, dtype: DTypeLike, products: int = 0, is_compact: bool = False) -> None:
        """`products` is how many of scalars the graph has. The more, the less its constants find room in the cache."""
        self.dtype, self.is_large = np.dtype(dtype), is_compact or products > _MANY_PRODUCTS
        crowding = max(1, products * self.dtype.itemsize / 4 / _MANY_PRODUCTS) ** 2
        self.multiply_add = UNCACHED_MULTIPLY_ADD if is_compact else min(MULTIPLY_ADD * crowding, UNCACHED_MULTIPLY_ADD)
        self.nodes: list[onnx.NodeProto] = []
        self._names: dict[Hashable, str] = {}
        self._constants: dict[str, NDArray[Any]] = {}

    def add(self, operator: str, *inputs: str, prefix: str = "", **attributes: Any) -> str:
        """Append a node, and give the name of its result."""
        name = f"{prefix}{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def split(self, tensor: str, widths: list[int]) -> list[str]:
        names = [f"split_{len(self.nodes)}_{part}" for part in range(len(widths))]
        self.nodes.append(onnx.helper.make_node("Split", [tensor, self.integers(widths)], names, axis=1))
        return names

    def cost(self) -> float:
        shapes = {name: array.shape for name, array in self._constants.items()}

        def extra(node: onnx.NodeProto) -> float:
            if node.op_type == "Gemm":
                rows, columns = shapes[node.input[1]]
                return float(self.multiply_add * rows * max(columns, NARROWEST))
            if node.op_type == "Gather":
                return GATHERED_VALUE * math.prod(shapes[node.input[1]])
            is_copy = node.op_type in ("Concat", "Split")
            return (CONCAT - 1 + CONCAT_PART * max(len(node.input), len(node.output))) * is_copy

        return sum(1 + extra(node) for node in self.nodes)

    def numbers(self, values: ArrayLike) -> str:
        return self._constant(np.asarray(values, self.dtype))

    def integers(self, values: ArrayLike) -> str:
        return self._constant(np.asarray(values, np.int64))

    def indices(self, values: ArrayLike) -> str:
        """For a Gather."""
        return self._constant(np.asarray(values, np.int32))

    def _constant(self, array: NDArray[Any]) -> str:
        name = self._names.setdefault((array.dtype, array.shape, array.tobytes()), f"constant_{len(self._names)}")
        self._constants[name] = array
        return name

    def is_constant(self, tensor: str) -> bool:
        return tensor in self._constants

    def value(self, constant: str) -> NDArray[Any]:
        return self._constants[constant]

    def initializers(self) -> list[onnx.TensorProto]:
        used = {name for node in self.nodes for name in node.input}
        return [onnx.numpy_helper.from_array(array, name) for name, array in self._constants.items() if name in used]

    def rename(self, tensor: str, name: str) -> None:
        for node in self.nodes:
            node.input[:] = [name if given == tensor else given for given in node.input]
            node.output[:] = [name if given == tensor else given for given in node.output]
