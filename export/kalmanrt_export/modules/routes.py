"""One step of the user's code, traced along each route through its branches on tensors' values."""

import contextlib
import io
import warnings
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from kalmanrt.engines.engine import Floats
from kalmanrt_compiler.general.calls import Calls
from kalmanrt_compiler.general.layers import Layers
from kalmanrt_compiler.general.shadows import Nodes
from kalmanrt_compiler.general.tracer import Tracer
from kalmanrt_compiler.graph import Graph
from kalmanrt_export.errors import ExportError
from kalmanrt_export.modules.snapshot import Snapshot
from kalmanrt_export.modules.user_filter import UserFilter, current_line, raised

MOST_ROUTES = 64
_MOST_TURNS = 6  # away from the usual side, on one route: a loop on a value is unrolled so many times
_MOST_DECISIONS = 500

Decision = tuple[int, bool]  # a condition's node, and the side that is taken


class Slot(NamedTuple):
    """One number of a tensor. Its index counts from the end, so that it stays the same in a tensor that grows."""

    path: str
    position: tuple[int, ...]

    def lies_in(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == len(self.position) and all(
            -at <= side for at, side in zip(self.position, shape, strict=True)
        )


@dataclass(eq=False)
class Route:
    decisions: tuple[Decision, ...]
    outputs: tuple[int, ...] = ()  # none if the route ends in a refusal
    tensors: Mapping[str, Nodes] = field(default_factory=dict)  # those that may change, after the step
    after: Snapshot | None = None
    guard: str = ""  # the line, if the user's code has a result here and the model has none

    def value(self, slot: Slot) -> int | None:
        nodes = self.tensors.get(slot.path)
        return int(nodes[slot.position]) if nodes is not None and slot.lies_in(nodes.shape) else None


class NewStateError(Exception):
    """A tensor has changed that was taken for a constant. All must be traced again."""


class _EndlessError(BaseException):
    """It passes through the user's `except Exception`."""


class _Driver:
    """Takes the `first` sides at the first branches. At any later one it takes the side that it took the first time."""

    def __init__(self, first: list[bool], usual: dict[tuple[str, int], bool]) -> None:
        self._first, self._usual, self._visits = first, usual, Counter[str]()
        self.decisions: dict[int, bool] = {}
        self.lines: list[str] = []
        self.escape: tuple[str, str] | None = None
        self.line = current_line

    def decide(self, condition: int, value: bool) -> bool:
        if condition not in self.decisions:
            if len(self.lines) == _MOST_DECISIONS:
                raise _EndlessError
            self._visits[line := current_line()] += 1
            is_told = len(self.lines) < len(self._first)
            side = (
                self._first[len(self.lines)] if is_told else self._usual.setdefault((line, self._visits[line]), value)
            )
            self.decisions[condition] = side
            self.lines.append(line)
        return self.decisions[condition]

    def escapes(self, how: str) -> None:
        self.escape = self.escape or (current_line(), how)


class Explorer:
    """All its traces go into one graph, in which the same computation is the same node."""

    def __init__(self, user: UserFilter, row: Floats, changing: Collection[str], holders: Collection[str]) -> None:
        """`row` is a reading to trace with, and `changing` has the paths of the tensors that are known to change."""
        self.user, self._row, self.changing, self.graph = user, row, set(changing), Graph()
        self.layers, self.reading = Layers(self.graph), [self.graph.input() for _ in row]
        self.slots: dict[int, Slot] = {}  # by their input nodes
        self._holders = holders
        self._nodes: dict[Slot, int] = {}
        self._inputs: dict[tuple[str, tuple[int, ...]], Nodes] = {}
        self._usual: dict[tuple[str, int], bool] = {}
        self._shrinking: set[str] = set()
        self._constants: set[str] = set()  # the paths that have been traced as such
        self.failure: str | None = None  # of the latest route that raised

    def routes(self, before: Snapshot, prepare: Callable[[], None] = lambda: None) -> list[Route]:
        """The usual route comes first. `prepare` may change the user's objects once they are as in `before`."""
        found, pending = list[Route](), deque[tuple[list[Decision], int, str]]([([], 0, "")])
        while pending:
            first, turns, line = pending.popleft()
            if len(found) >= MOST_ROUTES or turns > _MOST_TURNS:
                found.append(Route(tuple(first), guard=line))
                continue
            route, driver = self._traced(before, prepare, [side for _, side in first])
            found.append(route)
            for index, (condition, side) in enumerate(route.decisions[len(first) :], len(first)):
                pending.append(([*route.decisions[:index], (condition, not side)], turns + 1, driver.lines[index]))
        return found

    def _traced(self, before: Snapshot, prepare: Callable[[], None], first: list[bool]) -> tuple[Route, _Driver]:
        before.restore()
        prepare()
        tracer = Tracer(self.graph, self.layers, driver := _Driver(first, self._usual))
        calls, arguments, failure = Calls(tracer, self._shrinking), self.user.arguments(self._row), None
        for tensor, nodes in zip(arguments, np.split(np.array(self.reading), [len(arguments[0])]), strict=False):
            tracer.shadows.write(tensor, nodes)
        self._constants |= before.tensors.keys() - self.changing
        # Of tensors that share memory, the smallest names it, or else one that holds the estimate.
        order = {path: (-tensor.numel(), path in self._holders, path) for path, tensor in before.tensors.items()}
        for path in sorted(order.keys() & self.changing, key=order.__getitem__):
            tracer.shadows.write(before.tensors[path], self._inputs_of(path, before.tensors[path]))
        try:
            with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"), calls, tracer:
                results = self.user.step(*arguments)
        except (Exception, _EndlessError) as error:
            failure = error
        if calls.is_spoilt:
            return self._traced(before, prepare, first)
        decisions = tuple(driver.decisions.items())
        if driver.escape and not first and not failure:
            raise ExportError(
                "{} takes a value out of torch {}, so no trace can follow it. Keep it a tensor.".format(*driver.escape)
            )
        if isinstance(failure, _EndlessError):
            raise ExportError(f"{driver.lines[-1]} branches on values over {_MOST_DECISIONS} times in one step.")
        if failure or driver.escape:
            self.failure = raised(failure) if failure else None
            return Route(decisions, guard=driver.escape[0] if driver.escape and not failure else ""), driver
        after = self.user.snapshot()
        self._note_changes(before, after, tracer)
        tensors = {path: tracer.shadows.read(after.tensors[path]) for path in after.tensors.keys() & self.changing}
        outputs = tuple(node for result in results for node in tracer.shadows.read(result).tolist())
        return Route(decisions, outputs, tensors, after), driver

    def _note_changes(self, before: Snapshot, after: Snapshot, tracer: Tracer) -> None:
        """A constant may share memory with a state, as after `self.x = self.x0`, and then looks live from the start."""
        for path in after.tensors.keys() - self.changing:
            nodes = tracer.shadows.read(tensor).flat if tracer.shadows.has(tensor := after.tensors[path]) else ()
            is_shared = path in before.tensors and tensor.is_set_to(before.tensors[path])
            kinds = ("constant", "input") if is_shared else ("constant",)
            if after.differs(before, path) or any(self.graph.nodes[node].kind not in kinds for node in nodes):
                self.changing.add(path)
        if self.changing & self._constants:
            raise NewStateError

    def _inputs_of(self, path: str, tensor: Tensor) -> Nodes:
        if (key := (path, shape := tuple(tensor.shape))) not in self._inputs:
            slots = [
                Slot(path, tuple(at - side for at, side in zip(index, shape, strict=True)))
                for index in np.ndindex(shape)
            ]
            for slot in (slot for slot in slots if slot not in self._nodes):
                self._nodes[slot] = node = self.graph.input()
                self.slots[node] = slot
            self._inputs[key] = np.array([self._nodes[slot] for slot in slots], np.int64)
        return self._inputs[key]
