"""The gradient of a graph, in reverse, as more of that graph."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from kalmanrt_compiler.graph import Graph, Layer


class _Value:
    """A node with arithmetic, so that each rule reads as its formula."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def of(self, kind: str, *others: "_Value | float") -> "_Value":
        nodes = (other.node if isinstance(other, _Value) else self.graph.constant(other) for other in others)
        return _Value(self.graph, self.graph.apply(kind, self.node, *nodes))

    def __add__(self, other: "_Value | float") -> "_Value":
        return self.of("add", other)

    def __sub__(self, other: "_Value | float") -> "_Value":
        return self.of("sub", other)

    def __rsub__(self, other: float) -> "_Value":
        return -self + other

    def __mul__(self, other: "_Value | float") -> "_Value":
        return self.of("mul", other)

    def __truediv__(self, other: "_Value | float") -> "_Value":
        return self.of("div", other)

    def __neg__(self) -> "_Value":
        return self.of("neg")


# kind → for each operand, its share of the gradient g of the result y. A kind that is not here passes none on.
_RULES: dict[str, tuple[Callable[..., _Value] | None, ...]] = {
    "add": (lambda g, y, a, b: g, lambda g, y, a, b: g),
    "sub": (lambda g, y, a, b: g, lambda g, y, a, b: -g),
    "mul": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda g, y, a, b: g / b, lambda g, y, a, b: -(g / b * y)),
    "max": (lambda g, y, a, b: g - (b - a).of("gate", g), lambda g, y, a, b: (b - a).of("gate", g)),
    "pow": (lambda g, y, a, b: g * b * a.of("pow", b - 1), lambda g, y, a, b: g * y * a.of("log")),
    "atan2": (
        lambda g, y, a, b: g / (a * a + b * b + 1e-30) * b,
        lambda g, y, a, b: -(g / (a * a + b * b + 1e-30) * a),
    ),
    "gate": (None, lambda g, y, a, b: a.of("gate", g)),
    "hide": (None, lambda g, y, a, b: a.of("gate", g)),
    "neg": (lambda g, y, x: -g,),
    "pin": (lambda g, y, x: g,),
    "present": (lambda g, y, x: g * (1 - x.of("absent")),),
    "abs": (lambda g, y, x: g * x.of("sign"),),
    "relu": (lambda g, y, x: y.of("gate", g),),
    "sqrt": (lambda g, y, x: g / (y + y),),
    "exp": (lambda g, y, x: g * y,),
    "log": (lambda g, y, x: g / x,),
    "sin": (lambda g, y, x: g * x.of("cos"),),
    "cos": (lambda g, y, x: -(g * x.of("sin")),),
    "tan": (lambda g, y, x: g * (y * y + 1),),
    "asin": (lambda g, y, x: g / (1 - x * x).of("sqrt"),),
    "acos": (lambda g, y, x: -(g / (1 - x * x).of("sqrt")),),
    "atan": (lambda g, y, x: g / (x * x + 1),),
    "asinh": (lambda g, y, x: g / (x * x + 1).of("sqrt"),),
    "tanh": (lambda g, y, x: g * (1 - y * y),),
    "sigmoid": (lambda g, y, x: g * (y - y * y),),
}


class LayerGradient(NamedTuple):
    """The gradient of a layer's weights is the outer product of these two."""

    layer: Layer
    inputs: tuple[int, ...]
    outputs: list[int]


class Gradient(NamedTuple):
    of_leaves: dict[int, int]  # an input or a weight → its gradient
    of_layers: list[LayerGradient]


def gradient(
    graph: Graph, seeds: Iterable[tuple[int, int]], inputs: Collection[int], is_free: Callable[[int], bool]
) -> Gradient:
    """`seeds` pairs each output with its gradient. It is taken for `inputs`, and for the weights that are free."""
    seeds = list(seeds)
    order = graph.needed(output for output, _ in seeds)
    varying = _varying(graph, order, inputs, is_free)
    shares: defaultdict[int, list[int]] = defaultdict(list)
    parts: defaultdict[int, dict[int, int]] = defaultdict(dict)
    for output, seed in seeds:
        shares[output].append(seed)
    found = Gradient({}, [])
    for index in reversed(order):
        if index not in varying or not (index in shares or index in parts):
            continue
        (kind, operands, detail), total = graph.nodes[index], graph.total(shares.pop(index, ()))
        if kind == "part":
            parts[operands[0]][detail] = total
        elif kind == "dense":
            outputs = [parts[index].get(at, graph.zero) for at in range(detail.outputs)]
            if is_free(detail.first):
                found.of_layers.append(LayerGradient(detail, operands, outputs))
            if varying.intersection(operands):
                for operand, share in zip(
                    operands, graph.dense(outputs, detail.transposed(len(operands))), strict=True
                ):
                    shares[operand].append(share)
        elif not operands:
            found.of_leaves[index] = total
        else:
            values = [_Value(graph, node) for node in (total, index, *operands)]
            for operand, rule in zip(operands, _RULES[kind], strict=True):
                if rule and operand in varying:
                    shares[operand].append(rule(*values).node)
    return found


def _varying(graph: Graph, order: list[int], inputs: Collection[int], is_free: Callable[[int], bool]) -> set[int]:
    varying = set(inputs)
    for index in order:
        kind, operands, detail = graph.nodes[index]
        passes = (kind in _RULES or kind in ("dense", "part")) and not varying.isdisjoint(operands)
        if passes or (kind == "weight" and is_free(detail)) or (kind == "dense" and is_free(detail.first)):
            varying.add(index)
    return varying
