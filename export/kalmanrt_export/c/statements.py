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


def spelt(value: Value) -> str:
    if isinstance(value, Element):
        return f"{value.array}[{value.place}]"
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"{np.float32(value)!s}f"


def wrapped(items: Sequence[str], indent: str = "    ") -> str:
    """The inside of an array's initialiser."""
    return ",\n".join(indent + ", ".join(items[first : first + 8]) for first in range(0, len(items), 8))


class Needs(NamedTuple):
    """What a step takes, as far as the source can tell."""

    weights: int  # values in constant arrays
    array_values: int  # in local arrays
    scalar_operations: int
    multiply_adds: int


class _Statement(NamedTuple):
    text: str
    needs: Needs


_NAME = re.compile(r"\b[tw]\d+\b")


class Statements:
    def __init__(self) -> None:
        self._statements: dict[str, _Statement] = {}  # by the name that each defines, in order
        self._scalars: dict[str, str] = {}

    def _define(self, letter: str, text: str, needs: Needs) -> str:
        name = f"{letter}{len(self._statements)}"
        self._statements[name] = _Statement(text.replace("@", name), needs)
        return name

    def scalar(self, expression: str, operations: int = 1, multiply_adds: int = 0) -> str:
        if expression not in self._scalars:
            text = f"const float @ = {expression};"
            self._scalars[expression] = self._define("t", text, Needs(0, 0, operations, multiply_adds))
        return self._scalars[expression]

    def weights(self, values: NDArray[np.floating]) -> str:
        numbers = wrapped([spelt(value) for value in values.ravel().tolist()])
        text = f"static const float @[{values.size}] = {{\n{numbers}\n}};"
        return self._define("w", text, Needs(values.size, 0, 0, 0))

    def array(self, size: int, filling: str, multiply_adds: int = 0) -> list[Value]:
        """A local array. `filling` is the code that fills it, with @ for its name."""
        name = self._define("t", f"float @[{size}];\n{filling}", Needs(0, size, 4, multiply_adds))
        return [Element(name, place) for place in range(size)]

    def pointer(self, values: Sequence[Value]) -> str:
        """The address of `values` side by side. They are copied unless they already lie so."""
        first = values[0]
        if isinstance(first, Element) and all(v == (first.array, first.place + k) for k, v in enumerate(values)):
            return f"{first.array} + {first.place}" if first.place else first.array
        text = f"const float @[{len(values)}] = {{\n{wrapped(list(map(spelt, values)))}\n}};"
        if text not in self._scalars:
            self._scalars[text] = self._define("t", text, Needs(0, len(values), len(values), 0))
        return self._scalars[text]

    def finish(self, ending: str) -> tuple[str, str, Needs]:
        """(the constant arrays, the body, their needs), with only the statements that `ending` depends on."""
        needed, kept = set(_NAME.findall(ending)), []
        for name, statement in reversed(self._statements.items()):
            if name in needed:
                kept.append((name[0], statement))
                needed.update(_NAME.findall(statement.text) if name[0] == "t" else ())
        kept.reverse()
        tables, body = ("\n".join(s.text for letter, s in kept if letter == kind) for kind in "wt")
        totals = Needs(*(sum(statement.needs[at] for _, statement in kept) for at in range(len(Needs._fields))))
        return tables, f"{body}\n{ending}", totals
