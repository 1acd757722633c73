"""A computation for one track, as scalar operations in order. A dense layer is one operation."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

UNARY = ("abs", "acos", "asin", "asinh", "atan", "cos", "exp", "floor", "log", "relu", "sigmoid", "sign", "sin")
UNARY += ("sqrt", "tan", "tanh")  # type: ignore[assignment]
# What each kind of node computes, as far as it can be folded. The others are
#   input, weight, constant: leaves;   dense: a `Layer` of its operands;   part: one output of that;
#   matrix: see `matrices`; it has parts too;
#   pin: x, rounded here and not regrouped with later sums;   stop: x, with no gradient;
#   where: see `Graph.where`;   unknown: what a trace could not follow. These two, erf and greater have no derivative.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name.replace("a", "arc", 1) if name[:2] in ("ac", "as", "at") else name, abs)
        for name in UNARY
    },
    "relu": lambda x: max(x, 0),
    "sigmoid": lambda x: (1 + math.tanh(x / 2)) / 2,
    "erf": math.erf,
    "greater": operator.gt,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": np.divide,
    "pow": np.power,
    "max": np.maximum,
    "atan2": np.arctan2,
    "gate": lambda flag, x: x if flag > 0 else 0,
    "hide": lambda flag, x: x if flag else math.nan,
    "absent": math.isnan,
    "present": lambda x: 0 if math.isnan(x) else x,
    "pin": float,
    "stop": float,
}


class Layer(NamedTuple):
    """yⱼ = Σᵢ xᵢ weights[first + i × along + j × across] + weights[bias + j]"""

    first: int
    along: int
    across: int
    outputs: int
    bias: int | None = None

    def transposed(self, inputs: int) -> "Layer":
        return Layer(self.first, self.across, self.along, inputs)


class Node(NamedTuple):
    kind: str
    operands: tuple[int, ...] = ()
    detail: Any = None  # a constant's value, the place of an input, a weight or a part, or a `Layer`


class Traced(NamedTuple):
    """A tensor for one track."""

    values: list[int]
    shape: tuple[int, ...]  # without the batch axis


class Graph:
    """A value is its place in `nodes`. Each is made once, however often it is asked for."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self._made: dict[Hashable, int] = {}
        self._inputs = 0
        self.inputs_may_be_nan = True
        self.zero, self.one = self.constant(0), self.constant(1)  # torch pads with zeros, so node 0 is that

    def node(self, kind: str, operands: tuple[int, ...] = (), detail: Any = None) -> int:
        key = (kind, operands, detail)
        if (index := self._made.get(key)) is None:
            index = self._made[key] = len(self.nodes)
            self.nodes.append(Node(*key))
        return index

    def input(self) -> int:
        self._inputs += 1
        return self.node("input", (), self._inputs - 1)

    def constant(self, value: float) -> int:
        value = float(value) + 0.0 if value == value else math.nan  # one zero, and one NaN
        self.constants[index := self.node("constant", (), value)] = value
        return index

    def apply(self, kind: str, *operands: int) -> int:
        constants = self.constants
        if operands[0] in constants and operands[-1] in constants:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDED[kind](*(constants[operand] for operand in operands)))
        if kind in ("add", "mul") and operands[0] > operands[1]:
            operands = operands[::-1]
        case: Any = (kind, *operands)
        match case:
            case ("add", 0, x) | ("sub", x, 0) | ("mul", 1, x) | ("div", x, 1):
                return int(x)
            case ("mul", 0, _) | ("div", 0, _) | ("gate", _, 0):
                return 0
            case "sub", 0, x:
                return self.apply("neg", x)
            case "neg", x if self.nodes[x].kind == "neg":
                return self.nodes[int(x)].operands[0]
            case "absent" | "present", x if not self.inputs_may_be_nan and self.nodes[x].kind == "input":
                return int(x) if kind == "present" else 0
            case "pin" | "stop", x if self.nodes[x].kind == kind:
                return int(x)
        return self.node(kind, operands)

    def where(self, condition: int, chosen: int, otherwise: int) -> int:
        """`chosen` where `condition` is not 0."""
        if condition in self.constants or chosen == otherwise:
            return chosen if condition else otherwise
        return self.node("where", (condition, chosen, otherwise))

    def mul(self, left: int, right: int) -> int:
        return self.apply("mul", left, right) if left and right else 0

    def total(self, terms: Iterable[int]) -> int:
        result = 0
        for term in terms:
            if term:
                result = self.apply("add", result, term) if result else term
        return result

    def dense(self, inputs: Sequence[int], layer: Layer) -> list[int]:
        whole = self.node("dense", tuple(inputs), layer)
        return [self.node("part", (whole,), index) for index in range(layer.outputs)]

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that `outputs` depend on, in order."""
        wanted = set(outputs)
        for index in range(max(wanted, default=0), -1, -1):
            if index in wanted:
                wanted.update(self.nodes[index].operands)
        return sorted(wanted)


class Trace(NamedTuple):
    graph: Graph
    inputs: list[Traced]
    outputs: list[Traced]
