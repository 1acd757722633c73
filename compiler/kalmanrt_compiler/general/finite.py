"""A graph in which NaN may flow, rewritten so that every value is finite, and flags tell which stand for NaN.

The back ends route values through matrix products, where one NaN or infinity would spoil all its neighbours. Yet code
may well compute with an absent reading, or divide by 0, on the side of a `where` that it does not take.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kalmanrt_compiler.general.scalar import Scalar, any_of
from kalmanrt_compiler.graph import Graph

Flags = frozenset[int]  # nodes, of which any may be 1
HUGE = 1e30  # stands for a constant infinity, as in an attention mask


class Finite(NamedTuple):
    value: Scalar
    nan: Flags = frozenset()  # it is NaN
    unsure: Flags = frozenset()  # it came through an infinity, and may be anything
    least: float = -math.inf


def flagged(graph: Graph, flags: Flags) -> Scalar:
    return any_of(
        Scalar(graph, node) for node in (sorted(flags) if flags and graph.one not in flags else [int(bool(flags))])
    )


def finite(
    graph: Graph, outputs: Sequence[int], inputs: Mapping[int, Finite], zero: Scalar, largest: float
) -> list[Finite]:
    """`outputs` in the graph of `zero`, which has the `inputs`. `largest` is that of its precision."""
    found = dict(inputs)
    for index in graph.needed(outputs):
        kind, operands, detail = graph.nodes[index]
        if kind == "constant":
            number = 0 if math.isnan(detail) else math.copysign(HUGE, detail) if abs(detail) >= largest else detail
            found[index] = Finite(zero.lifted(number), frozenset([1] * math.isnan(detail)), least=number)
        elif kind == "where":
            found[index] = _chosen(*(found[operand] for operand in operands))
        elif kind != "input":
            parts = [found[operand] for operand in operands]
            nan, unsure = (frozenset[int]().union(*{part[which] for part in parts}) for which in (1, 2))  # type: ignore[arg-type]
            if kind in ("dense", "part"):
                node = zero.graph.node(kind, tuple(part.value.node for part in parts), detail)
                found[index] = Finite(Scalar(zero.graph, node), nan, unsure)
            else:
                found[index] = _applied(kind, parts, nan, unsure, largest)
    return [found[output] for output in outputs]


def _chosen(condition: Finite, chosen: Finite, otherwise: Finite) -> Finite:
    graph = condition.value.graph
    flag = flagged(graph, condition.nan).choose(1, condition.value)

    def either(first: Flags, second: Flags) -> Flags:
        second -= {flag.node}
        return (
            first
            if first == second
            else frozenset({flag.choose(flagged(graph, first), flagged(graph, second)).node} - {0})
        )

    unsure = condition.unsure | either(chosen.unsure, otherwise.unsure)
    least = min(chosen.least, otherwise.least)
    return Finite(flag.choose(chosen.value, otherwise.value), either(chosen.nan, otherwise.nan), unsure, least)


def _applied(kind: str, operands: Sequence[Finite], nan: Flags, unsure: Flags, largest: float) -> Finite:
    x, y = operands[0].value, operands[-1].value
    is_nan, least, undefined, infinite = flagged(x.graph, nan), operands[-1].least, x.lifted(0), x.lifted(0)
    match kind:
        case "absent":
            return Finite(is_nan, unsure=unsure, least=0)
        case "greater":
            return Finite(x.apply(kind, y) * (1 - is_nan), unsure=unsure, least=0)
        case "div" if least <= 0:
            is_zero, y = y.choose(0, 1), y.choose(y, 1)
            undefined, infinite = x.choose(0, is_zero), x.choose(is_zero, 0)
        case "sqrt" if least < 0:
            undefined, x = (-x).above(0), x.apply("relu")
        case "log" if least <= 0:
            undefined, infinite, x = (-x).above(0), x.choose(0, 1), x.above(0).choose(x, 1)
        case "asin" | "acos":
            undefined, x = abs(x).above(1), x.max(-1).min(1)
        case "pow" if operands[0].least <= 0:
            infinite, x = (-x).above(0).max(x.choose(0, 1 - y.above(0))), x.above(0).choose(x, y.above(0).choose(0, 1))
        case "exp":
            x = x.min(math.floor(math.log(largest)))
    value = x.apply(kind, *[y] * (len(operands) - 1))
    nan, unsure = nan | {undefined.node} - {0}, unsure | {(infinite * (1 - is_nan)).node} - {0}
    return Finite(value, nan, unsure, _least(kind, operands) if value.number is None else value.number)


def _least(kind: str, operands: Sequence[Finite]) -> float:
    """What the result is sure to reach. It saves the tests above on norms, and on noises that have a floor."""
    bounds = [operand.least for operand in operands]
    if kind in ("add", "max", "pin"):
        return sum(bounds) if kind == "add" else max(bounds)
    if kind in ("mul", "sqrt") and min(bounds) >= 0:
        return math.prod(bounds) if kind == "mul" else math.sqrt(bounds[0])
    is_square = kind == "mul" and operands[0].value.node == operands[1].value.node
    keeps_sign = kind in ("div", "asinh", "tanh", "sign") and min(bounds) >= 0
    return 0 if is_square or keeps_sign or kind in ("abs", "exp", "relu", "sigmoid", "sqrt") else -math.inf
