"""Finding a map's fields in a recording, and their values."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted
from kalmanrt.units import conversion
from kalmanrt_logs.axes import ANGLES, BODIES, WORLDS, Frames, Turn, angle_of, rotation_matrix
from kalmanrt_logs.maps.map_file import Entry, Map
from kalmanrt_logs.recordings.conditions import Condition, absent_where
from kalmanrt_logs.recordings.recording import Recording
from kalmanrt_logs.variables import variables_of

# How the parts of a vector or a quaternion are spelt after its name.
_SPELLINGS = [
    *([f"{mark}{part}" for part in parts] for mark in (".", "_", "") for parts in ("wxyz", "WXYZ", "xyz", "XYZ")),
    [f"[{at}]" for at in range(37)],
    list("01234"),
    list("12345"),
]
_MATRICES = {9: 3, 36: 6}  # the side of a covariance, by the count of its entries
Sum = list[tuple[str, float]]  # paths, with their factors


class Whole(NamedTuple):
    """The parts of a vector, a quaternion as w, x, y and z, or a covariance row by row. None is one that it lacks."""

    group: str
    paths: Sequence[str | None]

    @property
    def size(self) -> int:
        """Of the columns that it makes. A covariance makes its variances."""
        return _MATRICES.get(len(self.paths), len(self.paths))


class Found(NamedTuple):
    entry: Entry
    group: str
    sums: Sequence[Sum]  # one; or a quaternion's four, with the `angle` to take of it
    stated: str = ""  # the recording's unit
    angle: str | None = None
    when: tuple[Condition, Mapping[str, str]] | None = None  # with the path of each of its fields

    @property
    def paths(self) -> list[str]:
        return [*(path for terms in self.sums for path, _ in terms), *(self.when[1].values() if self.when else ())]

    @property
    def unit(self) -> str:
        """Of `values`. A scale may have changed it."""
        return self.entry.unit or (self.stated if self.entry.scale in (None, 1, -1) and self.entry.power == 1 else "")

    def values(self, message: Mapping[str, Any]) -> Any:
        """Of one message's fields, or of many's. What is not finite is absent."""
        entry, sums = self.entry, []
        for terms in self.sums:
            total = message[terms[0][0]] * terms[0][1]
            for path, factor in terms[1:]:
                total = total + message[path] * factor
            sums.append(total)
        values = angle_of(self.angle, *sums) if self.angle else sums[0]
        if entry.power != 1:
            values = np.power(values, entry.power)
        values = values * (1.0 if entry.scale is None else entry.scale) + entry.offset
        if self.when:
            condition, paths = self.when
            values = absent_where(condition.holds(lambda name: message[paths[name]]) ^ True, values)
        return absent_where(abs(values) == np.inf, values)

    def factor_to(self, unit: str, recording: Recording) -> float:
        """A field that has no unit is taken to be in `unit`."""
        if way := conversion(self.unit, unit):
            return way.scale
        fault = f"{self.entry.key} is in {self.unit}, which cannot be converted to {unit}."
        if self.entry.unit:
            raise LogError(f"The map's {fault}")
        if self.unit:
            recording.warn(f"{fault} It is read as it is.")
        return 1.0


def whole_at(recording: Recording, field: str | Sequence[str]) -> Whole | None:
    """The vector, quaternion or covariance that `field` names or lists."""
    if not isinstance(field, str):
        places = [recording.locate(own) for own in field]
        if len(groups := {place and place[0] for place in places}) > 1 and None not in groups:
            raise LogError(f"{recording.name}: {', '.join(field)} are not of one group, and so are no vector.")
        return None if None in groups else Whole(str(groups.pop()), [place and place[1] for place in places])
    for endings in _SPELLINGS:
        places = list(takewhile(bool, (recording.locate(field + ending) for ending in endings)))
        if len(places) >= (4 if endings[0][-1] in "wW" else 2) and len({place and place[0] for place in places}) == 1:
            return Whole(places[0][0], [place and place[1] for place in places])  # type: ignore[index]
    return None


def _around(recording: Recording, group: str, path: str) -> Whole | None:
    """The whole of which `path` is a part."""
    for endings in _SPELLINGS:
        for stem in (path.removesuffix(ending) for ending in endings if path.endswith(ending)):
            paths = [stem + ending if recording.has(group, stem + ending) else None for ending in endings]
            if len(endings) == 3:
                return Whole(group, paths)
            if path in (whole := list(takewhile(bool, paths))) and len(whole) > 2 + (len(endings) == 4):
                return Whole(group, whole)
    return None


def look_up(recording: Recording, entry: Entry, frames: Frames) -> Found | None:
    is_turned, whole, angle = bool(entry.frame or entry.mount), None, None
    if entry.part is not None:
        if not (whole := whole_at(recording, entry.field)):
            return None
        if entry.part >= whole.size:
            raise LogError(f"The map's {entry.key}: {quoted(entry.field)} has only {whole.size} parts.")
        index = entry.part * (1 if whole.size == len(whole.paths) else whole.size + 1)
    elif place := recording.locate(str(entry.field)):
        if is_turned and not (whole := _around(recording, *place)):
            fault = (
                f"{quoted(entry.field)} is no part of a vector, and cannot be turned. List all three, or use `scale`"
            )
            raise LogError(f"The map's {entry.key}: {fault}.")
        whole = whole or Whole(place[0], [place[1]])
        index = whole.paths.index(place[1])
    else:
        stem, _, angle = str(entry.field).rpartition(".")
        if angle not in ANGLES or not (whole := whole_at(recording, stem)) or len(whole.paths) != 4:
            return None
    matrix = _turning(entry, len(whole.paths), frames) if is_turned else np.eye(len(whole.paths))
    sums: list[Sum] = []
    for row in (matrix if angle else matrix[[index]]).tolist():
        if any(factor and path is None for path, factor in zip(whole.paths, row, strict=True)):
            raise LogError(f"The map's {entry.key}: to turn {quoted(entry.field)}, it needs the vector's other parts.")
        sums.append([(str(path), factor) for path, factor in zip(whole.paths, row, strict=True) if factor])
    stated = "rad" if angle else recording.fields(whole.group).get(sums[0][0][0], "")
    return Found(entry, whole.group, sums, stated, angle, _when(recording, whole.group, entry))


def _turning(entry: Entry, count: int, frames: Frames) -> Any:
    """The matrix that turns so many parts."""
    turn, theirs = Turn.of(entry.frame, entry.mount, frames), set(filter(None, entry.frame.split("/")))
    if count == 4:
        if len(theirs) == 1:
            raise LogError(f'The map\'s {entry.key}: an attitude has two frames, as in frame = "ENU/FLU".')
        return turn.of_attitudes()
    if count not in (2, 3, 9, 36) or len(theirs) > 1 or (entry.mount and theirs & {*WORLDS}):
        fault = f"a vector has one frame of {', '.join((*BODIES, *WORLDS))}, and only a body's may have a `mount`"
        raise LogError(f"The map's {entry.key}: {fault}.")
    matrix: Any = rotation_matrix(turn.world if theirs & {*WORLDS} else turn.body)
    if count == 2 and matrix[:2, 2].any():
        raise LogError(f"The map's {entry.key}: to turn {quoted(entry.field)}, it needs the vector's third part.")
    matrix = np.kron(np.eye(2), matrix) if count == 36 else matrix
    return np.kron(matrix, matrix) if count in _MATRICES else matrix[:count, :count]


def _when(recording: Recording, group: str, entry: Entry) -> tuple[Condition, dict[str, str]] | None:
    if not entry.when:
        return None
    condition, paths = Condition(entry.when), {}
    for name in condition.fields:
        own = (group, name) if recording.has(group, name) else None
        place = own or recording.locate(recording.spelt(group, name)) or recording.locate(name)
        if not place or place[0] != group:
            names = ", ".join(map(repr, nearest(name, list(recording.fields(group))) or [*recording.fields(group)][:9]))
            raise LogError(f"The map's {entry.key}.when: {group or recording.name} has no {quoted(name)}, but {names}.")
        paths[name] = place[1]
    return condition, paths


def usual_parts(name: str, size: int) -> list[str]:
    return [f"{name}_{part}" for part in ("wxyz" if size == 4 else "xyz"[:size] if size < 4 else range(size))]


def with_parts(mapping: Map, recordings: Sequence[Recording], model: Description | None) -> Map:
    """With a line for each part of a vector. The line names the parts, or the model, or they are _x, _y, _z."""
    vectors = {own.name: own.names for own in variables_of(model) if own.names != [own.name]} if model else {}
    columns: dict[str, Entry] = {}
    for name, entry in mapping.columns.items():
        parts = entry.parts or vectors.get(name)
        if not parts and not (isinstance(entry.field, str) and any(own.locate(entry.field) for own in recordings)):
            whole = next(filter(None, (whole_at(recording, entry.field) for recording in recordings)), None)
            if whole and model and name in (*model.input_names, *model.state_names):
                raise LogError(f"{mapping.name}, {entry.key}: {quoted(entry.field)} is a vector, and {name} is not.")
            size = whole.size if whole else 0 if isinstance(entry.field, str) else len(entry.field)
            parts = usual_parts(name, size)
        # Each entry of a covariance is turned with its own matrix.
        are_apart = not isinstance(entry.field, str) and all("covariance[" in own for own in entry.field)
        for index, part in enumerate(parts or [name]):
            if part in columns or (part != name and part in mapping.names):
                raise LogError(f"{mapping.name}, {part}: this column is made twice.")
            if are_apart and index < len(entry.field):
                columns[part] = entry._replace(field=entry.field[index], parts=())
            else:
                columns[part] = entry._replace(part=index, parts=()) if parts else entry
    return replace(mapping, columns=columns)


def all_fields(recording: Recording) -> list[str]:
    return [recording.spelt(group, path) for group in recording.groups() for path in recording.fields(group)]


def nearest(field: str, known: list[str]) -> list[str]:
    by_lower = {name.lower(): name for name in known}
    within = [name for lower, name in by_lower.items() if lower.endswith(f".{field.lower()}")]
    close = difflib.get_close_matches(field[:200].lower(), by_lower, n=3, cutoff=0.5)
    return [*dict.fromkeys([*within, *(by_lower[name] for name in close)])][:3]


def find_fields(recording: Recording, mapping: Map) -> dict[Entry, Found]:
    fields = {}
    for entry in mapping.entries:
        if not (found := look_up(recording, entry, mapping.frames)):
            listed = [entry.field] if isinstance(entry.field, str) else entry.field
            field = next((own for own in listed if not recording.locate(own)), listed[0])
            names, kind = nearest(field, all_fields(recording)), "field" if entry.part is None else "vector"
            advice = f"The nearest are {', '.join(map(repr, names))}. " if names else ""
            fault = f"{recording.name} has no {kind} {quoted(field)}. {advice}`kalmanrt inspect` lists them all."
            raise LogError(f"{mapping.name}, {entry.key}: {fault}")
        fields[entry] = found
    return fields


def paths_by_group(fields: Mapping[Entry, Found]) -> dict[str, list[str]]:
    groups = dict.fromkeys(found.group for found in fields.values())
    return {g: [*dict.fromkeys(p for own in fields.values() if own.group == g for p in own.paths)] for g in groups}
