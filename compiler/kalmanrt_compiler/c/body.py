"""The C that computes an ONNX graph for one track."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import NamedTuple

import onnx

from kalmanrt_compiler.c.layout import laid_out
from kalmanrt_compiler.c.statements import Precision, Statement, Statements
from kalmanrt_compiler.c.translating import translate
from kalmanrt_compiler.c.weights import Storage, Stored, network_layers, write_layer

_TEMPLATES = Path(__file__).with_name("templates")


class Needs(NamedTuple):
    """What a step takes, as far as the source can tell."""

    table_bytes: int
    array_values: int  # in local arrays
    operations: int  # in the code
    multiply_adds: int  # with nothing skipped


class Body(NamedTuple):
    tables: str  # the constant arrays
    kernels: str  # the functions that the text calls, but for `copy` and `clear`
    text: str  # it fills the array `next`, which is none of its inputs
    statements: list[Statement]  # the last fills the result
    needs: Needs
    rounded: bytes | None  # the ONNX file with its weights as the C has them, if they differ


def body_of(
    content: bytes, inputs: dict[str, str], output: str, precision: Precision, storage: Storage = "float32"
) -> Body:
    """`inputs` names the C array of each of the graph's inputs. Raises `UnknownOperatorError`."""
    code, model = Statements(precision), onnx.load_from_string(content)
    result = code.packed(translate(model.graph, code, inputs)[output])
    statements = code.needed_by(result)
    learned = network_layers(statements, result) if storage != "float32" else set()
    stored = {
        statement.name: write_layer(code, statement, storage if statement.name in learned else "float32")
        for statement in statements
        if statement.layer
    }
    statements = code.needed_by(result)
    tables, local = ([statement for statement in statements if statement.name[0] == letter] for letter in "wt")
    text, array_values = laid_out(local, result, precision)
    files = {file.stem.removesuffix(f"_{precision.real}"): file for file in sorted(_TEMPLATES.glob("*.c"))}
    called = [file for name, file in files.items() if re.search(rf"\b{name}\(", text)]
    kernels = "".join(Template(file.read_text()).substitute(precision._asdict()) + "\n" for file in called)
    work = (sum(statement.operations for statement in local), sum(statement.multiply_adds for statement in local))
    needs = Needs(sum(code.table_bytes[table.name] for table in tables), array_values, *work)
    rounded = _with_weights(model, [stored[name] for name in sorted(learned)]) if learned else None
    return Body(
        "\n".join(table.steps[0] for table in tables), kernels, textwrap.indent(text, "    "), local, needs, rounded
    )


def _with_weights(model: onnx.ModelProto, layers: Sequence[Stored]) -> bytes:
    nodes, tensors = (
        {node.output[0]: node for node in model.graph.node},
        {tensor.name: tensor for tensor in model.graph.initializer},
    )
    for index, (layer, weights) in enumerate(layers):
        node = nodes[layer.origin]
        matrix, (rows, columns) = onnx.numpy_helper.to_array(tensors[node.input[1]]).copy(), layer.indices
        matrix[[[row] for row in rows], columns] = weights
        node.input[1] = f"rounded_{index}"
        model.graph.initializer.append(
            tensors.setdefault(node.input[1], onnx.numpy_helper.from_array(matrix, node.input[1]))
        )
    content: bytes = model.SerializeToString()
    return content
