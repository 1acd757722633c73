"""The body of a C function under construction: single-assignment scalars, and arrays that loops fill."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.c.rolling import rolled


class Element(NamedTuple):
    array: str
    offset: int


Value = float | str | Element  # a constant, a scalar variable, or an element of an array
NAME = re.compile(r"\b[tw]\d+\b")
_LONG_RUN = 6  # values that are worth a loop


class Precision(NamedTuple):
    """How C spells a model's numbers."""

    real: str
    f: str  # ends a literal, and the name of a function of libm
    largest: str
    epsilon: str
    size: int  # in bytes

    def spelt(self, value: Value) -> str:
        if isinstance(value, Element):
            return f"{value.array}[{value.offset}]"
        if isinstance(value, str):
            return value
        if not math.isfinite(value):
            return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        return f"{np.float32(value)!s}f" if self.f else repr(float(value))


PRECISIONS = {
    "float32": Precision("float", "f", "FLT_MAX", "FLT_EPSILON", 4),
    "float64": Precision("double", "", "DBL_MAX", "DBL_EPSILON", 8),
}


def wrapped(items: Sequence[str], indent: str = "    ", width: int = 8) -> str:
    """The inside of an array's initialiser."""
    return ",\n".join(indent + ", ".join(items[first : first + width]) for first in range(0, len(items), width))


def address(value: Element) -> str:
    return f"&{value.array}[{value.offset}]" if value.offset else value.array


def loop(counter: str, count: int, body: str) -> str:
    inside = "".join(f"    {line}\n" for line in body.splitlines())
    return f"for (int {counter} = 0; {counter} < {count}; {counter}++) {{\n{inside}}}"


class Layer(NamedTuple):
    """y = start + x W. `origin` is the Gemm whose matrix has W, at `indices`."""

    inputs: str
    weights: NDArray[np.floating]
    start: str
    relu: bool
    origin: str
    indices: tuple[list[int], list[int]]


class Skip(NamedTuple):
    """Where `flag` is 0, each second array would only come to equal its first."""

    flag: str
    pairs: list[tuple[str, str]]


@dataclass
class Statement:
    name: str  # of the variable that it defines: t… for a local one, w… for a constant array
    steps: list[str]  # each may be put where its own operands are ready. A scalar has one, its expression
    size: int | None = None  # None for a scalar
    operations: int = 1  # in the code
    multiply_adds: int = 0
    start: str | None = None  # an array that this one is a copy of before its steps
    may_overwrite: tuple[str, ...] = ()  # arrays of which it reads each element before it writes that place
    layer: Layer | None = None
    skip: Skip | None = None  # it then has no steps, and stands for the first of these pairs' seconds
    same_as: tuple[str, str] | None = None  # a further pair's second, and the statement that has the skip

    @cached_property
    def operands(self) -> list[str]:
        skipped = [self.skip.flag, *(name for pair in self.skip.pairs for name in pair)] if self.skip else []
        text = " ".join([self.start or "", *self.steps, *skipped, *(self.same_as or ())])
        return [name for name in dict.fromkeys(NAME.findall(text)) if name != self.name]


class Statements:
    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self._homes: dict[str, Element] = {}  # of the scalars that a loop has computed
        self.all: dict[str, Statement] = {}
        self.table_bytes: dict[str, int] = {}
        self._made: dict[str, str] = {}

    def spelt(self, value: Value) -> str:
        return self.precision.spelt(self._homes.get(value, value) if isinstance(value, str) else value)

    def define(self, statement: Statement) -> str:
        """Its name is only the letter so far, and @ stands for it in its steps."""
        statement.name += str(len(self.all))
        statement.steps = [step.replace("@", statement.name) for step in statement.steps]
        self.all[statement.name] = statement
        return statement.name

    def scalar(self, expression: str, operations: int = 1, multiply_adds: int = 0) -> str:
        if expression not in self._made:
            self._made[expression] = self.define(Statement("t", [expression], None, operations, multiply_adds))
        return self._made[expression]

    def table(self, kind: str, size: int, items: Sequence[str]) -> str:
        """A constant array of the C type `kind`, whose values have `size` bytes."""
        text = f"static const {kind} @[{len(items)}] = {{\n{wrapped(items, width=8 if size > 2 else 16)}\n}};"
        if text not in self._made:
            self._made[text] = self.define(Statement("w", [text], operations=0))
            self.table_bytes[self._made[text]] = size * len(items)
        return self._made[text]

    def weights(self, values: NDArray[np.floating]) -> str:
        return self.table(self.precision.real, self.precision.size, [*map(self.spelt, values.ravel().tolist())])

    def array(self, statement: Statement) -> list[Value]:
        name = self.define(statement)
        return [Element(name, index) for index in range(statement.size or 0)]

    def pointer(self, values: Sequence[Value]) -> str:
        """The address of `values` side by side. They are copied unless they already lie so."""
        first = values[0]
        if isinstance(first, Element) and _run_length(values, 0) == len(values):
            return address(first)
        return self.packed(values)

    def packed(self, values: Sequence[Value]) -> str:
        """An array of its own that holds `values`."""
        is_sparse, steps, index = 2 * values.count(0.0) > len(values) > 16, [], 0
        texts, held = [*map(self.spelt, values)], list[int]()
        while index < len(values):
            length, expression = self._run(texts, index) if not isinstance(values[index], float) else (1, "")
            if length >= _LONG_RUN:
                steps.append(loop("j", length, f"@[j{f' + {index}' * bool(index)}] = {expression};"))
                held += range(index, index + length)
            elif length := 1:
                steps += [] if is_sparse and values[index] == 0.0 else [f"@[{index}] = {texts[index]};"]
            index += length
        steps = [f"clear(@, {len(values)});"] * is_sparse + steps
        if (text := "".join(steps)) not in self._made:
            self._made[text] = self.define(Statement("t", steps, len(values), len(steps) + len(held) // 3))
            self._homes |= {
                held_name: Element(self._made[text], at) for at in held if isinstance(held_name := values[at], str)
            }
        return self._made[text]

    def _run(self, texts: Sequence[str], first: int) -> tuple[int, str]:
        """How many values from `first` on one loop can compute, and its expression."""
        length, expression = 1, ""
        while first + length < len(texts):
            for end in (first + 2 * length, first + length + 1):
                if end <= len(texts) and (found := rolled(texts[first:end], lambda name: self.all[name].steps[0])):
                    length, expression = end - first, found
                    break
            else:
                break
        return length, expression

    def needed_by(self, name: str) -> list[Statement]:
        """In the order of their making."""
        needed, pending = {name}, [name]
        while pending:
            new = [operand for operand in self.all[pending.pop()].operands if operand not in needed]
            needed.update(new)
            pending += new
        return [statement for key, statement in self.all.items() if key in needed]


def _run_length(values: Sequence[Value], start: int) -> int:
    first, length = values[start], 1
    while (
        isinstance(first, Element)
        and start + length < len(values)
        and values[start + length] == (first.array, first.offset + length)
    ):
        length += 1
    return length
