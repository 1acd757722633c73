"""A recording through a map, as one table: a row for each message, in the order of their times."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt_logs.frames import LogSource, frame_of, is_path
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.maps.applying import Applied, apply_map, has_values
from kalmanrt_logs.maps.fields import look_up, with_parts
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import ALL, TRUTH, Entry, Map, Position
from kalmanrt_logs.maps.spool import merged
from kalmanrt_logs.maps.timing import seconds_texts
from kalmanrt_logs.maps.truth import Truth
from kalmanrt_logs.recordings.formats import open_recording
from kalmanrt_logs.recordings.recording import Context, Nanoseconds, Recording, TimeRule, Values, same_group
from kalmanrt_logs.recordings.tables import TableFile
from kalmanrt_logs.variables import needed_inputs, optional_controls


class Merged:
    def __init__(self, name: str, applied: Applied, truth: Truth | None, order: Collection[str]) -> None:
        self.name, self._applied, self._truth, self.share_read = name, applied, truth, 0.0
        self._groups = {column.group: applied.groups[column.group] for column in applied.columns.values()}
        self._size = sum(group.spool.size for group in self._groups.values())
        if not self._size:
            raise LogError(f"{name} has no messages in the groups that the map reads.")
        for label, group in self._groups.items() if len(self._groups) > 1 else ():
            if not group.has_times or len(group.tracks) > 1:
                fault = (
                    "several tracks, and so cannot be merged" if group.has_times else "no times, by which to merge it"
                )
                raise LogError(f"{name}: {label} has {fault} with the others.")
        first, found = next(iter(self._groups.values())), applied.columns | (truth.columns if truth else {})
        self.has_times, self._tracks = first.has_times, list(first.tracks) * (len(self._groups) == 1)
        self.has_tracks = bool(self._tracks)
        self.columns = {name: found[name] for name in (*order, *found) if name in found}

    def tables(self) -> Iterator[tuple[list[str], Nanoseconds, dict[str, Values]]]:
        """Some rows at a time: any tracks, the times, and each column."""
        spools, done = [group.spool for group in self._groups.values()], 0
        starts = np.cumsum([0, *(spool.width for spool in spools)]).tolist()
        firsts = dict(zip(self._groups, starts, strict=False))
        places = [(spool, range(first, first + spool.width)) for spool, first in zip(spools, starts, strict=False)]
        for times, table in merged(places, starts[-1]) if spools[1:] else spools[0]:
            found = {name: table[:, firsts[own.group] + own.place] for name, own in self._applied.columns.items()}
            if self._truth:
                found.update(zip(self._truth.columns, np.column_stack(self._truth.at(times)).T, strict=True))
            tracks = [self._tracks[number] for number in table[:, 0].astype(int).tolist()] if self._tracks else []
            self.share_read = (done := done + len(times)) / self._size
            yield tracks, times, {name: found[name] for name in self.columns}

    def cells(self) -> Iterator[list[list[str]]]:
        """The same as text."""
        for tracks, times, columns in self.tables():
            leading = [tracks] * self.has_tracks + ([seconds_texts(times)] if self.has_times else [])
            yield leading + [_texts(values) for values in columns.values()]


def _texts(values: Values) -> list[str]:
    texts = [*map(repr, values[is_known := ~np.isnan(values)].tolist())]
    if len(texts) == len(values):
        return texts
    cells = np.full(len(values), "", object)
    cells[is_known] = texts
    return list(cells)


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
        """In a folder, a file's name stands for all its groups."""
        keys = (key for key in mapping.times if same_group(key, group) or group.startswith(f"{key}."))
        rule = mapping.rule(max(keys, key=len, default=group), whole)
        return rule._replace(unit=rule.unit or (request.time_unit if whole == ALL else None))

    track, dt = (mapping.track, request.model.dt if request.model else None) if whole == ALL else ("none", None)
    return Context(request.warn, rule, mapping.dbc, track, request.report, dt)


def opened(source: LogSource, request: Request, whole: str = ALL) -> Recording:
    context = context_of(request, whole)
    return open_recording(Path(source), context) if is_path(source) else TableFile(frame_of(source), context)  # type: ignore[arg-type]


