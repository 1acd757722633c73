"""A live source through a map: a row for each message, as it arrives."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, repeat

import numpy as np

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.live.sources import Live
from kalmanrt_logs.maps.applying import check_degrees, datum_of, geoid_heights, geoid_paths
from kalmanrt_logs.maps.fields import find_fields, paths_by_group, with_parts
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import Map, Position
from kalmanrt_logs.maps.merging import Request, inputs_of
from kalmanrt_logs.maps.timing import seconds_texts
from kalmanrt_logs.recordings.recording import SECOND, Message, VoidChecks
from kalmanrt_logs.text.table import Row, Table


def live_inputs(live: Live, request: Request) -> Map:
    """The part of the map that makes the model's inputs."""
    assert request.model
    mapping = inputs_of(with_parts(request.mapping, [live], request.model), request.model, live)
    for entry in mapping.entries if live.is_open_ended else ():
        if entry.part is not None and isinstance(entry.field, str):
            fault = f"a stream does not tell how it spells the parts of {quoted(entry.field)}. List them"
            raise LogError(f'{mapping.name}, {entry.key}: {fault}, as in field = ["gx", "gy", "gz"].')
    return mapping


class LiveMap:
    """Turns one message into the columns that a map makes."""

    def __init__(self, live: Live, mapping: Map, frame: LocalFrame) -> None:
        self._live, self._frame = live, frame
        self._fields, self._positions, self.names = find_fields(live, mapping), mapping.positions, mapping.names
        units = chain((self._fields[entry].unit for entry in mapping.columns.values()), repeat("m"))
        self.headers = [f"{name} ({unit})" if unit else name for name, unit in zip(self.names, units, strict=False)]
        paths = paths_by_group(self._fields)
        for found in self._fields.values():
            paths[found.group] += geoid_paths(datum_of(live, found))
        self._voids = {group: VoidChecks(live, group, own) for group, own in paths.items()}
        self.wanted = {group: checks.paths for group, checks in self._voids.items()}
        columns = list(enumerate(self._fields[entry] for entry in mapping.columns.values()))
        self._columns = {group: [pair for pair in columns if pair[1].group == group] for group in paths}
        self._divisors = {
            entry: 1 / self._fields[entry].factor_to(unit, live)
            for position in self._positions
            for entry, unit in zip(position[:3], ("deg", "deg", "m"), strict=True)
            if entry
        }
        self._placing = {self._fields[entry].group for entry in self._divisors}
        # For each position and track: the latest latitude, longitude and height, and the two that await each other.
        self._held: defaultdict[tuple[int, str | None], list[float]] = defaultdict(lambda: [math.nan] * 5)

    def row(self, group: str, values: dict[str, float], track: str | None = None) -> list[float]:
        """`values` has each of the group's `wanted`. Raises `LogError` for a position that cannot be."""
        self._voids[group].apply(values)
        row = [math.nan] * len(self.names)
        for index, found in self._columns[group]:
            row[index] = found.values(values)
        if group in self._placing:
            own = [self._local(at, position, group, values, track) for at, position in enumerate(self._positions)]
            row[len(row) - sum(map(len, own)) :] = chain.from_iterable(own)
        return row

    def _local(
        self, index: int, position: Position, group: str, values: dict[str, float], track: str | None
    ) -> list[float]:
        """The three may come in different messages. A latitude and a longitude give one horizontal position."""
        fields = [self._fields[entry] if entry else None for entry in position[:3]]
        new = [f.values(values) / self._divisors[f.entry] if f and f.group == group else math.nan for f in fields]
        check_degrees(self._fields[position.latitude], np.array(new[:1]), 90)
        check_degrees(self._fields[position.longitude], np.array(new[1:2]), 360)
        if new[:2] == [0, 0]:
            new = [math.nan] * 3
        held = self._held[index, track]
        held[2:] = [
            old if math.isnan(value) else value for old, value in zip(held[2:], (new[2], *new[:2]), strict=True)
        ]
        if is_fix := not math.isnan(held[3] + held[4]):
            held[:] = *held[3:], held[2], math.nan, math.nan
        # The first height becomes the origin's, so a position waits for one.
        if not (is_fix or not math.isnan(new[2])) or (position.height and math.isnan(held[2])):
            return [math.nan] * len(position.names)
        latitude, longitude, height = np.array(held[:3])[:, None]
        if found := fields[2]:
            datum = datum_of(self._live, found)
            geoid = (
                geoid_heights(self._live, found, values) if geoid_paths(datum) and found.group == group else math.nan
            )
            height = self._frame.heights.shared(
                str(found.entry.field), datum, latitude, longitude, height, np.array([geoid])
            )
        local, is_new = (
            self._frame.local(latitude, longitude, height if found else None),
            {"north": is_fix, "east": is_fix},
        )
        return [
            float(local[axis][0]) if is_new.get(axis, not math.isnan(new[2])) else math.nan for axis in position.names
        ]


def live_table(live: Live, request: Request) -> Table:
    """Where the source does not say what it carries, the first reading tells whether to write times and tracks."""
    mapped = LiveMap(live, live_inputs(live, request), request.frame)
    messages = (message for message in live.messages(mapped.wanted) if message.group in mapped.wanted)
    first = next(messages, None) if live.is_bare else Message("", 0, {})
    if first is None:
        raise LogError(f"{live.name} ended with no message that the map could read.")

    def rows() -> Iterator[Row]:
        for number, (group, time, given, track) in enumerate(chain([first] * live.is_bare, messages), 1):
            try:
                with np.errstate(all="ignore"):
                    values = mapped.row(
                        group, {path: given.get(path, math.nan) for path in mapped.wanted[group]}, track
                    )
            except LogError as error:
                live.losses.add(f"message {number}", "its position cannot be read", str(error))
                continue
            shift = round(live.context.rule(group).offset * SECOND)
            stamp = "" if time is None else seconds_texts(np.array([time + shift]))[0]
            yield Row(number, [track or "", stamp, *("" if math.isnan(own) else repr(float(own)) for own in values)])

    unannounced = ["track"] * (first.track is None) + ["time (s)"] * (first.time is None)
    return Table(["track", "time (s)", *mapped.headers], "json", rows(), unannounced)
