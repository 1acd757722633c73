"""CAN frames, decoded by DBC files: candump, ASC, BLF, TRC, MDF and python-can's CSV. A group is a message."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import can
from cantools.database import Database, DecodeError

from kalmanrt.errors import LogError
from kalmanrt_logs.recordings.recording import Context, Message, Recording, Series, Skips, Wanted, by_group
from kalmanrt_logs.text.source import Source

_NO_VALUE = re.compile(r"not.?avail|unavail|invalid|error|fault|^sna$|^n/?a$", re.IGNORECASE)


class Decoder:
    def __init__(self, files: Sequence[Path], name: str, warn: Callable[[str], None]) -> None:
        if not files:
            raise LogError(
                f'{name} holds CAN frames, which need a DBC file. Put dbc = "FILE" in the map, or add --dbc.'
            )
        database, self._skips = Database(strict=False), Skips(name, warn)
        for file in files:
            try:
                database.add_dbc_file(file)
            except OSError as error:
                raise LogError(f"Cannot read the DBC file {file}: {error.strerror}.") from None
            except Exception as error:  # its parser's errors have no common class
                raise LogError(f"{file} is not a DBC file that can be read: {str(error)[:200]}") from None
        self._by_identifier = {(message.frame_id, message.is_extended_frame): message for message in database.messages}
        self._by_pgn = {_pgn(message.frame_id): message for message in database.messages if message.protocol == "j1939"}
        self.fields = {message.name: {s.name: s.unit or "" for s in message.signals} for message in database.messages}

    def definition(self, frame: can.Message) -> Any:
        if frame.is_error_frame or frame.is_remote_frame:
            return None
        found = self._by_identifier.get((frame.arbitration_id, frame.is_extended_id))
        return found or (self._by_pgn.get(_pgn(frame.arbitration_id)) if frame.is_extended_id else None)

    def messages(self, frames: Iterable[can.Message], groups: Collection[str]) -> Iterator[Message]:
        for frame in frames:
            if not (definition := self.definition(frame)) or definition.name not in groups:
                continue
            try:
                raw = definition.decode_simple(bytes(frame.data), decode_choices=False, scaling=False)
            except DecodeError as error:
                self._skips.add(f"{definition.name} at {frame.timestamp:.3f} s", "the frame does not fit", str(error))
                continue
            values = {
                signal.name: raw[signal.name] * signal.scale + signal.offset
                for signal in definition.signals
                if signal.name in raw and not _is_void(signal, raw[signal.name], definition.protocol)
            }
            yield Message(definition.name, round(frame.timestamp * 10**6) * 1000, values)


def _pgn(identifier: int) -> int:
    """Without the priority, the sender and any addressee."""
    number = identifier >> 8 & 0x3FFFF
    return number if number & 0xFF00 >= 0xF000 else number & ~0xFF


def _is_void(signal: Any, raw: Any, protocol: str | None) -> bool:
    """J1939 keeps the highest values of each parameter for "error" and "not available"."""
    if protocol == "j1939" and signal.length in (8, 16, 32) and not (signal.is_signed or signal.is_float):
        return bool(raw >> (signal.length - 8) > 0xFA)
    return bool(signal.choices and _NO_VALUE.search(str(signal.choices.get(raw, ""))))


class CanLog(Recording):
    title, takes_bare_names = "a CAN log", True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._decoder = Decoder(context.dbc, self.name, context.warn)

    def groups(self) -> Mapping[str, str]:
        return dict.fromkeys(self._decoder.fields, "")

    def fields(self, group: str) -> Mapping[str, str]:
        return self._decoder.fields[group]

    def read(self, wanted: Wanted) -> dict[str, Series]:
        return by_group(self._decoder.messages(self._frames(wanted), wanted), wanted)

    def _frames(self, wanted: Wanted) -> Iterator[can.Message]:
        channels: dict[str, set[Any]] = {}
        with self.path.open("rb") as file:
            head = file.read(4)
            file.seek(0)
            binary: Any = {b"LOGG": can.BLFReader, b"MDF ": can.MF4Reader, b"UnFi": can.MF4Reader}.get(head)
            for frame in binary(file) if binary else self._text_frames():
                if (definition := self._decoder.definition(frame)) and definition.name in wanted:
                    channels.setdefault(definition.name, set()).add(frame.channel)
                    yield frame
        if mixed := [name for name, buses in channels.items() if len(buses) > 1 and wanted[name]]:
            self.warn(f"{mixed[0]} comes on several buses, and all are read as the same message.")

    def _text_frames(self) -> Iterator[can.Message]:
        source, skips = Source(self.path, self.context.warn), Skips(self.name, self.context.warn)
        first = next(line for line in source.lines() if line.strip()).lstrip()[0]
        lines: Any = _Lines(source, skips)
        if first != "(":
            kinds: dict[str, Any] = {"d": can.ASCReader, ";": can.TRCReader, "t": can.CSVReader}
            yield from kinds[first](lines)
        while not lines.has_ended:  # candump has no header, and so can go on after a bad line
            try:
                yield from can.CanutilsLogReader(lines)
            except (ValueError, IndexError):
                skips.add(f"line {lines.number}", "the line is no frame")


class _Lines:
    """Enough of a text file for python-can's readers. A last line with no end may have been cut off in its data."""

    def __init__(self, source: Source, skips: Skips) -> None:
        self._source, self._skips, self._lines = source, skips, source.lines()
        self.number, self.has_ended = 0, False

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        self.number, line = self.number + 1, next(self._lines, "")
        if not line or (self._source.unended_line and re.search(r"#(..)*.$|#$", line)):
            self.has_ended = True
            raise StopIteration
        return line

    def read(self) -> str:
        return "".join(self)

    write = read  # python-can asks only that a file has both

    def close(self) -> None:
        self.has_ended = True
