"""A traced function as an ONNX model."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import islice

import numpy as np
import onnx
from torch import Tensor

from kalmanrt_export.graph.grouping import group_atoms, share_sums
from kalmanrt_export.graph.nodes import Nodes
from kalmanrt_export.graph.scalars import Circuit
from kalmanrt_export.graph.tracing import Traced, trace
from kalmanrt_export.graph.vectors import Block, Vectors

_OPSET, _IR_VERSION = 17, 8


def to_onnx(
    function: Callable[..., Sequence[Tensor]], examples: Mapping[str, Tensor], outputs: Sequence[str]
) -> onnx.ModelProto:
    """`function` must treat each row of a batch alone. An input may hold NaN where its example does."""
    circuit, inputs, results = trace(function, list(examples.values()))
    emitter = _Emitter(circuit, Nodes(next(iter(examples.values())).numpy().dtype))
    for (name, example), traced in zip(examples.items(), inputs, strict=True):
        atoms = tuple(atom for value in traced.values for atom in value.terms)
        emitter.vectors.hold(Block(name, atoms, may_hold_nan=bool(example.isnan().any())))
    values = share_sums(circuit, [value for result in results for value in result.values])
    for group in group_atoms(circuit, values):
        emitter.emit_group(group)
    remaining = iter(values)
    results = [Traced(list(islice(remaining, len(result.values))), result.shape) for result in results]
    emitter.emit_outputs(dict(zip(outputs, results, strict=True)))

    def declared(names: Sequence[str], tensors: list[Traced]) -> list[onnx.ValueInfoProto]:
        return [
            onnx.helper.make_tensor_value_info(name, emitter.element, ["batch", *tensor.shape])
            for name, tensor in zip(names, tensors, strict=True)
        ]

    nodes = emitter.nodes
    graph = onnx.helper.make_graph(
        nodes.nodes, "step", declared(list(examples), inputs), declared(outputs, results), nodes.initializers
    )
    return onnx.helper.make_model(
        graph, opset_imports=[onnx.helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION, producer_name="kalmanrt"
    )


class _Emitter:
    def __init__(self, circuit: Circuit, nodes: Nodes) -> None:
        self._circuit, self.nodes = circuit, nodes
        self.vectors = Vectors(nodes)
        self.element = onnx.helper.np_dtype_to_tensor_dtype(nodes.dtype)
        self._nan_tests: dict[str, str] = {}

    def emit_group(self, group: list[int]) -> None:
        atoms, nodes = [self._circuit.atoms[atom] for atom in group], self.nodes
        kind = atoms[0].kind
        operands = self.vectors.build(*zip(*(atom.operands for atom in atoms), strict=True))
        if kind == "settle":
            name = operands[0]
        elif kind == "absent":
            name = nodes.add("Cast", self._nan_test(operands[0]), to=self.element)
        elif kind == "present":
            name = nodes.add("Where", self._nan_test(operands[0]), nodes.numbers(0), operands[0])
        elif kind == "hide":
            flags = nodes.add("Cast", operands[0], to=onnx.TensorProto.BOOL)
            name = nodes.add("Where", flags, operands[1], nodes.numbers(math.nan))
        else:
            name = nodes.add(kind, *operands)
        self.vectors.hold(Block(name, tuple(group), may_hold_nan=kind == "hide"))

    def _nan_test(self, tensor: str) -> str:
        if tensor not in self._nan_tests:
            self._nan_tests[tensor] = self.nodes.add("IsNaN", tensor)
        return self._nan_tests[tensor]

    def emit_outputs(self, outputs: dict[str, Traced]) -> None:
        """The last output is built, and the others are picked out of it where it holds them."""
        *others, last = outputs
        whole = self.vectors.build_batched(outputs[last].values)
        places = {value.key: place for place, value in enumerate(outputs[last].values)}
        tensors = {last: whole}
        for name in others:
            values, shape = outputs[name]
            if all(value.key in places for value in values):
                source, columns = whole, [places[value.key] for value in values]
            else:
                source, columns = self.vectors.locate(values)
            indices = self.nodes.integers(np.reshape(columns, shape))
            tensors[name] = self.nodes.add("Gather", source, indices, axis=1)
        for name, tensor in tensors.items():
            self.nodes.rename(tensor, name)
