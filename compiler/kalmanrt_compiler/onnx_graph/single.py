"""A graph rewritten for a batch of one.

Its matrices then need no batch axis, and a Gemm can take over the transposes before a product and the sum after it.
"""

from collections import Counter

import numpy as np
import onnx
from onnx.helper import make_node

from kalmanrt_compiler.onnx_graph.nodes import MATRIX

_FLAT = "flat"  # the constant shape of a row without its batch axis


def for_one_track(model: onnx.ModelProto) -> onnx.ModelProto:
    """`model` is one of `to_onnx`. The result has the same tensors, and takes only one row of each."""
    single = onnx.ModelProto()
    single.CopyFrom(model)
    graph = single.graph
    for tensor in (*graph.input, *graph.output):
        tensor.type.tensor_type.shape.dim[0].dim_value = 1
    inferred = onnx.shape_inference.infer_shapes(single, strict_mode=True).graph.value_info
    shapes = {info.name: [side.dim_value for side in info.type.tensor_type.shape.dim] for info in inferred}
    nodes = _fused(_unbatched(list(graph.node), shapes), shapes)
    needed, kept = {tensor.name for tensor in graph.output}, []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(node.input)
            kept.append(node)
    constants = [*graph.initializer, onnx.numpy_helper.from_array(np.array([-1]), _FLAT)]
    graph = onnx.helper.make_graph(
        kept[::-1],
        graph.name,
        graph.input,
        graph.output,
        [constant for constant in constants if constant.name in needed],
    )
    single.graph.CopyFrom(graph)
    return single


def _unbatched(nodes: list[onnx.NodeProto], shapes: dict[str, list[int]]) -> list[onnx.NodeProto]:
    sparse_sums = {node.input[0] for node in nodes if node.op_type == "ReduceSum"}
    sparse_sums |= {node.input[0] for node in nodes if node.op_type == "Mul" and node.output[0] in sparse_sums}
    rewritten, rows, same = [], set[str](), dict[str, str]()
    for node in nodes:
        kind, inputs, name = node.op_type, [same.get(tensor, tensor) for tensor in node.input], node.output[0]
        is_matrix = len(shapes.get(name, ())) == 3 and name not in sparse_sums
        if kind == "Identity" and is_matrix:
            same[name] = inputs[0]
            continue
        if kind == "Gather" and is_matrix:
            if (row := f"{inputs[0]}_{_FLAT}") not in rows:
                rows.add(row)
                rewritten.append(make_node("Reshape", [inputs[0], _FLAT], [row]))
            node = make_node(kind, [row, inputs[1]], node.output, axis=0)
        elif kind == "Flatten" or (kind == "Split" and is_matrix):
            node = make_node(kind, inputs, node.output, axis=0)
        elif is_matrix:
            node = make_node(kind, inputs, node.output)
        rewritten.append(node)
    return rewritten


def _fused(nodes: list[onnx.NodeProto], shapes: dict[str, list[int]]) -> list[onnx.NodeProto]:
    """The nodes that this leaves unused stay in the list."""
    uses = Counter(name for node in nodes for name in node.input)
    transposed = {node.output[0]: node.input[0] for node in nodes if node.op_type == "Transpose"}
    products = {node.output[0]: node.input for node in nodes if _is_product(node, shapes)}

    def gemm(product: str, result: str, *added: str, **signs: float) -> onnx.NodeProto:
        left, right = (operand in transposed for operand in products[product])
        sides = [transposed.get(operand, operand) for operand in products[product]]
        return make_node("Gemm", [*sides, *added], [result], transA=left, transB=right, **signs)  # type: ignore[arg-type]

    def fused(node: onnx.NodeProto) -> onnx.NodeProto:
        result = node.output[0]
        for index, factor in ((1, "alpha"), (0, "beta")) * (node.op_type in ("Add", "Sub")):
            if (name := node.input[index]) in products and uses[name] == 1 and shapes[name] == shapes[result]:
                return gemm(name, result, node.input[1 - index], **{factor: -1.0 if node.op_type == "Sub" else 1.0})
        return gemm(result, result) if node.op_type == "MatMul" else node

    return list(map(fused, nodes))


def _is_product(node: onnx.NodeProto, shapes: dict[str, list[int]]) -> bool:
    """A column times a number is one too."""
    if node.op_type == "Mul" and node.output[0].startswith(MATRIX):
        return shapes[node.output[0]][-1] == 1 and shapes.get(node.input[1]) == [1, 1, 1]
    return node.op_type == "MatMul"
