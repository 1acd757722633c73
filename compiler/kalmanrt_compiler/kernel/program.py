"""A graph as tables for the kernel: runs of operations of one kind, on numbered slots of a workspace."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from kalmanrt_compiler.graph import UNARY, Graph
from kalmanrt_compiler.kernel.fusing import LONGEST_DOT, Operation, fused, plain_copy

DOTS = [f"{sign}{count}" for sign in ("plus", "minus") for count in range(1, LONGEST_DOT + 1)]
BINARY = ("add", "sub", "mul", "div", "max", "pow", "atan2", "gate", "hide")
KINDS = ("end", "dense", *DOTS, *BINARY, *UNARY, "absent", "present")
NO_BIAS = 2**32 - 1
_REACH = 400  # operations: how far ahead a run may gather others. Further would keep more values alive


class Program(NamedTuple):
    """Each run in `code` is its kind, its length, and for each operation the slots of its result and operands.

    Those are times 8, which leaves a factor that the processor's addressing applies for nothing.
    """

    code: list[int]
    slots: int
    constants: dict[int, float]  # by slot
    weights: dict[int, int]  # slot → the place of the weight that it holds
    inputs: list[int]  # slots
    outputs: list[int]


def program_of(graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> Program:
    graph, indices = plain_copy(graph, [*inputs, *outputs])
    operations, results = fused(graph, [indices[output] for output in outputs])
    runs = _runs(operations)
    last_use = {value: count for count, op in enumerate(op for run in runs for op in run) for value in op.operands}
    slots = {index: slot for slot, index in enumerate(at for at, node in enumerate(graph.nodes) if not node.operands)}
    fixed = {index: slots[index] for index in slots if graph.nodes[index].kind != "input"}
    kept, free, size = {*fixed, *results}, list[int](), len(slots)
    code, count = [], 0
    for run in runs:
        code += [KINDS.index(run[0].kind), len(run)]
        for kind, operands, targets, layer in run:
            # The slot that was freed last is the likeliest to be in the cache. A layer reads while it writes.
            ended = [slots[x] for x in dict.fromkeys(operands) if last_use[x] == count and x not in kept]
            free += ended if kind != "dense" else ()
            for value in targets:
                slots[value] = free.pop() if free else (size := size + 1) - 1
            if kind == "dense":
                code += [len(operands), *layer[:4], NO_BIAS if layer.bias is None else layer.bias]
                free += [*ended, *(slots[value] for value in targets if value not in last_use and value not in kept)]
            code += [8 * slots[value] for value in (*targets, *operands)]
            count += 1
    leaves = {slot: graph.nodes[index] for index, slot in fixed.items()}
    return Program(
        [*code, 0],
        size,
        {slot: leaf.detail for slot, leaf in leaves.items() if leaf.kind == "constant"},
        {slot: leaf.detail for slot, leaf in leaves.items() if leaf.kind == "weight"},
        [slots[indices[value]] for value in inputs],
        [slots[value] for value in results],
    )


def _runs(operations: list[Operation]) -> list[list[Operation]]:
    """The earliest operation that is left goes next, with those near it of its kind that are ready."""
    makers = {value: index for index, operation in enumerate(operations) for value in operation.results}
    users: list[list[int]] = [[] for _ in operations]
    waiting = []
    ready: defaultdict[str, list[int]] = defaultdict(list)  # heaps
    for index, operation in enumerate(operations):
        sources = {makers[value] for value in operation.operands if value in makers}
        waiting.append(len(sources))
        for source in sources:
            users[source].append(index)
        if not sources:
            ready[operation.kind].append(index)
    runs = []
    for first, operation in enumerate(operations):
        if waiting[first] < 0:
            continue
        heap, run = ready[operation.kind], []
        while heap and heap[0] < first + _REACH:
            run.append(operations[index := heapq.heappop(heap)])
            waiting[index] = -1
            for user in users[index]:
                waiting[user] -= 1
                if not waiting[user]:
                    heapq.heappush(ready[operations[user].kind], user)
        runs.append(run)
    return runs
