"""The body of a C function under construction: single-assignment scalars, and arrays that loops fill."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Element(NamedTuple):
    array: str
    place: int


Value = float | str | Element  # a constant, a scalar variable, or an element of an array


class Precision(NamedTuple):
    """How C spells a model's numbers."""

    real: str
    f: str  # ends a literal, and the name of a function of libm
    largest: str
    epsilon: str
    size: int  # in bytes

    def spelt(self, value: Value) -> str:
        if isinstance(value, Element):
            return f"{value.array}[{value.place}]"
        if isinstance(value, str):
            return value
        if not math.isfinite(value):
            return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        return f"{np.float32(value)!s}f" if self.f else repr(float(value))


PRECISIONS = {
    "float32": Precision("float", "f", "FLT_MAX", "FLT_EPSILON", 4),
    "float64": Precision("double", "", "DBL_MAX", "DBL_EPSILON", 8),
}


def wrapped(items: Sequence[str], indent: str = "    ") -> str:
    """The inside of an array's initialiser."""
    return ",\n".join(indent + ", ".join(items[first : first + 8]) for first in range(0, len(items), 8))


class Needs(NamedTuple):
    """What a step takes, as far as the source can tell."""

    weights: int  # values in constant arrays
    array_values: int  # in local arrays
    scalar_operations: int
    multiply_adds: int


class Product(NamedTuple):
    """A dense layer: the addresses of its operands, and its size."""

    inputs: str
    weights: str
    start: str
    rows: int
    columns: int
    relu: bool


class Statement(NamedTuple):
    name: str  # of the variable that it defines: t… for a local one, w… for a constant array
    text: str
    needs: Needs
    size: int | None = None  # None for a scalar
    product: Product | None = None


NAME = re.compile(r"\b[tw]\d+\b")


class Statements:
    def __init__(self, precision: Precision) -> None:
        self.precision, self.spelt, self._real = precision, precision.spelt, precision.real
        self._statements: list[Statement] = []
        self._scalars: dict[str, str] = {}

    def _define(
        self, letter: str, text: str, needs: Needs, size: int | None = None, product: Product | None = None
    ) -> str:
        name = f"{letter}{len(self._statements)}"
        self._statements.append(Statement(name, text.replace("@", name), needs, size, product))
        return name

    def scalar(self, expression: str, operations: int = 1, multiply_adds: int = 0) -> str:
        if expression not in self._scalars:
            text = f"const {self._real} @ = {expression};"
            self._scalars[expression] = self._define("t", text, Needs(0, 0, operations, multiply_adds))
        return self._scalars[expression]

    def weights(self, values: NDArray[np.floating]) -> str:
        numbers = wrapped([self.spelt(value) for value in values.ravel().tolist()])
        text = f"static const {self._real} @[{values.size}] = {{\n{numbers}\n}};"
        if text not in self._scalars:
            self._scalars[text] = self._define("w", text, Needs(values.size, 0, 0, 0))
        return self._scalars[text]

    def array(self, size: int, filling: str, multiply_adds: int = 0, product: Product | None = None) -> list[Value]:
        """A local array. `filling` is the code that fills it, with @ for its name."""
        name = self._define("t", f"{self._real} @[{size}];\n{filling}", Needs(0, size, 4, multiply_adds), size, product)
        return [Element(name, place) for place in range(size)]

    def pointer(self, values: Sequence[Value]) -> str:
        """The address of `values` side by side. They are copied unless they already lie so."""
        first = values[0]
        if isinstance(first, Element) and all(v == (first.array, first.place + k) for k, v in enumerate(values)):
            return f"{first.array} + {first.place}" if first.place else first.array
        text = f"const {self._real} @[{len(values)}] = {{\n{wrapped(list(map(self.spelt, values)))}\n}};"
        if text not in self._scalars:
            self._scalars[text] = self._define("t", text, Needs(0, len(values), len(values), 0), len(values))
        return self._scalars[text]

    def needed_by(self, ending: str) -> tuple[list[Statement], list[Statement]]:
        """(the constant arrays, the body), with only the statements that `ending` depends on."""
        needed, kept = set(NAME.findall(ending)), []
        for statement in reversed(self._statements):
            if statement.name in needed:
                kept.append(statement)
                needed.update(NAME.findall(statement.text) if statement.name[0] == "t" else ())
        kept.reverse()
        return [s for s in kept if s.name[0] == "w"], [s for s in kept if s.name[0] == "t"]
