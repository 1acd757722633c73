"""How a layer's weights are stored, and the call that applies them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.c.statements import NAME, Layer, Statement, Statements

Storage = Literal["float32", "float16", "int8"]  # the first is the model's own precision, which may be float64
_FEW_OUTPUTS = 8
_HALF_TOP = 2.0**14  # what each output's largest weight is scaled to, so that none is too small for a float16


class Stored(NamedTuple):
    layer: Layer
    weights: NDArray[np.floating]  # as the C will have them


def network_layers(statements: Sequence[Statement], result: str) -> set[str]:
    """Those that read an activation, or whose every use passes through one. Any other is the system's own matrix.

    A network's Jacobian uses the same weights again, and so stores them alike.
    """

    def is_activation(statement: Statement) -> bool:
        return (
            statement.layer.relu
            if statement.layer
            else statement.steps[:1] != [] and statement.steps[0].startswith("squash(")
        )

    raw, by_name = {result}, {statement.name: statement for statement in statements}
    for statement in reversed(statements):
        raw.update(statement.operands if statement.name in raw and not is_activation(statement) else ())
    found = {
        statement.name: statement.layer.weights.tobytes()
        for statement in statements
        if statement.layer
        and (
            statement.layer.relu
            or statement.name not in raw
            or any(is_activation(by_name[name]) for name in NAME.findall(statement.layer.inputs))
        )
    }
    return {each.name for each in statements if each.layer and each.layer.weights.tobytes() in found.values()}


def write_layer(code: Statements, statement: Statement, storage: Storage) -> Stored:
    """Give `statement` its call. Each output has a scale of its own, which brings its weights into the type's range."""
    layer = statement.layer
    assert layer is not None
    (inputs, outputs), weights = layer.weights.shape, layer.weights
    if storage == "float32":
        # Either way the inner loop runs along memory and needs no regrouping of sums, so it vectorises.
        kernel, matrix = ("few_outputs", weights.T) if outputs < _FEW_OUTPUTS else ("many_outputs", weights)
        tables = code.weights(matrix)
    else:
        scales = (np.abs(weights).max(axis=0) / (127 if storage == "int8" else _HALF_TOP)).astype(weights.dtype)
        scaled = (weights / np.where(scales > 0, scales, 1)).T
        if storage == "int8":
            numbers = np.round(scaled).astype(np.int8)
            table = code.table("int8_t", 1, [*map(str, numbers.ravel().tolist())])
        else:
            numbers = np.where(np.abs(scaled) < 2.0**-14, 0, scaled).astype(np.float16)  # the C reads no subnormal ones
            table = code.table("uint16_t", 2, [f"{bits}u" for bits in numbers.ravel().view(np.uint16).tolist()])
        kernel, tables, weights = f"{storage}_layer", f"{table}, {code.weights(scales)}", numbers.T * scales
    name = statement.name
    call = f"{kernel}({name}, {layer.inputs}, {tables}, {layer.start}, {inputs}, {outputs});"
    statement.steps = [call + f"\nrelu({name}, {outputs});" * layer.relu]
    del statement.operands
    return Stored(layer, weights)
