"""Ground truth from another recording, at the times of the readings."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import LogError
from kalmanrt.units import full_turn
from kalmanrt_logs.maps.applying import Applied, Column
from kalmanrt_logs.maps.map_file import TRUTH
from kalmanrt_logs.maps.spool import Span, Spool
from kalmanrt_logs.maps.timing import check_clocks, interpolated, shift_between
from kalmanrt_logs.recordings.recording import Nanoseconds, Recording, Values


class Truth:
    def __init__(
        self, recording: Recording, readings: Applied, truth: Recording, applied: Applied, model: Description | None
    ) -> None:
        ours, theirs = ({n: g for n, g in own.groups.items() if g.spool.size} for own in (readings, applied))
        for name, groups in ((recording.name, ours), (truth.name, theirs)):
            if not groups or not all(group.has_times for group in groups.values()):
                raise LogError(f"--truth goes by time, and {name} has no times.")
            if any(len(group.tracks) > 1 for group in groups.values()):
                raise LogError(f"--truth goes with a recording of one track, and {name} has several.")
        span, other = (Span.joined(group.spool.span for group in groups.values()) for groups in (ours, theirs))
        files = recording.member(next(iter(ours))), truth.member(next(iter(theirs)))
        shift = 0 if truth.context.rule("").offset else shift_between(files[0], span, files[1], other)
        remedy = f" The key for the truth's is {TRUTH}."
        check_clocks(recording.name, {"its readings": span, truth.name: other.moved(shift)}, remedy)
        self.columns: dict[str, Column] = {}
        self._wholes: list[tuple[Spool, float]] = []
        for names in _wholes(applied.columns):
            first = applied.columns[names[0]]
            known = applied.groups[first.group].spool.known([applied.columns[name].place for name in names])
            known.shift = shift
            self._wholes.append((known, _turn(names[0], first, known, model)))
            self.columns |= {name: applied.columns[name] for name in names}

    def at(self, times: Nanoseconds) -> list[Values]:
        """A table for each whole, in the order of `columns`."""
        return [
            interpolated(times, *known.around(times), turn, known.span.step if known.size else 0.0)
            for known, turn in self._wholes
        ]


def _wholes(columns: Mapping[str, Column]) -> Iterator[list[str]]:
    """Each column alone, but a quaternion's four together."""
    stems = [name[:-1] for name in columns if name.endswith("_w")]
    fours = [[stem + part for part in "wxyz"] for stem in stems if all(stem + part in columns for part in "xyz")]
    fours = [four for four in fours if len({columns[name].group for name in four}) == 1]
    yield from fours
    yield from ([name] for name in columns if not any(name in four for four in fours))


def _turn(name: str, column: Column, known: Spool, model: Description | None) -> float:
    """A full turn of a column that is an angle, and else 0. With no model, an angle is told by how it jumps."""
    if model:
        state = model.states[model.state_names.index(name)]
        return full_turn(column.unit or state.unit) if state.angle else 0.0
    for turn in (math.tau, 360.0):
        wraps, is_angle, last = False, True, np.zeros(0)
        for _, values in known:
            jumps, last = np.abs(np.diff(np.append(last, values[:, 0]))) / turn, values[-1:, 0]
            wraps |= bool((jumps > 0.5).any())
            is_angle &= np.abs(values).max() <= turn and not ((jumps > 0.25) & (np.abs(jumps - 1) > 0.25)).any()
        if wraps and is_angle:
            return turn
    return 0.0
