"""A recording through a map, as one table: a row for each message, in the order of their times."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt.units import full_turn
from kalmanrt_logs.frames import LogSource, frame_of, is_path
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.maps.applying import Applied, Column, apply_map
from kalmanrt_logs.maps.fields import look_up, same_group
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import ALL, TRUTH, Entry, Map, Position
from kalmanrt_logs.maps.timing import check_clocks, interpolated, overlap, seconds_texts
from kalmanrt_logs.recordings.opening import open_recording
from kalmanrt_logs.recordings.recording import DAY, Context, Nanoseconds, Recording, TimeRule, Values
from kalmanrt_logs.recordings.tables import TableFile

_ROWS_AT_ONCE = 4096
_ALL_ROWS = "all rows"  # the group of truth, once it has been interpolated


@dataclass
class Merged:
    name: str
    times: Nanoseconds | None
    tracks: list[str] | None
    rows: dict[str, NDArray[np.intp]]  # where each group's messages stand, in rising order
    columns: dict[str, Column]
    share_read: float = 0.0

    def cells(self) -> Iterator[list[list[str]]]:
        """Some rows at a time: the cells of any track, of any time, and of each column."""
        size = max(int(rows.max(initial=-1)) + 1 for rows in self.rows.values())
        for first in range(0, size, _ROWS_AT_ONCE):
            last = min(first + _ROWS_AT_ONCE, size)
            found = [] if self.tracks is None else [self.tracks[first:last]]
            found += [] if self.times is None else [seconds_texts(self.times[first:last])]
            for group, values, *_ in self.columns.values():
                part = slice(*np.searchsorted(self.rows[group], (first, last)))
                is_known = ~np.isnan(values[part])
                texts = [*map(repr, values[part][is_known].tolist())]
                if len(texts) < last - first:
                    cells = np.full(last - first, "", object)
                    cells[self.rows[group][part][is_known] - first] = texts
                    texts = cells.tolist()
                found.append(texts)
            self.share_read = last / size
            yield found


class Request(NamedTuple):
    mapping: Map
    frame: LocalFrame
    warn: Callable[[str], None]
    model: Description | None = None
    truth: LogSource | None = None
    with_truth: bool = True
    time_unit: str | None = None
    report: Callable[[float], None] = lambda share: None


def context_of(request: Request, whole: str = ALL) -> Context:
    mapping = request.mapping

    def rule(group: str) -> TimeRule:
        rule = mapping.rule(next((key for key in mapping.times if same_group(key, group)), group), whole)
        return rule._replace(unit=rule.unit or (request.time_unit if whole == ALL else None))

    return Context(request.warn, rule, mapping.dbc, mapping.track if whole == ALL else "none", request.report)


def opened(source: LogSource, request: Request, whole: str = ALL) -> Recording:
    context = context_of(request, whole)
    return open_recording(Path(source), context) if is_path(source) else TableFile(frame_of(source), context)  # type: ignore[arg-type]


def merge(source: LogSource, request: Request) -> Merged:
    recording = opened(source, request)
    truth = None if request.truth is None or not request.with_truth else opened(request.truth, request, TRUTH)
    with reading(recording.name):
        for key in request.mapping.times.keys() - {ALL, TRUTH}:
            if not any(same_group(key, group) for group in recording.groups_like(f"{key}.")):
                fault = f"{recording.name} has no group {quoted(key)}. {suggestion(key, recording.groups())}"
                raise LogError(f"{request.mapping.name}, times: {fault}")
        of_readings, of_truth = _shared_out(request, recording, truth)
        merged = _interleaved(recording, apply_map(recording, of_readings, request.frame))
    if truth:
        with reading(truth.name):
            _add_truth(merged, recording, truth, apply_map(truth, of_truth, request.frame), request.model)
    return merged


def only(mapping: Map, names: Collection[str]) -> Map:
    """The part of `mapping` that makes these columns."""
    kept = (
        position._replace(names={a: n for a, n in position.names.items() if n in names})
        for position in mapping.positions
    )
    columns = {name: entry for name, entry in mapping.columns.items() if name in names}
    return replace(mapping, columns=columns, positions=tuple(position for position in kept if position.names))


def _by_own_names(mapping: Map, recording: Recording, names: Collection[str]) -> Map:
    """A field that has one of the model's `names` needs no line in the map."""
    entries = {name: Entry(f"columns.{name}", name) for name in names if name not in mapping.names}
    found = {name: entry for name, entry in entries.items() if recording.takes_bare_names and look_up(recording, entry)}
    return replace(mapping, columns={**mapping.columns, **found})


