"""Moving layers' biases into their matrices, by giving their inputs a column of ones.

onnxruntime writes a bias into every row of a batch's result and then reads it back, which is slow for a wide layer.
A Gemm with no bias can also take over the Add that follows it.
"""

from collections import defaultdict

import numpy as np
import onnx

from kalmanrt_compiler.onnx_graph.nodes import Nodes

_WORTH_A_PRODUCT = 256  # the columns of bias that pay for cutting a layer's input out with a Gemm


def fold_biases(nodes: Nodes) -> None:
    makers = {name: node for node in nodes.nodes for name in node.output}
    readers: defaultdict[str, list[onnx.NodeProto]] = defaultdict(list)
    for node in nodes.nodes:
        for name in node.input:
            readers[name].append(node)

    def only_feeds_products(tensor: str) -> bool:
        return all(node.op_type == "Gemm" and tensor not in node.input[1:] for node in readers[tensor])

    def bias_columns(tensor: str) -> int:
        return sum(len(nodes.value(node.input[2])) for node in readers[tensor] if _has_bias(nodes, node))

    for node in list(nodes.nodes):
        if not all(map(only_feeds_products, node.output)):
            continue
        if node.op_type == "Split" and min(map(bias_columns, node.output)) >= _WORTH_A_PRODUCT:
            _cut_with_ones(nodes, node)
        elif node.op_type == "Relu" and (source := makers.get(node.input[0])) and len(readers[node.input[0]]) == 1:
            sums = [layer for layer in readers[node.output[0]] if _has_bias(nodes, layer)]
            if not _has_bias(nodes, source) or not any(_sole_add(readers[layer.output[0]]) for layer in sums):
                continue
            source.input[1] = nodes.numbers(np.pad(nodes.value(source.input[1]), ((0, 0), (0, 1))))
            source.input[2] = nodes.numbers(np.append(nodes.value(source.input[2]), 1))
        else:
            continue
        for layer in (layer for tensor in node.output for layer in readers[tensor]):
            _take_ones(nodes, layer, readers[layer.output[0]])


def _has_bias(nodes: Nodes, node: onnx.NodeProto) -> bool:
    return node.op_type == "Gemm" and len(node.input) == 3 and nodes.is_constant(node.input[2])


def _sole_add(readers: list[onnx.NodeProto]) -> onnx.NodeProto | None:
    return readers[0] if len(readers) == 1 and readers[0].op_type == "Add" else None


def _cut_with_ones(nodes: Nodes, split: onnx.NodeProto) -> None:
    widths, index = nodes.value(split.input[1]), nodes.nodes.index(split)
    selections = np.split(np.eye(widths.sum()), np.cumsum(widths)[:-1], axis=1)
    nodes.nodes[index : index + 1] = [
        onnx.helper.make_node(
            "Gemm",
            [split.input[0], nodes.numbers(np.pad(chosen, ((0, 0), (0, 1)))), nodes.numbers(np.eye(width + 1)[-1])],
            [name],
        )
        for name, width, chosen in zip(split.output, widths, selections, strict=True)
    ]


def _take_ones(nodes: Nodes, layer: onnx.NodeProto, readers: list[onnx.NodeProto]) -> None:
    """`layer`'s input has gained a last column of ones."""
    matrix, has_bias = nodes.value(layer.input[1]), _has_bias(nodes, layer)
    bias = nodes.value(layer.input.pop()) if has_bias else np.zeros(matrix.shape[1])
    layer.input[1] = nodes.numbers(np.vstack([matrix, bias]))
    if has_bias and (add := _sole_add(readers)):
        add.input[:] = [*layer.input, *(name for name in add.input if name != layer.output[0])]
        add.op_type = "Gemm"
        nodes.nodes.remove(layer)
