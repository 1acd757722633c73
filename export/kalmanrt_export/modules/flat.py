"""The phases and routes of a user's filter as the one step of a model file, with a flat state."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from kalmanrt_compiler.general.finite import HUGE, Finite, finite, flagged
from kalmanrt_compiler.general.merging import Values, merged
from kalmanrt_compiler.general.scalar import Scalar, any_of
from kalmanrt_compiler.graph import Graph, Trace, Traced
from kalmanrt_export.modules.phases import Machine
from kalmanrt_export.modules.routes import Explorer, Route, Slot
from kalmanrt_export.modules.trial import Trial


class FlatStep(NamedTuple):
    """The state has the parts that `kalmanrt.description` names, then the slots, and last any number of the phase."""

    trace: Trace
    places: dict[Slot, int]  # a slot that is the estimate lies where that does
    nan_places: dict[Slot, int]  # of a flag, for each slot that may hold NaN
    takes_start: bool
    phases: int


def flat_step(explorer: Explorer, machine: Machine, trial: Trial) -> FlatStep:
    classes, size, controls = _classes(machine), trial.states, explorer.user.sizes.controls
    phase, slots = explorer.graph.input(), machine.slots
    is_sound, next_phase, *results = (node or 0 for node in _whole_step(explorer.graph, machine, classes, phase))
    outputs, nexts = results[: -len(slots) or None], results[len(results) - len(slots) :]
    running, upper = 2 * size, np.triu_indices(size * trial.has_covariance)
    places, end = _places(slots, nexts, outputs[:size], running + 1 + controls + len(upper[0]))
    nan_places = {slot: end + index for index, slot in enumerate(s for s in slots if s.path in trial.may_hold_nan)}
    end += len(nan_places) + (max(classes) > 0)

    graph = Graph()
    reading, state = (
        [Scalar(graph, graph.input()) for _ in range(count)] for count in (len(explorer.reading) + 1, end)
    )
    observations = reading[: len(explorer.reading) - controls]
    pairs = zip(reading[len(observations) : -1], state[running + 1 :], strict=False)
    held = [(given.apply("present") + given.is_nan() * last).pinned() for given, last in pairs]
    given = [Finite(y.apply("present"), frozenset([y.is_nan().node] * trial.takes_absent)) for y in observations]
    inputs = dict(zip(explorer.reading, [*given, *map(Finite, held)], strict=True)) | {phase: Finite(state[-1])}
    firsts, nodes = _first_values(machine), {slot: node for node, slot in explorer.slots.items()}
    for slot, place in places.items():
        is_new, first = (1 - state[size + place if place < size else running]).pinned(), firsts.get(slot, 0)
        value = state[place] + is_new * float(np.nan_to_num(first, posinf=HUGE, neginf=-HUGE))
        flags = [(state[nan_places[slot]] + is_new * float(first != first)).node] if slot in nan_places else []
        inputs[nodes[slot]] = Finite(value, frozenset(flags))

    zero, largest = Scalar(graph, 0), float(np.finfo(trial.precision).max)
    sound, turn, *found = finite(explorer.graph, [is_sound, next_phase, *results], inputs, zero, largest)
    shown, kept = found[: len(outputs)], dict(zip(slots, found[len(outputs) :], strict=True))
    faults = frozenset[int]().union(
        *(value.unsure for value in (sound, turn, *found)),
        *(value.nan for value in (*shown, *(value for slot, value in kept.items() if slot not in nan_places))),
        [] if trial.takes_absent else [y.is_nan().node for y in observations],
    )
    mean, matrix = [value.value for value in shown[:size]], np.array([value.value for value in shown[size:]], object)
    matrix = (square := matrix.reshape(size, -1)) / 2 + square.T / 2 if trial.has_covariance else matrix.reshape(0, 0)
    # An infinite flag is how a step tells any runtime to refuse its reading.
    flag = 1 / (1 - any_of([flagged(graph, faults), 1 - sound.value]))
    next_state = [*mean, *[zero + 1] * size, flag, *held, *matrix[upper]]
    next_state += [zero] * (end - len(next_state) - 1) + [turn.value] * (end > len(next_state))
    for slot, result in kept.items():
        next_state[places[slot]] = result.value
        if slot in nan_places:
            next_state[nan_places[slot]] = flagged(graph, result.nan)
    tensors = [np.array(part, object) for part in (reading, state, mean, *[matrix] * trial.has_covariance, next_state)]
    traced = [Traced([value.node for value in tensor.flat], tensor.shape) for tensor in tensors]
    takes_start = {*range(size)} <= {places[slot] for slot in machine.read_first if slot not in nan_places}
    return FlatStep(Trace(graph, traced[:2], traced[2:]), places, nan_places, takes_start, max(classes) + 1)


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
