"""A live source through a map: a row for each message, as it arrives."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_logs.live.sources import Live, open_live
from kalmanrt_logs.maps.applying import check_degrees, find_fields
from kalmanrt_logs.maps.map_file import Entry, Position
from kalmanrt_logs.maps.merging import Request, context_of, inputs_of
from kalmanrt_logs.maps.timing import seconds_texts
from kalmanrt_logs.recordings.recording import SECOND, Message, Skips
from kalmanrt_logs.text.table import Row, Table


class LiveTable:
    def __init__(self, source: str, request: Request) -> None:
        assert request.model
        self._live: Live = open_live(source, [entry.field for entry in request.mapping.entries], context_of(request))
        self.name, self._frame = self._live.name, request.frame
        self._map = inputs_of(request.mapping, request.model, self._live)
        self._fields, self._wanted = find_fields(self._live, self._map)
        self._skips = Skips(self.name, request.warn)
        self._parts: dict[
            tuple[int, str | None], list[float]
        ] = {}  # each position's latest latitude, longitude, height

    def table(self) -> Table:
        """Where the source does not say what it carries, the first message tells whether there are times and tracks."""
        messages = (message for message in self._live.messages(self._wanted) if message.group in self._wanted)
        first = next(messages, None) if self._live.is_bare else Message("", 0, {})
        if first is None:
            raise LogError(f"{self.name} ended with no message that the map could read.")
        has_track, has_time = first.track is not None, first.time is not None
        units = [self._fields[entry].unit for entry in self._map.columns.values()]
        units += ["m"] * (len(self._map.names) - len(units))
        header = ["track"] * has_track + ["time (s)"] * has_time
        header += [f"{name} ({unit})" if unit else name for name, unit in zip(self._map.names, units, strict=True)]
        return Table(header, "json", self._rows(chain([first] * self._live.is_bare, messages), has_track, has_time))

    def _rows(self, messages: Iterator[Message], has_track: bool, has_time: bool) -> Iterator[Row]:
        for number, message in enumerate(messages, 1):
            values = [self._value(entry, message) for entry in self._map.columns.values()]
            try:
                for index, position in enumerate(self._map.positions):
                    values += self._local(index, position, message)
            except LogError as error:
                self._skips.add(f"message {number}", "its position cannot be read", str(error))
                continue
            shift = round(self._live.context.rule(message.group).offset * SECOND)
            time = "" if message.time is None else seconds_texts(np.array([message.time + shift]))[0]
            cells = ["" if math.isnan(value) else repr(value) for value in values]
            yield Row(number, [message.track or ""] * has_track + [time] * has_time + cells)

    def _value(self, entry: Entry, message: Message, unit: str | None = None) -> float:
        found = self._fields[entry]
        raw = np.array([message.values.get(found.path, math.nan) if found.group == message.group else math.nan])
        return float((found.values_in(unit, raw) if unit else found.values(raw))[0])

    def _local(self, index: int, position: Position, message: Message) -> list[float]:
        """The three may come in different messages. A latitude and a longitude give one horizontal position."""
        new = [
            self._value(entry, message, unit) if entry else math.nan
            for entry, unit in zip(position[:3], ("deg", "deg", "m"), strict=True)
        ]
        check_degrees(self._fields[position.latitude], np.array(new[:1]), 90)
        check_degrees(self._fields[position.longitude], np.array(new[1:2]), 360)
        if new[:2] == [0, 0]:
            new = [math.nan] * 3
        held = self._parts.setdefault((index, message.track), [math.nan] * 5)  # and then the two that await each other
        held[2:] = [
            old if math.isnan(value) else value for old, value in zip(held[2:], (new[2], *new[:2]), strict=True)
        ]
        if is_fix := not math.isnan(held[3] + held[4]):
            held[:] = *held[3:], held[2], math.nan, math.nan
        # The first height becomes the origin's, so a position waits for one.
        if not (is_fix or not math.isnan(new[2])) or (position.height and math.isnan(held[2])):
            return [math.nan] * len(position.names)
        local = self._frame.local(
            np.array(held[:1]), np.array(held[1:2]), np.array(held[2:3]) if position.height else None
        )
        is_new = {"north": is_fix, "east": is_fix}
        return [
            float(local[axis][0]) if is_new.get(axis, not math.isnan(new[2])) else math.nan for axis in position.names
        ]
