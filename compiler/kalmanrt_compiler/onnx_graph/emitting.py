"""A traced function as an ONNX model."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import NDArray

from kalmanrt_compiler.graph import Trace
from kalmanrt_compiler.onnx_graph.biases import fold_biases
from kalmanrt_compiler.onnx_graph.doubles import DoubleCircuit
from kalmanrt_compiler.onnx_graph.grouping import group_atoms, share_sums
from kalmanrt_compiler.onnx_graph.lowering import lowered
from kalmanrt_compiler.onnx_graph.matrices import MatrixEmitter
from kalmanrt_compiler.onnx_graph.nodes import MULTIPLY_ADD, Nodes
from kalmanrt_compiler.onnx_graph.scalars import Circuit, Sum, constant
from kalmanrt_compiler.onnx_graph.uses import Uses
from kalmanrt_compiler.onnx_graph.vectors import Block, Vectors

_OPSET, _IR_VERSION = 17, 8
# How wide carried values may make a node, and how far an output is carried. Each is tried, and the cheapest kept.
_CARRYING = ((0, 0), (32, 1000), (96, 1000), (96, 6))
_UPDATE_NODES, _ROUTED = {"whole": 18, "scalars": 14}, 30  # and multiply-adds for each pair of entries
_MOST_TO_CARRY = 2500  # products of scalars: in a larger graph carrying gains little, and takes long to try


class _Tensor(NamedTuple):
    values: list[Sum]
    shape: tuple[int, ...]


def is_quicker_whole(side: int) -> bool:
    """Whether a rank-one update of a symmetric matrix costs less as matrix work than as scalars.

    As scalars it takes fewer nodes, but each of its four levels of products routes the whole triangle through a Gemm.
    """
    triangle = side * (side + 1) / 2
    return _UPDATE_NODES["whole"] < _UPDATE_NODES["scalars"] + _ROUTED * triangle**2 * MULTIPLY_ADD


def to_onnx(
    traced: Trace,
    weights: NDArray[Any],
    may_be_nan: Mapping[str, bool],
    outputs: Sequence[str],
    is_compact: bool = False,
) -> onnx.ModelProto:
    """The model has the precision of `weights`. `may_be_nan` names the inputs, and says which may hold NaN.

    With `is_compact` it spends a few more nodes on smaller constants.
    """
    dtype, wanted = weights.dtype, [value for result in traced.outputs for value in result.values]
    circuit = DoubleCircuit() if dtype == np.float64 else Circuit()
    sums = lowered(traced.graph, weights.astype(np.float64), wanted, circuit)
    values = share_sums(circuit, [sums[value] for value in wanted])
    groups = group_atoms(circuit, values)
    remaining = iter(values)
    inputs = [_Tensor([sums[value] for value in traced_values], shape) for traced_values, shape in traced.inputs]
    results = [_Tensor(list(islice(remaining, len(traced_values))), shape) for traced_values, shape in traced.outputs]
    blocks = [
        Block(name, tuple(atom for value in tensor.values for atom in value.terms), may_hold_nan)
        for (name, may_hold_nan), tensor in zip(may_be_nan.items(), inputs, strict=True)
    ]
    uses = Uses(circuit, groups, values)
    products = sum(circuit.atoms[group[0]].kind == "Mul" and len(group) for group in groups)
    products += (
        sum(matrix.rows * matrix.columns for matrix, _ in circuit.matrices.values() if matrix.operator == "pack") // 2
    )
    ways = _CARRYING[: 1 if is_compact or products > _MOST_TO_CARRY else None]
    emitters = [_Emitter(circuit, uses, Nodes(dtype, products, is_compact), blocks, *way) for way in ways]
    for emitter in emitters:
        for index, group in enumerate(groups):
            emitter.emit_group(index, group)
        emitter.emit_outputs(dict(zip(outputs, results, strict=True)))
    emitter = min(emitters, key=lambda emitter: emitter.nodes.cost())

    def declared(names: Sequence[str], tensors: list[_Tensor]) -> list[onnx.ValueInfoProto]:
        return [
            onnx.helper.make_tensor_value_info(name, emitter.element, ["batch", *tensor.shape])
            for name, tensor in zip(names, tensors, strict=True)
        ]

    nodes = emitter.nodes
    fold_biases(nodes)
    graph = onnx.helper.make_graph(
        nodes.nodes, "step", declared(list(may_be_nan), inputs), declared(outputs, results), nodes.initializers()
    )
    return onnx.helper.make_model(
        graph, opset_imports=[onnx.helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION, producer_name="kalmanrt"
    )


class _Emitter:
    def __init__(
        self, circuit: Circuit, uses: Uses, nodes: Nodes, inputs: list[Block], widest: int, farthest: int
    ) -> None:
        self._circuit, self._uses, self.nodes, self._widest, self._farthest = circuit, uses, nodes, widest, farthest
        self.vectors = Vectors(nodes)
        self._matrices = MatrixEmitter(circuit, nodes, self.vectors)
        self.element = onnx.helper.np_dtype_to_tensor_dtype(nodes.dtype)
        self._nan_tests: dict[str, str] = {}
        for block in inputs:
            widths = uses.stretches(block.atoms)
            if len(widths) > 1 and not block.may_hold_nan:
                self.vectors.hold_in_parts(block, widths)
            else:
                self.vectors.hold(block)

    def emit_group(self, index: int, group: list[int]) -> None:
        if self._matrices.emit(group):
            return
        parts, nodes = self._uses.parts(group), self.nodes
        lanes = {atom: self._circuit.atoms[atom].operands for part in parts for atom in part}
        kind = self._circuit.atoms[group[0]].kind
        if len(parts) == 1:
            lanes |= self._carried(index, kind, list(lanes.values()))
        operands = self.vectors.build(*zip(*lanes.values(), strict=True))
        if kind == "pin":
            name = operands[0]
        elif kind == "absent":
            name = nodes.add("Cast", self._nan_test(operands[0]), to=self.element)
        elif kind == "present":
            name = nodes.add("Where", self._nan_test(operands[0]), nodes.numbers(0), operands[0])
        elif kind in ("hide", "Where"):
            flags = nodes.add("Cast", operands[0], to=onnx.TensorProto.BOOL)
            name = nodes.add("Where", flags, operands[1], nodes.numbers(math.nan) if kind == "hide" else operands[2])
        elif kind == "Greater":
            name = nodes.add("Cast", nodes.add(kind, *operands), to=self.element)
        elif kind.startswith("rough "):
            narrow = nodes.add("Cast", operands[0], to=onnx.TensorProto.FLOAT)
            name = nodes.add("Cast", nodes.add(kind.removeprefix("rough "), narrow), to=self.element)
        else:
            name = nodes.add(kind, *operands)
        block = Block(name, tuple(lanes), may_hold_nan=kind == "hide")
        if len(parts) > 1 and not block.may_hold_nan:
            self.vectors.hold_in_parts(block, list(map(len, parts)))
        else:
            self.vectors.hold(block)

    def _carried(self, index: int, kind: str, lanes: list[tuple[Sum, ...]]) -> dict[int, tuple[Sum, ...]]:
        """Extra lanes that pass values on unchanged, as x × 1, so that later nodes find all in one tensor."""
        sides, one = list(zip(*lanes, strict=True)), constant(1)
        carried: dict[int, tuple[Sum, ...]] = {}
        for side in range({"Mul": 2, "Div": 1, "pin": 1}.get(kind, 0)):
            for atom in self.vectors.residents(sides[side]):
                if self._uses.is_worth_carrying(atom, index, self._farthest):
                    carried.setdefault(atom, tuple(Sum({atom: 1}) if k == side else one for k in range(len(sides))))
        return carried if len(lanes) + len(carried) <= self._widest else {}

    def _nan_test(self, tensor: str) -> str:
        if tensor not in self._nan_tests:
            self._nan_tests[tensor] = self.nodes.add("IsNaN", tensor)
        return self._nan_tests[tensor]

    def emit_outputs(self, outputs: dict[str, _Tensor]) -> None:
        """The last output is built, and the others are picked out of it where it holds them."""
        *others, last = outputs
        whole = self.vectors.build_in_pieces(outputs[last].values)
        positions = {value.key: index for index, value in enumerate(outputs[last].values)}
        tensors = {last: whole}
        for name in others:
            values, shape = outputs[name]
            if all(value.key in positions for value in values):
                source, columns = whole, [positions[value.key] for value in values]
            else:
                source, columns = self.vectors.locate(values)
            indices = self.nodes.integers(np.reshape(columns, shape))
            tensors[name] = self.nodes.add("Gather", source, indices, axis=1)
        for name, tensor in tensors.items():
            self.nodes.rename(tensor, name)
