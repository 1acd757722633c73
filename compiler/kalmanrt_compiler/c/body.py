"""The C that computes an ONNX graph for one track."""

import textwrap
from pathlib import Path
from string import Template
from typing import NamedTuple

import onnx

from kalmanrt_compiler.c.statements import Needs, Precision, Statement, Statements
from kalmanrt_compiler.c.translating import translate

_TEMPLATES = Path(__file__).with_name("templates")


class Body(NamedTuple):
    tables: str  # the constant arrays
    kernels: str  # the functions that the statements call
    statements: list[Statement]
    result: str  # the address of the output's values
    needs: Needs

    def text(self, ending: str) -> str:
        return textwrap.indent("\n".join([*(statement.text for statement in self.statements), ending]), "    ")


def body_of(content: bytes, inputs: dict[str, str], output: str, precision: Precision) -> Body:
    """`inputs` names the C array of each of the graph's inputs. Raises `UnknownOperatorError`."""
    code = Statements(precision)
    result = code.pointer(translate(onnx.load_from_string(content).graph, code, inputs)[output])
    weights, statements = code.needed_by(result)
    files = {name: name for name in ("many_outputs", "few_outputs", "relu")} | {"squash": f"squash_{precision.real}"}
    called = [file for name, file in files.items() if any(f"\n{name}(" in statement.text for statement in statements)]
    kernels = (Template((_TEMPLATES / f"{file}.c").read_text()).substitute(precision._asdict()) for file in called)
    needs = Needs(*map(sum, zip(*(statement.needs for statement in weights + statements), strict=True)))
    return Body(
        "\n".join(table.text for table in weights), "".join(f"{text}\n" for text in kernels), statements, result, needs
    )
