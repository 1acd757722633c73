"""The kinds of state that the Python side of a filter passes through, each with its own program.

A flag for the first step makes two phases, and a window that fills makes one for each length. A counter or a log would
make them without end. So only the first few values of each attribute are told apart, and later states are traced as
probes, to see that they compute the same. If one does not, more values are told apart, up to a limit.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from kalmanrt_export.errors import ExportError
from kalmanrt_export.modules.routes import Explorer, Route, Slot
from kalmanrt_export.modules.snapshot import Snapshot
from kalmanrt_export.modules.spying import spy
from kalmanrt_export.modules.trial import Trial

_DEPTHS = (2, 6, 18, 50)  # how many values of one attribute are told apart
_MOST_PHASES = 120
_FAR = (10**3, 10**6, 10**9)


@dataclass(eq=False)
class Phase:
    before: Snapshot
    routes: list[Route]


class Machine(NamedTuple):
    phases: list[Phase]  # a track starts in the first
    successors: dict[Route, int]
    slots: list[Slot]  # those that a later estimate depends on
    read_first: list[Slot]  # those whose values at the start matter

    def behaviour(self, routes: Sequence[Route]) -> Hashable:
        """Of one step."""
        return tuple((route.decisions, route.outputs, tuple(map(route.value, self.slots))) for route in routes)


class Finder:
    def __init__(self, explorer: Explorer, trial: Trial) -> None:
        self._explorer, self._trial, self._start, self._depth = explorer, trial, trial.start, 0
        self._ranks: dict[str, dict[Any, int]] = {}  # for each attribute, its values in the order of their appearance
        self._traced: dict[Snapshot, Phase] = {}
        self._numbers: dict[Hashable, int] = {}  # of the phases, by their keys

    def machine(self) -> Machine:
        fault = f"The filter's Python attributes have over {_MOST_PHASES} combinations of values."
        for self._depth in _DEPTHS:
            if (machine := self._explored()) is None:
                break
            self._refuse_unknown(machine)
            if not self._trial.is_repeatable:
                raise ExportError(
                    "The step differs between two runs from the same state. Either it is random, or some of its state "
                    "lies outside the objects that were given, such as in a global variable."
                )
            if (found := next(self._faults(machine), None)) is None:
                self._check_reset(machine, self._trial.again)
                return machine
            fault = found
        raise ExportError(fault)

    def _check_reset(self, machine: Machine, again: Snapshot) -> None:
        """`again` is from a reset after a run."""
        start, paths = self._start, sorted({slot.path for slot in machine.read_first} & again.tensors.keys())
        left = [path for path in paths if again.differs(start, path)]
        if not left and not self._is_like(machine, machine.phases[0], self._phase(again).routes):
            left = [path for path in again.values if again.values[path] != start.values.get(path, ...)] or ["the state"]
        if left:
            raise ExportError(
                f"`reset` is incomplete: {listed(left)} keeps its value from the run before, and reaches the estimate."
            )

    def _read_first(self, routes: Sequence[Route], slots: Sequence[Slot]) -> list[Slot]:
        results = (node for r in routes for node in (*r.outputs, *dict(r.decisions), *map(r.value, slots)) if node)
        needed = self._explorer.graph.needed(results)
        return [self._explorer.slots[node] for node in needed if node in self._explorer.slots]

    def _phase(self, before: Snapshot) -> Phase:
        if before not in self._traced:
            self._traced[before] = Phase(before, self._explorer.routes(before))
        return self._traced[before]

    def _explored(self) -> Machine | None:
        phases, successors, self._numbers = [self._phase(self._start)], {}, {self._key(self._start): 0}
        for route in (route for phase in phases for route in phase.routes):
            if route.after:
                successors[route] = self._numbers.setdefault(self._key(route.after, learns=True), len(phases))
                if successors[route] == len(phases):
                    phases.append(self._phase(route.after))
            if len(phases) > _MOST_PHASES:
                return None
        slots = self._live_slots([route for phase in phases for route in phase.routes])[0]
        return Machine(phases, successors, slots, self._read_first(phases[0].routes, slots))

    def _ranked(self, snapshot: Snapshot, learns: bool = False) -> dict[str, int]:
        """The attributes that are not as at the start. What lies in a container only counts near its end."""
        found, first = {}, self._start.values
        for path in snapshot.values.keys() | first.keys():
            if (value := snapshot.values.get(path, ...)) != first.get(path, ...) and snapshot.depth(
                path
            ) <= self._depth:
                ranks = self._ranks.setdefault(path, {})
                found[path] = min(
                    ranks.setdefault(value, len(ranks)) if learns else ranks.get(value, self._depth), self._depth
                )
        return found

    def _key(self, snapshot: Snapshot, learns: bool = False) -> Hashable:
        return frozenset(self._ranked(snapshot, learns).items())

    def _live_slots(self, routes: Sequence[Route]) -> tuple[list[Slot], set[int]]:
        """With all the nodes that they and the outputs need."""
        graph, slots, needed = self._explorer.graph, self._explorer.slots, set[int]()
        pending = [node for route in routes for node in (*route.outputs, *dict(route.decisions))]
        while pending:
            if (node := pending.pop()) not in needed:
                needed.add(node)
                pending += graph.nodes[node].operands
                pending += filter(None, (route.value(slots[node]) for route in routes)) if node in slots else ()
        return sorted(slots[node] for node in needed if node in slots), needed

    def _refuse_unknown(self, machine: Machine) -> None:
        routes, nodes = [route for phase in machine.phases for route in phase.routes], self._explorer.graph.nodes
        if not any(route.outputs for route in machine.phases[0].routes):
            raise ExportError(f"While it is traced, `step` {self._explorer.failure}.")
        for name, is_random, line, _ in (
            nodes[n].detail for n in sorted(self._live_slots(routes)[1]) if nodes[n].kind == "unknown"
        ):
            if is_random:
                raise ExportError(f"The step is random: {line} calls {name}. If that is dropout, call eval() first.")
            raise ExportError(f"{line} needs the operation {name}, which kalmanrt cannot compile in this form.")

    def _faults(self, machine: Machine) -> Iterator[str]:
        for phase in machine.phases:
            for path in (path for path in self._unsettled(phase.before) if path in phase.before.setters):
                if not all(self._is_like(machine, phase, routes) for routes in self._with_later_values(phase, path)):
                    yield (
                        f"The Python number {path} keeps changing, and reaches the estimate. A model holds only "
                        "tensors: make it one, and choose with torch.where."
                    )
        folded = {number: route.after for route, number in machine.successors.items() if route.after}
        probes = [*folded.items(), *((self._numbers.get(self._key(later)), later) for later in self._trial.later)]
        for number, probe in probes:
            if number is not None and not self._is_like(machine, machine.phases[number], self._phase(probe).routes):
                yield self._why_unlike(machine.phases[number].before, probe)

    def _unsettled(self, snapshot: Snapshot) -> list[str]:
        return sorted(path for path, rank in self._ranked(snapshot).items() if rank == self._depth)

    def _with_later_values(self, phase: Phase, path: str) -> Iterator[list[Route]]:
        """The step with a number set far ahead, and near all that the code compares it with or divides it by."""
        value, put = phase.before.values[path], phase.before.setters[path]
        first, marks, moduli = self._start.values.get(path), {0}, set[float]()
        direction = -1 if isinstance(first, int | float) and value < first else 1
        self._explorer.routes(phase.before, partial(put, spy(value, marks, moduli)))
        bases = {0, *((value // modulus + 2 * direction) * modulus for modulus in moduli if modulus)}
        candidates = {*map(sum, product(bases, marks, (-1, 0, 1))), *(value + direction * far for far in _FAR)}
        for candidate in sorted(c for c in candidates if 0 < (c - value) * direction < 2**62):
            routes = self._explorer.routes(phase.before, partial(put, type(value)(candidate)))
            yield from [routes] if routes[0].outputs else []  # else it has outgrown a log, say

    def _is_like(self, machine: Machine, phase: Phase, routes: Sequence[Route], looks_ahead: bool = True) -> bool:
        if machine.behaviour(phase.routes) != machine.behaviour(routes):
            return False
        ahead = [(r.after, machine.successors[usual]) for usual, r in zip(phase.routes, routes, strict=True) if r.after]
        return not looks_ahead or all(
            self._numbers.get(self._key(after)) == number
            or self._is_like(machine, machine.phases[number], self._phase(after).routes, looks_ahead=False)
            for after, number in ahead
        )

    def _why_unlike(self, usual: Snapshot, probe: Snapshot) -> str:
        changed = [path for path in self._unsettled(probe) if probe.values.get(path) != usual.values.get(path)]
        read = {slot.path for slot in self._live_slots(self._phase(probe).routes)[0]}
        if grown := [path for path in changed if any(other.startswith(path) for other in read)]:
            return f"The state grows: the estimate depends on ever more of {listed(grown)}. A model's has a fixed size."
        return f"The step is random, or changes with {listed(changed) or 'time'} in a way that no model can hold."


def listed(paths: Iterable[str], most: int = 4) -> str:
    names = list(dict.fromkeys(paths))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
