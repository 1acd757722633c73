"""A graph as the kernel's operations. Sums of products become one operation, which stays in registers."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from kalmanrt_compiler.graph import Graph

LONGEST_DOT = 4
_LINEAR = ("add", "sub", "neg")


class Operation(NamedTuple):
    kind: str  # as a node's, or plusK and minusK: the first operand ± the sum of K products of the others
    operands: tuple[int, ...]
    results: tuple[int, ...]
    detail: Any = None


def plain_copy(graph: Graph, outputs: Sequence[int]) -> tuple[Graph, dict[int, int]]:
    """What `outputs` need, with no `stop`: a value with a gradient and its twin without are then one."""
    copy, indices = Graph(), dict[int, int]()
    for index in graph.needed(outputs):
        kind, operands, detail = graph.nodes[index]
        operands = tuple(indices[operand] for operand in operands)
        if kind == "stop":
            indices[index] = operands[0]
        elif kind == "constant":
            indices[index] = copy.constant(detail)
        else:
            indices[index] = copy.apply(kind, *operands) if detail is None else copy.node(kind, operands, detail)
    return copy, indices


def fused(graph: Graph, outputs: Sequence[int]) -> tuple[list[Operation], list[int]]:
    """The operations in an order that works, and the value that each output has among them."""
    nodes, order = graph.nodes, graph.needed(outputs)
    uses = Counter([*outputs, *(operand for index in order for operand in nodes[index].operands)])
    in_sums = {operand for index in order if nodes[index].kind in _LINEAR for operand in nodes[index].operands}
    inner = {index for index in in_sums if uses[index] == 1 and nodes[index].kind in (*_LINEAR, "mul")}
    same: dict[int, int] = {}
    operations: list[Operation] = []
    spare = len(nodes)  # values from here on are partial sums, and outputs of a layer that nothing reads
    parts: dict[Hashable, int] = {nodes[index][1:]: index for index in order if nodes[index].kind == "part"}
    for index in order:
        kind, operands, detail = nodes[index]
        if kind == "pin":
            same[index] = same.get(operands[0], operands[0])
        elif kind == "dense":
            results = tuple(parts.get(((index,), at), spare + at) for at in range(detail.outputs))
            operations.append(Operation(kind, tuple(same.get(x, x) for x in operands), results, detail))
            spare += detail.outputs
        elif kind in _LINEAR and index not in inner:
            total, *links = _chain(graph, _terms(graph, index, inner, same))
            for count, (name, factors) in enumerate(links, 1):
                result = index if count == len(links) else (spare := spare + 1) - 1
                operations.append(Operation(name, (*total[1], *factors), (result,)))
                total = "", (result,)
            if not links:
                same[index] = total[1][0]
        elif operands and kind != "part" and index not in inner:
            operations.append(Operation(kind, tuple(same.get(x, x) for x in operands), (index,)))
    return operations, [same.get(output, output) for output in outputs]


def _terms(graph: Graph, root: int, inner: set[int], same: dict[int, int]) -> list[tuple[bool, tuple[int, ...]]]:
    """(whether it is subtracted, its one or two factors) for each term of a sum."""
    terms: list[tuple[bool, tuple[int, ...]]] = []
    pending = [(root, False)]
    while pending:
        index, is_minus = pending.pop()
        kind, operands, _ = graph.nodes[index]
        if index != root and index not in inner:
            terms.append((is_minus, (index,)))
        elif kind == "mul":
            terms.append((is_minus, operands))
        else:
            pending.append((operands[-1], is_minus != (kind != "add")))
            pending += [(operand, is_minus) for operand in operands[:-1]]
    return [(is_minus, tuple(same.get(x, x) for x in factors)) for is_minus, factors in terms]


def _chain(graph: Graph, terms: list[tuple[bool, tuple[int, ...]]]) -> list[tuple[str, tuple[int, ...]]]:
    """The value to start from, then the operations that each add to the result so far."""
    first = next((term for term in terms if not term[0] and len(term[1]) == 1), None)
    if first:
        terms.remove(first)
    links: list[tuple[str, tuple[int, ...]]] = [("", first[1] if first else (graph.zero,))]
    for is_minus in (False, True):
        same_sign = [factors for minus, factors in terms if minus == is_minus]
        for start in range(0, len(same_sign), LONGEST_DOT):
            some = same_sign[start : start + LONGEST_DOT]
            if len(some) == len(some[0]) == 1:
                links.append(("sub" if is_minus else "add", some[0]))
            else:
                factors = tuple(x for pair in some for x in (*pair, graph.one)[:2])
                links.append((f"{'minus' if is_minus else 'plus'}{len(some)}", factors))
    return links
