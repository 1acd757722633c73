"""The phases and routes of a user's filter as the one step of a model file, with a flat state."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from kalmanrt_compiler.general.finite import HUGE, Finite, finite, flagged
from kalmanrt_compiler.general.merging import Values, merged
from kalmanrt_compiler.general.scalar import Scalar, any_of
from kalmanrt_compiler.graph import Graph, Trace, Traced
from kalmanrt_export.modules.phases import Machine
from kalmanrt_export.modules.routes import Explorer, Route, Slot
from kalmanrt_export.modules.trial import Trial


class FlatStep:
    """The state has the parts that `kalmanrt.description` names, then the slots, and last any number of the phase.

    A slot that is the estimate lies where that does, and one that may hold NaN has a flag for that. The `known` flags
    become 1 once the track is in a phase that it never leaves, if there is one. A shortcut then leaves out the rest.
    """

    def __init__(self, explorer: Explorer, machine: Machine, trial: Trial) -> None:
        self._explorer, self._trial, self._slots, classes = explorer, trial, machine.slots, _classes(machine)
        self._phase, self._firsts, size = explorer.graph.input(), _first_values(machine), trial.states
        self._results = [node or 0 for node in _whole_step(explorer.graph, machine, classes, self._phase)]
        self._running, self._upper = 2 * size, np.triu_indices(size * trial.has_covariance)
        nexts = self._results[len(self._results) - len(self._slots) :]
        first = self._running + 1 + explorer.user.sizes.controls + len(self._upper[0])
        self.places, end = _places(self._slots, nexts, self._results[2:][:size], first)
        with_nan = [slot for slot in self._slots if slot.path in trial.may_hold_nan]
        self._nan_places = {slot: place for place, slot in enumerate(with_nan, end)}
        self.phases, self.size = max(classes) + 1, end + len(with_nan) + (max(classes) > 0)
        self.takes_start = {*range(size)} <= {self.places[slot] for slot in machine.read_first if slot not in with_nan}
        ahead = {
            classes[k]: {classes[machine.successors[r]] for r in p.routes if r.after}
            for k, p in enumerate(machine.phases)
        }
        lasting = [number for number in ahead if ahead[number] == {number}]
        self._lasting = lasting[0] if len(lasting) == 1 else None

    def trace(self, is_shortcut: bool = False, may_be_nan: bool = True) -> Trace:
        graph, trial, controls, size = Graph(), self._trial, self._explorer.user.sizes.controls, self._trial.states
        graph.inputs_may_be_nan, zero = may_be_nan, Scalar(graph, 0)
        reading, state = (
            [Scalar(graph, graph.input()) for _ in range(n)] for n in (len(self._explorer.reading) + 1, self.size)
        )
        observations = reading[: -1 - controls]
        pairs = zip(reading[len(observations) : -1], state[self._running + 1 :], strict=False)
        held = [(given.apply("present") + given.is_nan() * last).pinned() for given, last in pairs]
        given = [Finite(y.apply("present"), frozenset([y.is_nan().node] * trial.takes_absent)) for y in observations]
        inputs = dict(zip(self._explorer.reading, [*given, *map(Finite, held)], strict=True)) | self._stored(
            state, is_shortcut
        )
        sound, turn, *found = finite(
            self._explorer.graph, self._results, inputs, zero, float(np.finfo(trial.precision).max)
        )
        shown = found[: len(found) - len(self._slots)]
        kept = dict(zip(self._slots, found[len(shown) :], strict=True))
        faults = frozenset[int]().union(
            *(value.unsure for value in (sound, turn, *found)),
            *(value.nan for value in (*shown, *(kept[slot] for slot in kept if slot not in self._nan_places))),
            [] if trial.takes_absent else [y.is_nan().node for y in observations],
        )
        mean, square = (
            [value.value for value in shown[:size]],
            np.array([value.value for value in shown[size:]], object),
        )
        square = square.reshape(size * trial.has_covariance, size * trial.has_covariance)
        matrix, is_known = (
            square / 2 + square.T / 2,
            zero + 1 if self._lasting is None else turn.value.equals(self._lasting),
        )
        # An infinite flag is how a step tells any runtime to refuse its reading.
        flag = 1 / (1 - any_of([flagged(graph, faults), 1 - sound.value]))
        next_state = [*mean, *[is_known] * size, flag, *held, *matrix[self._upper]]
        next_state += [turn.value] * (self.size - len(next_state))
        for slot, result in kept.items():
            next_state[self.places[slot]] = result.value
        for slot, place in self._nan_places.items():
            next_state[place] = flagged(graph, kept[slot].nan)
        tensors = [
            np.array(part, object) for part in (reading, state, mean, *[matrix] * trial.has_covariance, next_state)
        ]
        traced = [Traced([value.node for value in tensor.flat], tensor.shape) for tensor in tensors]
        return Trace(graph, traced[:2], traced[2:])

    def _stored(self, state: Sequence[Scalar], is_shortcut: bool) -> dict[int, Finite]:
        """The phase and the slots, by their nodes. A new track stores zeros, and its first values are added."""
        size, nodes = self._trial.states, {slot: node for node, slot in self._explorer.slots.items()}
        found = {
            self._phase: Finite(
                state[-1].lifted(self._lasting) if is_shortcut and self._lasting is not None else state[-1]
            )
        }
        for slot, place in self.places.items():
            is_new = (1 - state[self._running] - (state[size + place] if place < size else 0)).apply("relu") * (
                not is_shortcut
            )
            first = self._firsts.get(slot, 0)
            flags = (
                [(state[self._nan_places[slot]] + is_new * float(first != first)).node]
                if slot in self._nan_places
                else []
            )
            found[nodes[slot]] = Finite(
                state[place] + is_new * float(np.nan_to_num(first, posinf=HUGE, neginf=-HUGE)), frozenset(flags)
            )
        return found


def _first_values(machine: Machine) -> dict[Slot, float]:
    start = machine.phases[0].before
    contents = {path: start.content(path) for path in {slot.path for slot in machine.slots} & start.tensors.keys()}
    present = (
        slot for slot in machine.slots if slot.path in contents and slot.lies_in(tuple(contents[slot.path].shape))
    )
    return {slot: float(contents[slot.path][slot.position]) for slot in present}


def _places(
    slots: Sequence[Slot], nexts: Sequence[int], mean: Sequence[int], first: int
) -> tuple[dict[Slot, int], int]:
    """And where they end. Slots that always get the same value share a place."""
    by_value = {node: place for place, node in enumerate(mean)}
    others = [node for node in dict.fromkeys(nexts) if node not in by_value]
    by_value |= {node: place for place, node in enumerate(others, first)}
    return {slot: by_value[node] for slot, node in zip(slots, nexts, strict=True)}, first + len(others)


def _numbered(keys: Collection[Hashable]) -> list[int]:
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return [numbers[key] for key in keys]


def _classes(machine: Machine) -> list[int]:
    """A number for each phase, which is the same for those that no run can tell apart."""
    classes, before = _numbered([machine.behaviour(phase.routes) for phase in machine.phases]), None
    while classes != before:
        ahead = (tuple(classes[machine.successors[r]] for r in phase.routes if r.after) for phase in machine.phases)
        classes, before = _numbered([*zip(classes, ahead, strict=True)]), classes
    return classes


def _whole_step(graph: Graph, machine: Machine, classes: Sequence[int], phase: int) -> Values:
    """Whether it has a result, the next phase, the outputs, and the next value of each slot."""
    count = max(len(route.outputs) for route in machine.phases[0].routes) + len(machine.slots)
    programs: dict[Hashable, list[int]] = {}
    for number in range(max(classes) + 1):
        programs.setdefault(machine.behaviour(machine.phases[classes.index(number)].routes), []).append(number)

    def joined(routes: Sequence[Route], depth: int, values: dict[Route, Values]) -> Values:
        if len(routes) == 1:
            return values[routes[0]]
        sides = ([route for route in routes if route.decisions[depth][1] == side] for side in (True, False))
        return merged(graph, routes[0].decisions[depth][0], *(joined(side, depth + 1, values) for side in sides))

    whole: Values = [None] * (count + 2)
    for numbers in programs.values():
        flags, alike = (
            [Scalar(graph, phase).equals(k) for k in numbers],
            [machine.phases[classes.index(k)] for k in numbers],
        )
        values: dict[Route, Values] = {}
        for route, *twins in zip(*(each.routes for each in alike), strict=True):
            values[route] = [graph.zero, *[None] * (count + 1)]
            if route.after:
                ahead = [classes[machine.successors[twin]] for twin in (route, *twins)]
                turn = sum(
                    (flag * (k - ahead[0]) for flag, k in zip(flags, ahead, strict=True)), flags[0].lifted(ahead[0])
                )
                values[route] = [graph.one, turn.node, *route.outputs, *map(route.value, machine.slots)]
        whole = merged(graph, any_of(flags).node, joined(alike[0].routes, 0, values), whole)
    return whole
