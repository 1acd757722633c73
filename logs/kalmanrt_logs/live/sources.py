"""The messages of a pipe, a CAN bus or an MQTT topic, as they arrive."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.libraries import importing
from kalmanrt_logs.live.address import scheme_of, without_password
from kalmanrt_logs.losses import LiveLosses, Losses
from kalmanrt_logs.recordings.recording import Context, Datum, Message, Recording, Series, Wanted
from kalmanrt_logs.recordings.senders import kind_of_group
from kalmanrt_logs.recordings.sheets import flat_object, text_table
from kalmanrt_logs.recordings.tables import Clock, stated_unit, time_index
from kalmanrt_logs.text.headers import split_unit
from kalmanrt_logs.text.numbers import CellError, Numbers
from kalmanrt_logs.text.source import PIPE, Source


class Live(Recording):
    """A recording that has not happened yet."""

    is_open_ended = False  # any field may turn up

    def __init__(self, source: str, context: Context) -> None:
        name = without_password(source) if scheme_of(source) else "standard input"
        super().__init__(Path(), replace(context, name=name))
        self.source, self.losses = source, LiveLosses(name, context.warn)

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        raise LogError(f"{self.name} is a live source. Only `run` and `stream` take one.")

    def messages(self, wanted: Wanted) -> Iterator[Message]:
        raise NotImplementedError


def open_live(source: str, fields: Collection[str], context: Context) -> Live:
    """`fields` are those that a map asks for."""
    with importing(without_password(source) if scheme_of(source) else "standard input"):
        if scheme_of(source) == "can":
            return _Bus(source, context)
        if any(re.match(r"(GGA|RMC|GLL|GNS|VTG|GST|HDT)[.@]", field) for field in fields):
            return _Receiver(source, context)
        return _Objects(source, context)


def payloads(address: str, warn: Callable[[str], None]) -> Iterator[tuple[str, int, bytes]]:
    with importing(without_password(address)):
        from kalmanrt_logs.live.mqtt import Connection
    return Connection(address, warn, subscribes=True).messages()


class _Bus(Live):
    title, takes_bare_names, has_senders = "a CAN bus", True, True

    def __init__(self, address: str, context: Context) -> None:
        from kalmanrt_logs.recordings.dbc import Decoder

        super().__init__(address, context)
        self._decoder = Decoder(context.dbc, address, context.warn)

    def groups(self) -> Mapping[str, str]:
        return dict.fromkeys(self._decoder.fields, "")

    def fields(self, group: str) -> Mapping[str, str]:
        return self._decoder.fields[kind_of_group(group)]

    def messages(self, wanted: Wanted) -> Iterator[Message]:
        from kalmanrt_logs.live.can_bus import frames

        return self._decoder.messages(frames(self.source, self.context.warn), wanted, self.losses)


class _Receiver(Live):
    title, has_senders = "an NMEA stream", True

    def __init__(self, source: str, context: Context) -> None:
        from kalmanrt_logs.recordings import nmea

        super().__init__(source, context)
        self._nmea = nmea

    def groups(self) -> Mapping[str, str]:
        return {group: group for group in self._nmea.sentence_types()}

    def fields(self, group: str) -> Mapping[str, str]:
        return self._nmea.fields_of(group)

    def datum(self, group: str, path: str) -> Datum | None:
        return self._nmea.DATUMS.get(path)

    def messages(self, wanted: Wanted) -> Iterator[Message]:
        if scheme_of(self.source):
            lines = (f"{content.decode('latin-1')}\n" for *_, content in payloads(self.source, self.context.warn))
        else:
            lines = (line for line in Source(PIPE, self.losses).lines())
        return self._nmea.Sentences(self.losses, self.warn).messages(lines, wanted)


class _Objects(Live):
    """JSON objects, or the rows of a table on a pipe. Over MQTT, a field may have its topic before it."""

    title, is_bare, takes_bare_names, is_open_ended = "a stream of readings", True, True, True

    def __init__(self, source: str, context: Context) -> None:
        super().__init__(source, context)
        self._units, self._delimiter = dict[str, str](), "json"
        self._pipe = None if scheme_of(source) else Source(PIPE, self.losses)
        if self._pipe and not self._pipe.begins_with(b"{"):
            self._table = text_table(self._pipe, 1)
            self._units, self._delimiter = dict(map(split_unit, self._table.header)), self._table.delimiter
            self.is_open_ended = False

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def fields(self, group: str) -> Mapping[str, str]:
        return self._units

    def has(self, group: str, path: str) -> bool:
        return self.is_open_ended or path in self._units

    def _records(self, skips: Losses) -> Iterator[tuple[str, str, int | None, Mapping[str, str]]]:
        """Each one's place for messages, its topic, its time of arrival, and its cells."""
        if not self.is_open_ended:
            for line, cells, fault, _ in (row for row in self._table.rows if row.cells or row.fault):
                if fault or len(cells) < len(self._table.header):
                    skips.add(f"line {line}", "the line does not fit the header", fault or "")
                else:
                    yield f"line {line}", "", None, dict(zip(self._table.header, cells, strict=False))
            return
        lines: Iterator[tuple[str, int | None, str | bytes]] = (
            (("", None, line) for line in self._pipe.lines())
            if self._pipe
            else payloads(self.source, self.context.warn)
        )
        for number, (topic, arrival, content) in enumerate(lines, 1):
            try:
                if content.strip():
                    yield f"message {number}", topic, arrival, flat_object(content)
            except ValueError as error:
                skips.add(f"message {number}", "it is no JSON object", str(error))

    def messages(self, wanted: Wanted) -> Iterator[Message]:
        return self._messages(self._records(self.losses), wanted[""], self.losses)

    def _messages(
        self, records: Iterator[tuple[str, str, int | None, Mapping[str, str]]], paths: Collection[str], skips: Losses
    ) -> Iterator[Message]:
        rule, numbers, clocks = self.context.rule(""), Numbers(self._delimiter), dict[str, Clock]()
        for where, topic, time, given in records:
            cells = {name: cell for key, cell in given.items() for name in (key, split_unit(key)[0], f"{topic}.{key}")}
            track = cells.get(self.context.track or "track") if self.context.track != "none" else None
            try:
                header = [key for key in given if key not in paths] if not rule.field else list(given)
                if (index := time_index(header, rule.field, "it")) is not None:
                    if topic not in clocks:
                        unit = rule.unit or stated_unit(header[index])
                        clocks[topic] = Clock(unit, self._delimiter, lambda fact: self.warn(f"its clock {fact}"))
                    time = int(clocks[topic].parse([text := given[header[index]].strip()], [track or ""])[0])
                values = {}
                for path in (path for path in paths if path in cells):
                    numbers.observe(path, [text := cells[path].strip()])
                    values[path] = float(numbers.parse(path, [text])[0])
            except CellError as error:
                skips.add(where, "a value cannot be read", f"{quoted(text)} {error.cause}")
            except LogError:
                skips.add(where, f"it has no {quoted(rule.field)} for its time")
            else:
                if not values:
                    skips.add(where, "it has none of the map's fields", f"it has {quoted(list(given))}")
                else:
                    yield Message("", time, dict.fromkeys(paths, math.nan) | values, track)
