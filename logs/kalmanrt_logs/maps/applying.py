"""A map's columns, from one recording, each at the times of its own messages."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.errors import LogError, quoted
from kalmanrt.units import SECONDS
from kalmanrt_logs.maps.fields import Found, find_fields, paths_by_group
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import Entry, Map, Position
from kalmanrt_logs.maps.spool import Span, Spool
from kalmanrt_logs.maps.timing import check_clocks, nearest_values, shift_between
from kalmanrt_logs.recordings.recording import SECOND, Datum, Nanoseconds, Recording, Series, Values
from kalmanrt_logs.times.wrapping import Wrapping


class Column(NamedTuple):
    group: str
    place: int  # in its group's spool
    unit: str
    is_unit_given: bool = False  # by the map


@dataclass
class Group:
    """The messages of one group, in the order of their times, unless they have tracks or no times."""

    spool: Spool  # its first column is each row's track, and its second the geoid's height
    has_times: bool = True
    tracks: dict[str, int] = field(default_factory=dict)


class Applied(NamedTuple):
    groups: dict[str, Group]
    columns: dict[str, Column]


_GEOID, _LEADING = 1, 2


def apply_map(recording: Recording, mapping: Map, frame: LocalFrame, may_be_empty: Collection[str] = ()) -> Applied:
    fields = find_fields(recording, mapping)
    places = {
        entry: _LEADING + [own for own in fields if fields[own].group == found.group].index(entry)
        for entry, found in fields.items()
    }
    groups = _read(recording, fields)
    _share_a_clock(recording, groups)
    columns = {
        name: Column(fields[entry].group, places[entry], fields[entry].unit, bool(entry.unit))
        for name, entry in mapping.columns.items()
    }
    for name, entry in mapping.columns.items():
        frame.heights.note(name, datum_of(recording, fields[entry]))
    for position in mapping.positions:
        columns |= _position(recording, position, fields, places, groups, frame)
    filled = {group: _are_filled(own.spool) for group, own in groups.items()}
    for name, (group, place, *_) in columns.items():
        if not (filled[group][place] or name in may_be_empty) and any(own.spool.size for own in groups.values()):
            why = "each is absent or marked as invalid" if groups[group].spool.size else "its group has no messages"
            recording.warn(f"the column {name} gets no values: {why}.")
    return Applied(groups, columns)


def _are_filled(spool: Spool) -> list[bool]:
    found = np.zeros(spool.width, np.bool_)
    for _, values in spool:
        found |= ~np.isnan(values).all(axis=0)
    return list(found)


def has_values(applied: Applied, name: str) -> bool:
    return _are_filled(applied.groups[applied.columns[name].group].spool)[applied.columns[name].place]


def datum_of(recording: Recording, found: Found) -> Datum | None:
    """A map that moves a height is taken to know what it is above."""
    return None if found.entry.offset else recording.datum(found.group, found.paths[0])


def geoid_paths(datum: Datum | None) -> list[str]:
    return [path for path in datum[1:] if path] if datum else []


def geoid_heights(recording: Recording, found: Found, values: Mapping[str, Any]) -> Any:
    """Above the ellipsoid, in metres, of a height whose datum has `geoid_paths`."""
    datum = recording.datum(found.group, path := found.paths[0])
    assert datum
    raw = values[datum.geoid_path] if datum.geoid_path else values[str(datum.ellipsoid_path)] - values[path]
    return raw * Found(Entry("", ""), "", (), found.stated).factor_to("m", recording)


def _read(recording: Recording, fields: Mapping[Entry, Found]) -> dict[str, Group]:
    wanted = paths_by_group(fields)
    own = {group: [found for found in fields.values() if found.group == group] for group in wanted}
    groups = {group: Group(Spool(_LEADING + len(own[group]))) for group in wanted}
    heights = {found.group: found for found in fields.values() if geoid_paths(datum_of(recording, found))}
    for name, found in heights.items():
        wanted[name] += geoid_paths(datum_of(recording, found))
    clocks = {group: _Clock(recording, group) for group in wanted}
    for series in recording.read({group: [*paths, *clocks[group].paths] for group, paths in wanted.items()}):
        name, times, values, tracks = clocks[series.group].timed(series)
        group, count = groups[name], len(next(iter(values.values())))
        numbers = [group.tracks.setdefault(track, len(group.tracks)) for track in tracks] if tracks else np.zeros(count)
        with np.errstate(all="ignore"):
            geoid = geoid_heights(recording, heights[name], values) if name in heights else np.full(count, np.nan)
            table = np.column_stack([numbers, geoid, *(found.values(values) for found in own[name])])
        group.has_times = times is not None
        group.spool.add(group.spool.size + np.arange(count) if times is None else times, table)
    for name, group in groups.items():
        if not group.tracks:
            if (back := group.spool.furthest_back) > SECOND:
                fact = f"the times of {name or 'its rows'} go back by {back / SECOND:,.1f} s, and are sorted"
                recording.warn(f"{fact}. If a clock was reset there, split the recording.")
            group.spool = group.spool.in_order()
    return groups


class _Clock:
    """Follows a map's rule for one group's times."""

    def __init__(self, recording: Recording, group: str) -> None:
        self._rule = rule = recording.context.rule(group)
        self.paths = [rule.field] if rule.field and not recording.picks_times(group) else []
        if self.paths and not (recording.has(group, self.paths[0]) and rule.unit):
            raise LogError(
                f"{recording.name}: [times] needs a field of {group} and its unit; got {quoted(rule.field)}."
            )
        self._wrapping = Wrapping(lambda fact: recording.warn(f"the clock of {group} {fact}"))

    def timed(self, series: Series) -> Series:
        for path in self.paths:
            series = series.take(np.isfinite(series.values[path]))
            numbers = series.values[path] + self._wrapping.added(series.values[path])
            series = series._replace(
                times=np.round(numbers * SECONDS[self._rule.unit or "s"] * SECOND).astype(np.int64)
            )
        return (
            series if series.times is None else series._replace(times=series.times + round(self._rule.offset * SECOND))
        )


def _share_a_clock(recording: Recording, groups: Mapping[str, Group]) -> None:
    """The files of a folder are brought to the clock of the first."""
    spools = {name: group.spool for name, group in groups.items() if group.has_times and group.spool.size}
    by_file: dict[Recording, list[str]] = {}
    for name in spools:
        by_file.setdefault(recording.member(name), []).append(name)
    spans = {file: Span.joined(spools[name].span for name in names) for file, names in by_file.items()}
    for file, names in list(by_file.items())[1:]:
        if not any(recording.context.rule(name).offset for name in (*names, next(iter(spools)))):
            shift = shift_between(*next(iter(spans.items())), file, spans[file])
            for name in names:
                spools[name].shift = shift
    remedy = ' Or set "*" = "recorded" there, for the times of recording.' * ("ROS" in recording.title)
    check_clocks(recording.name, {name: spool.span for name, spool in spools.items()}, remedy)


def check_degrees(found: Found, values: Values, most: float) -> None:
    if (is_off := np.abs(values) > most).any():
        fault = f"{quoted(found.entry.field)} holds {values[is_off.argmax()]:g}, which is not in degrees"
        raise LogError(f"The map's {found.entry.key}: {fault}. Give it a `scale`, such as 1e-7, or a `unit`.")


def _position(
    recording: Recording,
    position: Position,
    fields: Mapping[Entry, Found],
    places: Mapping[Entry, int],
    groups: Mapping[str, Group],
    frame: LocalFrame,
) -> dict[str, Column]:
    """It adds its columns to the spools. The horizontal ones go with the latitude, and the vertical with the height."""
    entries = {entry: unit for entry, unit in zip(position[:3], ("deg", "deg", "m"), strict=True) if entry}
    divisors = {entry: 1 / fields[entry].factor_to(unit, recording) for entry, unit in entries.items()}
    known = {entry: groups[fields[entry].group].spool.known([places[entry]]) for entry in entries}
    datum = datum_of(recording, fields[position.height]) if position.height else None

    def values(entry: Entry, group: str, times: Nanoseconds, table: Values, steps: float = np.inf) -> Values:
        """At `times`, from at most so many of its own `steps` away."""
        own = table[:, places[entry]] if fields[entry].group == group else np.full(len(times), np.nan)
        is_alone = fields[entry].group == group and (steps < np.inf or groups[group].tracks or not np.isnan(own).any())
        if is_alone or not known[entry].size:
            return own / divisors[entry]
        near = nearest_values(times, *known[entry].around(times), steps * known[entry].span.step)
        return np.where(np.isnan(own), near, own) / divisors[entry]

    def local(group: str, axes: list[str], times: Nanoseconds, table: Values) -> list[Values]:
        steps = 0.5 if group == fields[position.latitude].group else 3
        latitude, longitude = (values(entry, group, times, table, steps) for entry in position[:2])
        check_degrees(fields[position.latitude], latitude, 90)
        check_degrees(fields[position.longitude], longitude, 360)
        # Many receivers say 0, 0 for no fix.
        is_zero = (latitude == 0) & (longitude == 0)
        if not (np.hypot(latitude, longitude)[~is_zero] < 1).any():
            latitude = np.where(is_zero, np.nan, latitude)
        if not position.height:
            return [frame.local(latitude, longitude, None)[axis] for axis in axes]
        height, is_here = values(position.height, group, times, table), fields[position.height].group == group
        geoid = table[:, _GEOID] if is_here else np.full(len(times), np.nan)
        height = frame.heights.shared(str(position.height.field), datum, latitude, longitude, height, geoid)
        found, is_absent = (
            frame.local(latitude, longitude, height),
            is_here and np.isnan(table[:, places[position.height]]),
        )
        return [np.where(is_absent & (axis in ("down", "up")), np.nan, found[axis]) for axis in axes]

    homes = {
        a: fields[position.height if a in ("down", "up") and position.height else position.latitude].group
        for a in position.names
    }
    columns: dict[str, Column] = {}
    for group in dict.fromkeys(homes.values()):
        axes, spool = [axis for axis in homes if homes[axis] == group], groups[group].spool
        columns |= {position.names[axis]: Column(group, spool.width + at, "m") for at, axis in enumerate(axes)}
        groups[group].spool = spool.widened(len(axes), partial(local, group, axes))
    return {name: columns[name] for name in position.names.values()}
