"""Joining the two sides of a branch into one list of values."""

from collections.abc import Sequence

from kalmanrt_compiler.graph import Graph

Values = Sequence[int | None]  # None where any value will do
_WEIGHTS_PER_NODE = 20


def merged(graph: Graph, condition: int, chosen: Values, otherwise: Values) -> list[int | None]:
    """Where both sides run the same network, it is run once, on the inputs of the side that is taken."""
    pairs = [(a, b) for a, b in zip(chosen, otherwise, strict=True) if a is not None and b is not None]
    options = {pair: graph.where(condition, *pair) for pair in pairs}, _pushed_down(graph, condition, pairs)
    best = min(options, key=lambda found: _cost(graph, [found[pair] for pair in pairs]))
    return [b if a is None else a if b is None else best[a, b] for a, b in zip(chosen, otherwise, strict=True)]


def _cost(graph: Graph, values: Sequence[int]) -> float:
    nodes = (graph.nodes[index] for index in graph.needed(values))
    return sum(
        len(operands) * detail.outputs / _WEIGHTS_PER_NODE if kind == "dense" else 1 for kind, operands, detail in nodes
    )


def _pushed_down(graph: Graph, condition: int, pairs: Sequence[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """where(c, f(a), f(b)) = f(where(c, a, b)), for as long as there is a layer to share."""
    nodes, learned = graph.nodes, set[int]()
    for index in graph.needed(node for pair in pairs for node in pair):
        if nodes[index].kind == "dense" or not learned.isdisjoint(nodes[index].operands):
            learned.add(index)

    def are_alike(a: int, b: int) -> bool:
        (kind, first, detail), other = nodes[a], nodes[b]
        is_same = (kind, len(first), detail) == (other.kind, len(other.operands), other.detail)
        return is_same and (kind != "part" or are_alike(first[0], other.operands[0]))

    def likeness(inner: list[tuple[int, int]]) -> int:
        return sum((a == b) + are_alike(a, b) for a, b in inner)

    found, pending = dict[tuple[int, int], int](), list(pairs)
    while pending:
        a, b = pair = pending.pop()
        if a == b or a not in learned or b not in learned or not are_alike(a, b):
            found[pair] = graph.where(condition, a, b)
        if pair in found:
            continue
        kind, operands, detail = nodes[a]
        orders = [nodes[b].operands, *[nodes[b].operands[::-1]] * (kind in ("add", "mul"))]
        inner = max((list(zip(operands, order, strict=True)) for order in orders), key=likeness)
        if missing := [other for other in inner if other not in found]:
            pending += [pair, *missing]
        else:
            found[pair] = graph.node(kind, tuple(found[other] for other in inner), detail)
    return found