def inputs_of(mapping: Map, model: Description, recording: Recording) -> Map:
    """The part of `mapping` that makes the model's inputs, all of which it must make."""
    found = _by_own_names(only(mapping, model.input_names), recording, model.input_names)
    if lacking := [name for name in model.input_names if name not in found.names]:
        spare = [name for name in mapping.names if name not in (*model.input_names, *model.state_names)]
        advice = "`kalmanrt init --map RECORDING --system SYSTEM` writes a first guess, to edit and pass with --map."
        if mapping.names:
            advice = f"It makes {', '.join(spare)}, which the model lacks." if spare else "Add it under [columns]."
        whose = mapping.name if mapping.names else "a map"
        raise LogError(f"{recording.name}: {whose} must name a field for {', '.join(lacking)}. {advice}")
    # A map may serve several models, so only a name that looks like a slip is warned of.
    for name in (name for name in mapping.names if name not in (*model.input_names, *model.state_names)):
        if near := get_close_matches(name, set(model.state_names) - set(mapping.names), 1, 0.75):
            recording.context.warn(f"{mapping.name}: the model has no {quoted(name)}. Did you mean {near[0]!r}?")
    return found


def _shared_out(request: Request, recording: Recording, truth: Recording | None) -> tuple[Map, Map]:
    """What is read from the recording, and what from the truth's."""
    mapping, model = request.mapping, request.model
    if model:
        states = model.state_names * request.with_truth
        of_readings = inputs_of(mapping, model, recording)
        of_truth = _by_own_names(only(mapping, states), truth or recording, states)
        if not truth:
            lacking = _names_where(of_truth, lambda part, entry: not look_up(recording, entry))
            if lacking:
                fact = f"the fields that the map gives for {', '.join(lacking)} are not in it, so it has no such truth"
                recording.warn(f"{fact}. If they are in another recording, add --truth.")
            of_truth = only(of_truth, [name for name in of_truth.names if name not in lacking])
            both = {**of_readings.columns, **of_truth.columns}, of_readings.positions + of_truth.positions
            of_readings = replace(of_readings, columns=both[0], positions=both[1])
    else:
        seen: set[str] = set()

        def is_truth(part: Entry | Position, entry: Entry) -> bool:
            """With no model to tell: it says so, or only the truth has its field, or a line above reads that too."""
            is_repeated = entry.field in seen
            seen.add(entry.field)
            if truth is None or part.is_truth:
                return truth is not None
            return (is_repeated or not look_up(recording, entry)) and bool(look_up(truth, entry))

        names = _names_where(mapping, is_truth)
        of_readings, of_truth = only(mapping, set(mapping.names) - set(names)), only(mapping, names)
    if not of_readings.names:
        raise LogError(f"{mapping.name} reads nothing from {recording.name}. Give it [columns] or [[positions]].")
    if truth and not of_truth.names:
        raise LogError(f"{mapping.name} reads nothing from {truth.name}. Map a state, or mark a line `truth = true`.")
    return of_readings, of_truth


def _names_where(mapping: Map, holds: Callable[[Entry | Position, Entry], bool]) -> list[str]:
    names = [name for name, entry in mapping.columns.items() if holds(entry, entry)]
    return names + [
        name for position in mapping.positions if holds(position, position.latitude) for name in position.names.values()
    ]


