"""(carry, row) → (next carry, outputs), repeated over the rows of many tracks, with its gradient."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_compiler.derivative import gradient
from kalmanrt_compiler.graph import Graph
from kalmanrt_compiler.kernel import library
from kalmanrt_compiler.kernel.program import NO_BIAS, program_of

Array = NDArray[Any]


class Step(NamedTuple):
    graph: Graph
    carry: list[int]
    row: list[int]
    next_carry: list[int]
    outputs: list[int]


class Passed(NamedTuple):
    """The result of a forward pass."""

    carry: Array  # tracks × …: after the last row
    outputs: Array  # rows × tracks × …, or their sums over the rows in float64: tracks × …
    states: Array | None  # the carry before each row, for the way back


class _Job(ctypes.Structure):
    """As `job` in kernel.h."""

    POINTERS = ("weights", "rows", "carry", "states", "outputs", "totals", "seeds", "of_rows", "of_weights")
    _fields_ = [(name, ctypes.c_int64) for name in ("steps", "tracks", "first", "seed_stride")]
    _fields_ += [(name, ctypes.c_void_p) for name in POINTERS]  # type: ignore[misc]


def thread_count() -> int:
    """Every core that this process may use, unless OMP_NUM_THREADS says fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(asked)) if asked.isdigit() and int(asked) else cores


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "kernel")


class Scan:
    """Tracks go in groups as wide as the processor's vectors. Threads take whole groups, so they change no result."""

    def __init__(
        self, step: Step, dtype: Any, free: NDArray[np.bool_] | None = None, free_row: Sequence[int] = ()
    ) -> None:
        """With `free`, it has a gradient: for those weights, for the carry, and for these places of a row."""
        self.dtype, graph = np.dtype(dtype), step.graph
        self.has_gradient = free is not None
        # An entry that the step never reads, such as half of a symmetric matrix, need not be carried if it has a twin.
        read = set(graph.needed([*step.next_carry, *step.outputs]))
        twins = {value: at for at, value in enumerate(step.next_carry) if step.carry[at] in read}
        sources = [at if step.carry[at] in read else twins.get(value, at) for at, value in enumerate(step.next_carry)]
        self._kept, self._sources = np.unique(np.array(sources, np.intp), return_inverse=True)
        carry, following = ([values[at] for at in self._kept] for values in (step.carry, step.next_carry))
        self._outputs, self._free_row = len(step.outputs), len(free_row)
        forward = program_of(graph, [*carry, *step.row], [*following, *step.outputs])
        tables: dict[str, list[int]] = {"sizes": [len(carry), len(step.row), len(step.outputs), len(free_row)]}
        tables |= {"scalars": [], "layers": []}
        if free is not None:
            seeds = [graph.input() for _ in (*following, *step.outputs)]
            wanted = [*carry, *(step.row[at] for at in free_row)]
            found = gradient(graph, zip([*following, *step.outputs], seeds, strict=True), wanted, free.item)
            weights = [leaf for leaf in found.of_leaves if graph.nodes[leaf].kind == "weight"]
            results = [found.of_leaves.get(leaf, graph.zero) for leaf in (*wanted, *weights)]
            tables["scalars"] = [graph.nodes[leaf].detail for leaf in weights]
            for layer, inputs, outputs in found.of_layers:
                tables["layers"] += [len(inputs), *layer[:4], NO_BIAS if layer.bias is None else layer.bias]
                results += [*inputs, *outputs]
            backward = program_of(graph, [*carry, *step.row, *seeds], results)
        else:
            backward = program_of(graph, [], [])
        real = "double" if self.dtype == np.float64 else "float"
        self._library = library.load(real, {"forward": forward, "backward": backward}, tables)
        self.lanes = int(self._library.lanes())
        self._memory = np.empty(0, self.dtype)

    def forward(
        self, weights: Array, carry: Array, rows: Array, are_summed: bool, keeps_states: bool = False
    ) -> Passed:
        """`carry` is tracks × …, and `rows` is rows × tracks × …."""
        steps, tracks = rows.shape[:2]
        carry = np.array(carry[:, self._kept], self.dtype, order="C")
        outputs = (
            np.zeros((tracks, self._outputs)) if are_summed else np.empty((steps, tracks, self._outputs), self.dtype)
        )
        states = self._room((-(-tracks // self.lanes), steps, len(self._kept), self.lanes)) if keeps_states else None
        arrays = {"weights": weights, "rows": rows, "carry": carry, "totals" if are_summed else "outputs": outputs}
        self._run(self._library.run_forward, arrays, {} if states is None else {"states": states})
        return Passed(carry[:, self._sources], outputs, states)

    def _room(self, shape: tuple[int, ...]) -> Array:
        """The last pass's memory, if nothing views it any more. Fresh pages cost a tenth of a gradient."""
        if len(self._memory) < math.prod(shape) or sys.getrefcount(self._memory) > 2:
            self._memory = np.empty(math.prod(shape), self.dtype)
        return self._memory[: math.prod(shape)].reshape(shape)

    def backward(self, weights: Array, rows: Array, states: Array, seeds: Array) -> tuple[Array, Array, Array]:
        """From the gradient of the outputs, those of the weights, the first carry and the rows' free places."""
        steps, tracks = rows.shape[:2]
        of_kept, of_weights = np.empty((tracks, len(self._kept)), self.dtype), np.zeros((len(states), len(weights)))
        of_rows = np.empty((steps, tracks, self._free_row), self.dtype)
        arrays = {
            "weights": weights,
            "rows": rows,
            "carry": of_kept,
            "seeds": seeds.astype(self.dtype),
            "of_rows": of_rows,
        }
        stride = tracks * self._outputs if seeds.ndim == 3 else 0
        self._run(self._library.run_backward, arrays, {"states": states, "of_weights": of_weights}, stride)
        of_carry = np.zeros((tracks, len(self._sources)), self.dtype)
        of_carry[:, self._kept] = of_kept
        return of_weights.sum(axis=0), of_carry, of_rows

    def _run(
        self, function: Callable[..., int], shared: dict[str, Array], per_group: dict[str, Array], stride: int = 0
    ) -> None:
        """`per_group` has an entry for each group."""
        shared = {name: np.ascontiguousarray(array) for name, array in shared.items()}
        steps, tracks = shared["rows"].shape[:2]
        if shared["rows"].dtype != self.dtype or shared["weights"].dtype != self.dtype:
            raise ValueError("The arrays are of another precision than the kernel.")

        def run_group(group: int) -> int:
            arrays = shared | {name: array[group] for name, array in per_group.items()}
            pointers = (arrays[name].ctypes.data if name in arrays else None for name in _Job.POINTERS)
            return function(ctypes.byref(_Job(steps, tracks, group * self.lanes, stride, *pointers)))

        groups = range(-(-tracks // self.lanes))
        mapping = map if min(len(groups), threads := thread_count()) == 1 else _pool(threads, os.getpid()).map
        if any(list(mapping(run_group, groups))):
            raise MemoryError
