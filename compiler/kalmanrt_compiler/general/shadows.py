"""A node for each number in the memory of a tensor. Views and writes in place then need no rules of their own."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt_compiler.graph import Graph

Nodes = NDArray[np.int64]


class Shadows:
    """A tensor whose memory has no shadow is a constant."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._of_memory: dict[int, tuple[Any, Nodes]] = {}  # with the memory, so that no other takes its place

    def has(self, tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and tensor.untyped_storage()._cdata in self._of_memory

    def is_live(self, tensor: Tensor) -> bool:
        """Whether any of it depends on the inputs."""
        return self.has(tensor) and any(node not in self._graph.constants for node in self._view(tensor).flat)

    def read(self, tensor: Tensor) -> Nodes:
        return self._view(tensor).copy() if self.has(tensor) else self.constants(tensor)

    def write(self, tensor: Tensor, nodes: Nodes) -> None:
        if not self.has(tensor):
            memory = tensor.untyped_storage()
            whole = tensor.new_empty(0).set_(memory)
            is_covered = whole.numel() == tensor.numel() and tensor.is_contiguous()
            shadow = np.zeros(whole.numel(), np.int64) if is_covered else self.constants(whole)
            self._of_memory[memory._cdata] = memory, shadow
        self._view(tensor)[...] = nodes.reshape(tuple(tensor.shape))

    def constants(self, tensor: Tensor) -> Nodes:
        values, places = np.unique(numbers(tensor), return_inverse=True)
        return np.array([*map(self._graph.constant, values.tolist())], np.int64)[places.ravel()].reshape(tensor.shape)

    def _view(self, tensor: Tensor) -> Nodes:
        shadow = self._of_memory[tensor.untyped_storage()._cdata][1]
        if not tensor.numel():
            return np.zeros(tensor.shape, np.int64)
        strides = [shadow.itemsize * stride for stride in tensor.stride()]
        return np.ndarray(
            tuple(tensor.shape), np.int64, shadow, shadow.itemsize * int(tensor.storage_offset()), strides
        )


def numbers(tensor: Tensor) -> NDArray[np.float64]:
    """A copy."""
    if tensor._is_zerotensor():
        return np.zeros(tensor.shape)
    return np.asarray(tensor.detach().to_dense().to("cpu", torch.float64, copy=True).numpy())
