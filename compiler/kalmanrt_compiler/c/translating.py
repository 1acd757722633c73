"""An ONNX graph as the statements of one track's step. It knows the operators that our export produces."""

import json
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from kalmanrt_compiler.c.matrices import FEWEST, Matrices, objects
from kalmanrt_compiler.c.products import product, weighted_sum
from kalmanrt_compiler.c.statements import Element, Statement, Statements, Value
from kalmanrt_compiler.onnx_graph.nodes import MATRIX

Values = NDArray[Any]  # of `Value`s, with a batch of one; or of numbers, for an initializer

_FUNCTIONS = "Acos Asin Asinh Atan Cos Erf Exp Floor Log Sin Sqrt Tan".split()  # noqa: SIM905
_EXPRESSIONS = {
    **{name: f"{name.lower()}{{f}}({{0}})" for name in _FUNCTIONS},
    "Abs": "fabs{f}({0})",
    "Div": "{0} / {1}",
    "Greater": "({0} > {1}) ? 1.0{f} : 0.0{f}",
    "IsNaN": "(isnan({0}) != 0) ? 1.0{f} : 0.0{f}",
    "Max": "({0} < {1}) ? {1} : {0}",
    "Mul": "{0} * {1}",
    "Pow": "pow{f}({0}, {1})",
    "Relu": "({0} < 0.0{f}) ? 0.0{f} : {0}",  # this way round, a NaN stays one
    "Sign": "({0} > 0.0{f}) ? 1.0{f} : (({0} < 0.0{f}) ? -1.0{f} : {0})",
    "Where": "({0} != 0.0{f}) ? {1} : {2}",
}
_IN_FLOAT = {"Sin": "wave({0}, 0)", "Cos": "wave({0}, 1)", "Tan": "wave({0}, 0) / wave({0}, 1)"}


class UnknownOperatorError(Exception):
    """Its message is the operator's name."""


def _note(node: onnx.NodeProto, tensors: dict[str, Values]) -> dict[str, str]:
    """The names of the tensors in an Identity's note. A constant that is written out there joins `tensors`."""
    names = {}
    for key, note in json.loads(node.doc_string).items():
        names[key] = note if isinstance(note, str) else f"{node.output[0]}_{key}"
        if not isinstance(note, str):
            tensors[names[key]] = np.array(note)
    return names


def translate(graph: onnx.GraphProto, code: Statements, inputs: dict[str, str]) -> dict[str, list[Value]]:
    """The values of each output. `inputs` names the C array of each of the graph's inputs."""
    tensors: dict[str, Values] = {t.name: onnx.numpy_helper.to_array(t) for t in graph.initializer}
    for given in graph.input:
        size = given.type.tensor_type.shape.dim[1].dim_value
        tensors[given.name] = _row([Element(inputs[given.name], index) for index in range(size)])
    uses = Counter([*(name for node in graph.node for name in node.input), *(output.name for output in graph.output)])
    sums = {node.output[0] for node in graph.node if node.op_type == "Gemm"}
    rectified = {n.input[0] for n in graph.node if n.op_type == "Relu" and uses[n.input[0]] == 1} & sums
    matrices = Matrices(code)
    notes = {node.output[0]: _note(node, tensors) for node in graph.node if node.op_type == "Identity"}
    uses.update(name for note in notes.values() for name in note.values())
    for node in (node for node in graph.node if node.output[0] not in tensors):
        operands, once = [tensors[name] for name in node.input], [uses[name] == 1 for name in node.input]
        attributes = {entry.name: onnx.helper.get_attribute_value(entry) for entry in node.attribute}
        if node.op_type == "Identity":
            flag = notes[node.output[0]]["where_zero"]
            alike = [
                candidate for candidate in graph.node if notes.get(candidate.output[0], {}).get("where_zero") == flag
            ]
            alike = [sibling for sibling in alike if sibling.output[0] not in tensors]
            alike = alike[: [*(sibling.input[0] in tensors for sibling in alike), False].index(False)]
            pairs = [
                (_matrix(tensors[notes[sibling.output[0]]["equals"]]), _matrix(tensors[sibling.input[0]]))
                for sibling in alike
            ]
            kept = matrices.unless_zero(_matrix(tensors[flag])[0, 0], pairs)
            tensors |= {sibling.output[0]: values[None] for sibling, values in zip(alike, kept, strict=True)}
            continue
        if node.op_type == "MatMul":
            results = [matrices.product(*map(_matrix, operands))[None]]
        elif node.output[0].startswith(MATRIX) and max(operand.size for operand in operands) >= FEWEST:
            results = [matrices.elementwise(node.op_type, _matrix(operands[0]), _matrix(operands[1]), once)[None]]
        elif node.op_type in _FUNCTIONS and operands[0].size >= 2 * FEWEST:  # calls take much code
            results = [matrices.mapped(_template(code, node.op_type), [_matrix(operands[0])], once)]
        elif node.op_type == "Gemm":
            results = [_gemm(code, node.output[0], node.output[0] in rectified, *operands, **attributes)]
        elif node.op_type == "Cast" or (node.op_type == "Relu" and node.input[0] in rectified):
            results = operands  # a truth value is a float here, and a ReLU has gone into its Gemm
        elif node.op_type == "Split":
            results = np.split(operands[0], np.cumsum(operands[1])[:-1], attributes["axis"])
        else:
            results = [_other(code, node.op_type, operands, attributes)]
        tensors |= zip(node.output, results, strict=True)
    return {output.name: tensors[output.name].ravel().tolist() for output in graph.output}


