"""A list of ONNX nodes under construction, and what onnxruntime charges for them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike

# Costs in units of one small node. They need only be roughly right.
MULTIPLY_ADD = 1 / 12_000
GATHERED_VALUE = 1 / 80
CONCAT = 1.6
CONCAT_PART = 0.15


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
