"""A map's columns, from one recording, each at the times of its own messages."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from kalmanrt.errors import LogError, quoted
from kalmanrt.units import SECONDS
from kalmanrt_logs.maps.fields import Found, all_fields, look_up, missing
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import Entry, Map, Position
from kalmanrt_logs.maps.timing import check_clocks, nearest_values
from kalmanrt_logs.recordings.recording import SECOND, Recording, Series, Values, usual_step


class Column(NamedTuple):
    group: str
    values: Values
    unit: str
    is_unit_given: bool = False  # by the map


class Applied(NamedTuple):
    groups: dict[str, Series]  # each in the order of its times, unless it has tracks
    columns: dict[str, Column]


def apply_map(recording: Recording, mapping: Map, frame: LocalFrame) -> Applied:
    fields, wanted = find_fields(recording, mapping)
    groups = _read(recording, wanted)
    columns = {}
    for name, entry in mapping.columns.items():
        field = fields[entry]
        columns[name] = Column(
            field.group, field.values(groups[field.group].values[field.path]), field.unit, bool(entry.unit)
        )
    for position in mapping.positions:
        columns |= _position(position, fields, groups, frame)
    for name, column in columns.items():
        if np.isnan(column.values).all():
            why = "its group has no messages" if not len(column.values) else "each is absent or marked as invalid"
            recording.warn(f"the column {name} gets no values: {why}.")
    return Applied(groups, columns)


def find_fields(recording: Recording, mapping: Map) -> tuple[dict[Entry, Found], dict[str, list[str]]]:
    """Each entry's field, and the paths by group."""
    fields, wanted = {}, dict[str, list[str]]()
    for entry in mapping.entries:
        if not (found := look_up(recording, entry)):
            raise missing(entry, recording.name, all_fields(recording), mapping.name)
        fields[entry] = found
        wanted.setdefault(found.group, []).append(found.path)
    return fields, wanted


def _read(recording: Recording, wanted: Mapping[str, Collection[str]]) -> dict[str, Series]:
    rules = {group: recording.context.rule(group) for group in wanted}
    clocks = {group: rule.field for group, rule in rules.items() if rule.field and not recording.picks_times}
    for group, path in clocks.items():
        if not (recording.has(group, path) and rules[group].unit):
            raise LogError(f"{recording.name}: [times] needs a field of {group} and its unit; got {quoted(path)}.")
    groups = recording.read_valid({g: [*paths, *([clocks[g]] if g in clocks else [])] for g, paths in wanted.items()})
    for group, series in groups.items():
        if group in clocks:
            series = series.take(np.isfinite(series.values[clocks[group]]))
            size = SECONDS[rules[group].unit or "s"] * SECOND
            series = series._replace(times=np.round(series.values[clocks[group]] * size).astype(np.int64))
        if series.times is not None:
            series = series._replace(times=(times := series.times + round(rules[group].offset * SECOND)))
            if series.tracks is None and (steps := np.diff(times)).min(initial=0) < 0:
                if steps.min() < -SECOND:
                    fact = (
                        f"the times of {group or 'its rows'} go back by {-steps.min() / SECOND:,.1f} s, and are sorted"
                    )
                    recording.warn(f"{fact}. If a clock was reset there, split the recording.")
                series = series.take(np.argsort(times, kind="stable"))
        groups[group] = series
    remedy = ' Or set "*" = "recorded" there, for the times of recording.' * ("ROS" in recording.title)
    check_clocks(
        recording.name, {group: series.times for group, series in groups.items() if series.times is not None}, remedy
    )
    return groups


def check_degrees(found: Found, values: Values, most: float) -> None:
    if (is_off := np.abs(values) > most).any():
        fault = f"{quoted(found.entry.field)} holds {values[is_off.argmax()]:g}, which is not in degrees"
        raise LogError(f"The map's {found.entry.key}: {fault}. Give it a `scale`, such as 1e-7, or a `unit`.")


def _position(
    position: Position, fields: Mapping[Entry, Found], groups: Mapping[str, Series], frame: LocalFrame
) -> dict[str, Column]:
    latitude, longitude = fields[position.latitude], fields[position.longitude]

    def values(field: Found, unit: str, group: str, steps: float = np.inf) -> Values:
        """At the times of `group`, from at most so many of its own `steps` away."""
        raw, times = field.values_in(unit, groups[field.group].values[field.path]), groups[field.group].times
        if times is None or (at := groups[group].times) is None or (field.group == group and steps < np.inf):
            return raw
        if field.group == group:
            return raw if groups[group].tracks else np.where(np.isnan(raw), nearest_values(at, times, raw), raw)
        return nearest_values(at, times, raw, steps * usual_step(times))

    def local(group: str, steps: float) -> dict[str, Values]:
        northing, easting = (values(field, "deg", group, steps) for field in (latitude, longitude))
        check_degrees(latitude, northing, 90)
        check_degrees(longitude, easting, 360)
        # Many receivers say 0, 0 for no fix.
        is_zero = (northing == 0) & (easting == 0)
        if not (np.hypot(northing, easting)[~is_zero] < 1).any():
            northing = np.where(is_zero, np.nan, northing)
        return frame.local(northing, easting, values(fields[position.height], "m", group) if position.height else None)

    level = local(latitude.group, 0.5)
    columns = {name: Column(latitude.group, level[axis], "m") for axis, name in position.names.items()}
    for axis in position.names.keys() & {"down", "up"} if position.height else ():
        height = fields[position.height]  # type: ignore[index]
        vertical = (level if height.group == latitude.group else local(height.group, 3))[axis]
        is_absent = np.isnan(groups[height.group].values[height.path])
        columns[position.names[axis]] = Column(height.group, np.where(is_absent, np.nan, vertical), "m")
    return columns
