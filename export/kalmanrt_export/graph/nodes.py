"""A list of ONNX nodes under construction, and what onnxruntime charges for them."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike

# Costs in units of one small node. They need only be roughly right.
MULTIPLY_ADD = 1 / 7000  # dearer than in a single step, for the sake of batches
GATHERED_VALUE = 1 / 80
CONCAT = 1.6  # and Split
CONCAT_PART = 0.15
NARROWEST = 16  # a product with fewer columns takes as long


class Nodes:
    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[onnx.TensorProto] = []
        self._constants: dict[Hashable, str] = {}

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """Append a node, and give the name of its result."""
        name = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def split(self, tensor: str, widths: list[int]) -> list[str]:
        names = [f"split_{len(self.nodes)}_{part}" for part in range(len(widths))]
        self.nodes.append(onnx.helper.make_node("Split", [tensor, self.integers(widths)], names, axis=1))
        return names

    def cost(self) -> float:
        shapes = {tensor.name: tensor.dims for tensor in self.initializers}

        def extra(node: onnx.NodeProto) -> float:
            if node.op_type == "Gemm":
                rows, columns = shapes[node.input[1]]
                return float(MULTIPLY_ADD * rows * max(columns, NARROWEST))
            if node.op_type == "Gather":
                return GATHERED_VALUE * math.prod(shapes[node.input[1]])
            is_copy = node.op_type in ("Concat", "Split")
            return (CONCAT - 1 + CONCAT_PART * max(len(node.input), len(node.output))) * is_copy

        return sum(1 + extra(node) for node in self.nodes)

    def numbers(self, values: ArrayLike) -> str:
        return self._constant(np.asarray(values, self.dtype))

    def integers(self, values: ArrayLike) -> str:
        return self._constant(np.asarray(values, np.int64))

    def _constant(self, array: np.ndarray[Any, Any]) -> str:
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._constants:
            self._constants[key] = f"constant_{len(self._constants)}"
            self.initializers.append(onnx.numpy_helper.from_array(array, self._constants[key]))
        return self._constants[key]

    def rename(self, tensor: str, name: str) -> None:
        for node in self.nodes:
            node.input[:] = [name if given == tensor else given for given in node.input]
            node.output[:] = [name if given == tensor else given for given in node.output]
