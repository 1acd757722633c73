"""A node of a graph with Python's arithmetic, so that formulas read as formulas. A truth value is 0 or 1."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.graph import Graph

Scalars = NDArray[Any]  # of `Scalar`


def _operator(kind: str, is_reflected: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    def method(self: "Scalar", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        left, right = (self.lifted(other), self) if is_reflected else (self, self.lifted(other))
        if kind in ("add", "sub") and math.isinf(left.number or 0) != math.isinf(right.number or 0):  # a mask
            return left if math.isinf(left.number or 0) else right if kind == "add" else -right
        return left.apply(kind, right)

    return method


class Scalar:
    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    @property
    def number(self) -> float | None:
        """If it is a constant."""
        return self.graph.constants.get(self.node)

    def lifted(self, value: "Scalar | float") -> "Scalar":
        return value if isinstance(value, Scalar) else Scalar(self.graph, self.graph.constant(value))

    def apply(self, kind: str, *others: "Scalar | float") -> "Scalar":
        return Scalar(self.graph, self.graph.apply(kind, self.node, *(self.lifted(other).node for other in others)))

    __add__, __sub__, __mul__, __truediv__ = (_operator(kind) for kind in ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(kind, True) for kind in ("add", "sub", "mul", "div"))

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __pow__(self, exponent: "Scalar | float") -> "Scalar":
        number = self.lifted(exponent).number
        if number is None or abs(number) > 16 or (2 * number) % 1:
            return self.apply("pow", exponent)
        if number < 0:
            return 1 / self**-number
        if number in (0, 0.5):
            return self.apply("sqrt") if number else self.lifted(1)
        half = self ** (number // 2)
        return half * half * (self if number % 2 >= 1 else 1) * self ** (number % 1)

    def choose(self, chosen: "Scalar | float", otherwise: "Scalar | float") -> "Scalar":
        """`chosen` where this is not 0."""
        return Scalar(self.graph, self.graph.where(self.node, self.lifted(chosen).node, self.lifted(otherwise).node))

    def pinned(self) -> "Scalar":
        return self.apply("pin")

    def is_nan(self) -> "Scalar":
        return self.apply("absent")

    def above(self, other: "Scalar | float") -> "Scalar":
        return self.pinned().apply("greater", self.lifted(other).pinned())

    def at_least(self, other: "Scalar | float") -> "Scalar":
        other = self.lifted(other)
        return (1 - other.above(self)) * (1 - self.is_nan()) * (1 - other.is_nan())

    def equals(self, other: "Scalar | float") -> "Scalar":
        return self.at_least(other) * self.lifted(other).at_least(self)

    def max(self, other: "Scalar | float") -> "Scalar":
        other = self.lifted(other)
        return self if other.number == -math.inf else other if self.number == -math.inf else self.apply("max", other)

    def min(self, other: "Scalar | float") -> "Scalar":
        return -(-self).max(-self.lifted(other))


def any_of(flags: Iterable[Scalar]) -> Scalar:
    """Of one flag or more."""
    first, *others = flags
    return sum(others, first).apply("sign") if others else first


def largest(values: Sequence[Scalar]) -> Scalar:
    half = len(values) // 2
    return largest(values[:half]).max(largest(values[half:])) if half else values[0]


def first_largest(values: Sequence[Scalar]) -> list[Scalar]:
    """A flag for each value, of which one is 1."""
    most = largest([value.pinned() for value in values])
    ties = [1 - most.above(value) for value in values]
    return [(tie - sum(ties[:index], most.lifted(0))).apply("relu") for index, tie in enumerate(ties)]


def scalars(graph: Graph, nodes: Any) -> Scalars:
    return np.asarray(np.frompyfunc(lambda node: Scalar(graph, node), 1, 1)(nodes), object)


def each(function: Callable[..., Any], *operands: Any) -> Scalars:
    """Element by element, with broadcasting."""
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), object)
