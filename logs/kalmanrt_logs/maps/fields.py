"""Finding a map's fields in a recording, and their values."""

import difflib
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanrt.errors import LogError, quoted
from kalmanrt.units import conversion
from kalmanrt_logs.maps.map_file import Entry
from kalmanrt_logs.recordings.recording import Recording, Values
from kalmanrt_logs.text.headers import is_spelling_of, split_unit

_INSTANCE = re.compile(r"(.*?)(?:_(\d+)|\[(\d+)\])?", re.DOTALL)


class Found(NamedTuple):
    entry: Entry
    group: str
    path: str
    stated: str = ""  # the recording's unit

    @property
    def unit(self) -> str:
        """Of `values`. A scale may have changed it."""
        return self.entry.unit or (self.stated if self.entry.scale in (None, 1, -1) else "")

    def values(self, raw: Values) -> Values:
        with np.errstate(all="ignore"):
            values = raw * (1.0 if self.entry.scale is None else self.entry.scale) + self.entry.offset
        return np.where(np.isfinite(values), values, np.nan)

    def values_in(self, unit: str, raw: Values) -> Values:
        """A field that has no unit is taken to be in `unit`."""
        if (way := conversion(self.unit, unit)) is None and self.entry.unit:
            raise LogError(f"The map's {self.entry.key} is in {self.unit}, which cannot be converted to {unit}.")
        return self.values(raw) / (1 / way.scale) if way else self.values(raw)


def same_group(spelling: str, group: str) -> bool:
    """The tools differ: NAME_1 or NAME[1], NAME or NAME_0, and a topic with or without its first slash."""
    first, second = (_INSTANCE.fullmatch(text.lstrip("/")) for text in (spelling, group))
    assert first and second
    return (first[1], int(first[2] or first[3] or 0)) == (second[1], int(second[2] or second[3] or 0))


def look_up(recording: Recording, entry: Entry) -> Found | None:
    for indices in _candidates(recording, entry.field):
        if len(indices) > 1:
            listed = " or ".join(quoted(recording.spelt(*index)) for index in indices[:3])
            raise LogError(f"{recording.name}: {quoted(entry.field)} could be {listed}. Say which, in a map.")
        if indices:
            return Found(entry, *indices[0], recording.fields(indices[0][0]).get(indices[0][1], ""))
    return None


def _candidates(recording: Recording, field: str) -> Iterator[list[tuple[str, str]]]:
    """From the strictest reading of `field` to the loosest."""
    groups = recording.groups_like(field)
    cuts = [(field[: dot.start()], field[dot.end() :]) for dot in re.finditer(r"\.", field)]
    for is_exact in (True, False) if not recording.is_bare else ():
        indices = [(g, path) for head, path in cuts for g in groups if (head == g if is_exact else same_group(head, g))]
        yield [index for index in indices if recording.has(*index)]
        yield [(g, bare) for g, path in indices if (bare := split_unit(path)[0]) != path and recording.has(g, bare)]
    if recording.takes_bare_names:
        for path in (field, split_unit(field)[0]):
            yield [(group, path) for group in groups if recording.has(group, path)]
        yield [(group, path) for group in groups for path in recording.fields(group) if is_spelling_of(path, field)]


def all_fields(recording: Recording) -> list[str]:
    return [recording.spelt(group, path) for group in recording.groups() for path in recording.fields(group)]


def nearest(field: str, known: list[str]) -> list[str]:
    by_lower = {name.lower(): name for name in known}
    within = [name for lower, name in by_lower.items() if lower.endswith(f".{field.lower()}")]
    close = difflib.get_close_matches(field[:200].lower(), by_lower, n=3, cutoff=0.5)
    return [*dict.fromkeys([*within, *(by_lower[name] for name in close)])][:3]


def missing(entry: Entry, name: str, known: list[str], map_name: str) -> LogError:
    names = nearest(entry.field, known)
    advice = f"The nearest are {', '.join(map(repr, names))}. " if names else ""
    fault = f"{name} has no field {quoted(entry.field)}. {advice}`kalmanrt inspect` lists them all."
    return LogError(f"{map_name}, {entry.key}: {fault}")