def merge(source: LogSource, request: Request) -> Merged:
    recording = opened(source, request)
    other = None if request.truth is None or not request.with_truth else opened(request.truth, request, TRUTH)
    with reading(recording.name):
        for key in request.mapping.times.keys() - {ALL, TRUTH}:
            if not any(same_group(key, group) for group in recording.groups_like(f"{key}.")):
                fault = f"{recording.name} has no group {quoted(key)}. {suggestion(key, recording.groups())}"
                raise LogError(f"{request.mapping.name}, times: {fault}")
        mapping = with_parts(request.mapping, [recording, *filter(None, [other])], request.model)
        of_readings, of_truth = _shared_out(request._replace(mapping=mapping), recording, other)
        may_be_empty = optional_controls(request.model) if request.model else ()  # as a variance that is unknown
        applied, truth = apply_map(recording, of_readings, request.frame, may_be_empty), None
    if request.model and request.model.input_names:
        is_filled = any(group.spool.size for group in applied.groups.values())
        if is_filled and not any(
            has_values(applied, name) for name in request.model.input_names if name in applied.columns
        ):
            raise LogError(f"{recording.name} has no value for any of the model's inputs.")
    if other:
        with reading(other.name):
            truth = Truth(recording, applied, other, apply_map(other, of_truth, request.frame), request.model)
    return Merged(recording.name, applied, truth, mapping.names)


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
    lacking = [name for name in names if name not in mapping.names and recording.takes_bare_names]
    found = {name: Entry(f"columns.{name}", name) for name in lacking if recording.locate(name)}
    return replace(mapping, columns={**mapping.columns, **found})


def needs_a_map(name: str, inputs: Collection[str]) -> LogError:
    advice = "`kalmanrt init --map RECORDING --system SYSTEM` writes a first guess, to edit and pass with --map."
    return LogError(f"{name}: a map must name a field for {', '.join(inputs)}. {advice}")


def inputs_of(mapping: Map, model: Description, recording: Recording) -> Map:
    """The part of `mapping` that makes the model's inputs, all of which it must make but the optional."""
    found = _by_own_names(only(mapping, model.input_names), recording, model.input_names)
    if lacking := [
        name for name in (needed_inputs(model) if found.names else model.input_names) if name not in found.names
    ]:
        spare = [name for name in mapping.names if name not in (*model.input_names, *model.state_names)]
        if not mapping.names:
            raise needs_a_map(recording.name, lacking)
        advice = f"It makes {', '.join(spare)}, which the model lacks." if spare else "Add it under [columns]."
        raise LogError(f"{recording.name}: {mapping.name} must name a field for {', '.join(lacking)}. {advice}")
    # A map may serve several models, so only a name that looks like a slip is warned of.
    for name in (name for name in mapping.names if name not in (*model.input_names, *model.state_names)):
        if near := get_close_matches(name, {*model.state_names, *model.input_names} - {*mapping.names}, 1, 0.75):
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
            lacking = _names_where(of_truth, lambda part, entry: not look_up(recording, entry, mapping.frames))
            if lacking:
                fact = f"the fields that the map gives for {', '.join(lacking)} are not in it, so it has no such truth"
                recording.warn(f"{fact}. If they are in another recording, add --truth.")
            of_truth = only(of_truth, [name for name in of_truth.names if name not in lacking])
            both = {**of_readings.columns, **of_truth.columns}, of_readings.positions + of_truth.positions
            of_readings = replace(of_readings, columns=both[0], positions=both[1])
    else:
        seen: set[object] = set()

        def is_truth(part: Entry | Position, entry: Entry) -> bool:
            """With no model to tell: it says so, or only the truth has its field, or a line above reads that too."""
            is_repeated = (entry.field, entry.part) in seen
            seen.add((entry.field, entry.part))
            if truth is None or part.is_truth:
                return truth is not None
            return (is_repeated or not look_up(recording, entry, mapping.frames)) and bool(
                look_up(truth, entry, mapping.frames)
            )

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