def _row(values: list[Any]) -> Values:
    return objects(values)[None]


def _matrix(tensor: Values) -> Values:
    """Its last two axes, as `Value`s."""
    return objects(tensor.ravel().tolist()).reshape((1, 1, *tensor.shape)[-2:])


def _template(code: Statements, operator: str) -> str:
    in_float = _IN_FLOAT.get(operator) if code.precision.f else None
    return (in_float or _EXPRESSIONS[operator]).replace("{f}", code.precision.f)


def _each(function: Callable[..., Value], *operands: Values) -> Values:
    columns = np.broadcast_arrays(*operands)
    return _row(list(map(function, *(column.ravel().tolist() for column in columns)))).reshape(columns[0].shape)


def _gemm(
    code: Statements, name: str, relu: bool, left: Values, matrix: Values, added: Any = 0.0, beta: Any = 1.0
) -> Values:
    inputs = left[0].tolist()
    addends = np.broadcast_to(added, (1, matrix.shape[1]))[0].tolist()
    known = np.array([value if isinstance(value, float) else 0.0 for value in inputs])  # such as a column of ones
    addends = [weighted_sum(code, [(beta, a), (1, b)]) for a, b in zip(addends, (known @ matrix).tolist(), strict=True)]
    matrix = matrix * (known == 0)[:, None]
    results = product(code, inputs, matrix, addends, relu, name)
    for column in (column for column, result in enumerate(results) if result is None):
        terms = [(float(matrix[row, column]), inputs[row]) for row in np.flatnonzero(matrix[:, column])]
        total = weighted_sum(code, [(1, addends[column]), *terms])
        results[column] = _elementwise(code, "Relu", total) if relu else total
    return _row(results)


def _other(code: Statements, operator: str, operands: list[Values], attributes: dict[str, Any]) -> Values:
    match operator:
        case "Concat":
            return np.concatenate(operands, attributes["axis"])
        case "Transpose":
            return operands[0].swapaxes(1, 2)
        case "Flatten":
            return operands[0].reshape(1, -1)
        case "Gather":
            return np.take(operands[0], operands[1], attributes["axis"])
        case "ReduceSum":
            return _row([weighted_sum(code, [(1, value) for value in row]) for row in operands[0][0]])
        case "Add" | "Sub":
            return _each(lambda x, y: weighted_sum(code, [(1, x), (1 if operator == "Add" else -1, y)]), *operands)
        case "Tanh" | "Sigmoid":
            values, scale = operands[0][0].tolist(), code.spelt(0.5 if operator == "Sigmoid" else 1.0)
            filling = f"squash(@, {code.pointer(values)}, {len(values)}, {scale});"
            return _row(code.array(Statement("t", [filling], len(values), 4, 12 * len(values))))
        case _ if operator in _EXPRESSIONS:
            return _each(lambda *values: _elementwise(code, operator, *values), *operands)
    raise UnknownOperatorError(operator)


def _elementwise(code: Statements, operator: str, *values: Value) -> Value:
    if operator == "Relu" and isinstance(values[0], float):
        return max(values[0], 0.0)
    sign = (
        operator == "Relu"
        and isinstance(values[0], str)
        and re.match(r"\((\S+) > \S+ \? 1\S+ : \(\(", code.all[values[0]].steps[0])
    )
    if sign:  # a step function
        return code.scalar(
            "({0} <= 0.0{f}) ? 0.0{f} : (({0} > 0.0{f}) ? 1.0{f} : {0})".format(sign[1], f=code.precision.f), 2
        )
    if operator in ("Mul", "Div") and values[1] == 1:
        return values[0]
    for factor, other in (values, values[::-1]) if operator == "Mul" else ():
        if isinstance(factor, float):
            return weighted_sum(code, [(factor, other)])
    expression = _template(code, operator).format(*map(code.spelt, values))
    return code.scalar(expression, multiply_adds=operator in ("Mul", "Div"))