def _interleaved(recording: Recording, applied: Applied) -> Merged:
    groups = {column.group: applied.groups[column.group] for column in applied.columns.values()}
    sizes = {column.group: len(column.values) for column in applied.columns.values()}
    if not sum(sizes.values()):
        raise LogError(f"{recording.name} has no messages in the groups that the map reads.")
    if len(groups) == 1:
        ((group, (times, _, tracks)),) = groups.items()
        return Merged(recording.name, times, tracks, {group: np.arange(sizes[group])}, applied.columns)
    if untimed := [group for group, series in groups.items() if series.times is None]:
        raise LogError(f"{recording.name}: {untimed[0]} has no times, by which to merge it with the others.")
    joined = np.concatenate([series.times for series in groups.values() if series.times is not None])
    order, indices = np.argsort(joined, kind="stable"), np.empty(len(joined), np.intp)
    indices[order] = np.arange(len(order))
    rows = dict(zip(groups, np.split(indices, np.cumsum([*sizes.values()])), strict=False))
    return Merged(recording.name, joined[order], None, rows, applied.columns)


def _add_truth(
    merged: Merged, recording: Recording, truth: Recording, applied: Applied, model: Description | None
) -> None:
    clocks = {group: series.times for group, series in applied.groups.items() if series.times is not None}
    if merged.times is None or len(clocks) < len(applied.groups) or not sum(map(len, clocks.values())):
        raise LogError(f"--truth goes by time, and {merged.name if merged.times is None else truth.name} has no times.")
    if merged.tracks and len(set(merged.tracks)) > 1:
        raise LogError(f"--truth goes with a recording of one track, and {merged.name} has several.")
    theirs = np.concatenate([*clocks.values()])
    shift = _shift(recording, merged.times, truth, theirs)
    remedy = f" The key for the truth's is {TRUTH}."
    check_clocks(merged.name, {"its readings": merged.times, truth.name: theirs + shift}, remedy)
    merged.rows[_ALL_ROWS] = np.arange(len(merged.times))
    for names in _wholes(applied.columns):
        first = applied.columns[names[0]]
        table = np.column_stack([applied.columns[name].values for name in names])
        found = interpolated(merged.times, clocks[first.group] + shift, table, _turn(names[0], first, model))
        for name, values in zip(names, found.T, strict=True):
            merged.columns[name] = applied.columns[name]._replace(group=_ALL_ROWS, values=values)


def _shift(recording: Recording, ours: Nanoseconds, truth: Recording, theirs: Nanoseconds) -> int:
    """What brings the truth's times to the recording's clock: by way of UTC, or by whole days if one has no date."""
    if truth.context.rule("").offset:
        return 0
    offset, other = recording.utc_offset(), truth.utc_offset()
    through_utc = (other or 0) - (offset or 0)
    choices = [through_utc, 0] if offset is not None and other is not None else [0, through_utc]
    if "NMEA" in recording.title + truth.title:
        choices.append(through_utc + round((int(ours.min()) - int(theirs.min()) - through_utc) / DAY) * DAY)
        choices = choices[: 2 + (min(ours.min() + (offset or 0), theirs.min() + (other or 0)) < DAY)]
    return next((shift for shift in choices if overlap(ours, theirs + shift)), 0)


def _wholes(columns: Mapping[str, Column]) -> Iterator[list[str]]:
    """Each column alone, but a quaternion's four together."""
    stems = [name[:-1] for name in columns if name.endswith("_w")]
    fours = [[stem + part for part in "wxyz"] for stem in stems if all(stem + part in columns for part in "xyz")]
    fours = [four for four in fours if len({columns[name].group for name in four}) == 1]
    yield from fours
    yield from ([name] for name in columns if not any(name in four for four in fours))


def _turn(name: str, column: Column, model: Description | None) -> float:
    """A full turn of a column that is an angle, and else 0. With no model, an angle is told by how it jumps."""
    if model:
        state = model.states[model.state_names.index(name)]
        return full_turn(column.unit or state.unit) if state.angle else 0.0
    known: Values = column.values[~np.isnan(column.values)]
    for turn in (math.tau, 360.0):
        jumps = np.abs(np.diff(known)) / turn
        if (
            (jumps > 0.5).any()
            and np.abs(known).max() <= turn
            and not ((jumps > 0.25) & (np.abs(jumps - 1) > 0.25)).any()
        ):
            return turn
    return 0.0
