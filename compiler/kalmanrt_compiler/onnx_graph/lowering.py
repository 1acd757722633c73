"""A traced graph as a circuit, in which everything linear is folded into weighted sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.graph import Graph
from kalmanrt_compiler.onnx_graph.scalars import Circuit, Source, Sum, constant, weighted

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "stop": (1,)}


def lowered(graph: Graph, weights: NDArray[Any], outputs: Sequence[int], circuit: Circuit) -> dict[int, Sum]:
    """The sum for each input, and for each node that `outputs` need."""
    sums = {index: circuit.input() for index, node in enumerate(graph.nodes) if node.kind == "input"}
    layers: dict[int, list[Sum]] = {}
    matrices: dict[int, Source] = {}
    for index in graph.needed(outputs):
        kind, operands, detail = graph.nodes[index]
        if index in sums:
            continue
        if kind == "matrix" and detail.operator == "pack":
            matrices[index] = circuit.pack(detail, [sums[operand] for operand in operands])
        elif kind == "matrix":
            matrices[index] = circuit.operate(detail, [matrices[operand] for operand in operands])
        elif kind == "part" and operands[0] in matrices:
            sums[index] = circuit.entry(matrices[operands[0]], index - operands[0] - 1)
        elif kind == "part":
            sums[index] = layers[operands[0]][detail]
        elif kind == "dense":
            indices = (
                detail.first
                + detail.along * np.arange(len(operands))[:, None]
                + detail.across * np.arange(detail.outputs)
            )
            layers[index] = circuit.transform([sums[operand] for operand in operands], weights[indices])
            if detail.bias is not None:
                layers[index] = [
                    weighted([(1, y)], b) for y, b in zip(layers[index], weights[detail.bias :].tolist(), strict=False)
                ]
        elif not operands:
            sums[index] = constant(detail if kind == "constant" else float(weights[detail]))
        else:
            sums[index] = _applied(circuit, kind, [sums[operand] for operand in operands])
    return sums


def _applied(circuit: Circuit, kind: str, operands: list[Sum]) -> Sum:
    if kind in _SIGNS:
        return operands[0] if kind == "stop" else weighted(zip(_SIGNS[kind], operands, strict=True))
    if method := {"mul": circuit.multiply, "div": circuit.divide, "atan2": circuit.atan2, "pin": circuit.pin}.get(kind):
        return method(*operands)  # type: ignore[operator, no-any-return]
    if kind == "where" and not operands[0].terms:
        return operands[1 if operands[0].offset else 2]
    return circuit.apply(kind if kind in ("absent", "present", "hide") else kind.capitalize(), *operands)
