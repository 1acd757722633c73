"""Decoding CAN frames by DBC files. A group is a message, or MESSAGE@BUS, or in J1939 MESSAGE@0x31 for an address."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import can
from cantools.database import Database, DecodeError

from kalmanrt.errors import LogError
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.codes import is_no_value
from kalmanrt_logs.recordings.recording import DbcFile, Message, Wanted
from kalmanrt_logs.recordings.senders import Sender, Senders, kind_of_group
from kalmanrt_logs.text.source import legacy_text

_ANY_ADDRESS = 0xFE  # J1939's null address, with which a DBC names no sender


class _Signal(NamedTuple):
    name: str
    scale: float
    offset: float
    codes: frozenset[int]  # raw values that are no measurement, as are those above the next
    highest_code: float
    limits: tuple[float, float]


class _Definition(NamedTuple):
    file: DbcFile
    message: Any
    is_j1939: bool


def _load(file: DbcFile) -> list[_Definition]:
    database = Database(strict=False)
    try:
        text = legacy_text(file.path.read_text("utf-8-sig", "surrogateescape"))
        database.add_dbc_string(text)
    except OSError as error:
        raise LogError(f"Cannot read the DBC file {file.path}: {error.strerror}.") from None
    except Exception as error:  # its parser's errors have no common class
        raise LogError(f"{file.path} is not a DBC file that can be read: {str(error)[:200]}") from None
    is_all = '"ProtocolType" "J1939"' in " ".join(text.split())
    return [
        _Definition(file, message, message.protocol == "j1939" or (is_all and message.is_extended_frame))
        for message in database.messages
    ]


def _signal(signal: Any, is_j1939: bool) -> _Signal:
    top, names = 2 ** (signal.length - signal.is_signed) - 1, signal.choices or {}
    is_quantity = bool(signal.unit and signal.unit.strip("- ")) or (signal.scale, signal.offset) != (1, 0)

    def from_end(code: int) -> float:
        is_wide = signal.length >= (8 if is_quantity else 2)
        return min(top - code, code + top + 1 if signal.is_signed else math.inf) if is_wide else math.inf

    codes = {code for code, name in names.items() if is_no_value(str(name), is_quantity, from_end(code))}
    highest: float = math.inf
    if is_j1939 and not (signal.is_signed or signal.is_float):
        # J1939-71 keeps the highest codes for "error" and "not available". Some short parameters name them otherwise.
        if signal.length >= 8:
            highest = (0xFB << signal.length - 8) - 1
        elif signal.length > 1:
            codes |= {top - 1, top} - names.keys()
    limits = -math.inf, math.inf
    if signal.minimum is not None and signal.maximum is not None and signal.minimum < signal.maximum:
        slack = (abs(signal.scale) / 2 * (not signal.is_float)) + 1e-6 * (signal.maximum - signal.minimum)
        limits = signal.minimum - slack, signal.maximum + slack
    return _Signal(signal.name, signal.scale, signal.offset, frozenset(codes), highest, limits)


def _pgn(identifier: int) -> int:
    """Without the priority, the sender and any addressee."""
    number = identifier >> 8 & 0x3FFFF
    return number if number & 0xFF00 >= 0xF000 else number & ~0xFF


class Decoder:
    def __init__(self, files: Sequence[DbcFile], name: str, warn: Callable[[str], None]) -> None:
        if not files:
            raise LogError(
                f'{name} holds CAN frames, which need a DBC file. Put dbc = "FILE" in the map, or add --dbc.'
            )
        self._name, self._files, self._warn = name, files, warn
        self._by_key: dict[tuple[int, bool | None], list[_Definition]] = {}  # None marks a PGN
        self.fields: dict[str, dict[str, str]] = {}
        for definition in chain.from_iterable(map(_load, files)):
            message = definition.message
            key = (
                (_pgn(message.frame_id), None) if definition.is_j1939 else (message.frame_id, message.is_extended_frame)
            )
            self._by_key.setdefault(key, []).append(definition)
            self.fields.setdefault(message.name, {}).update({s.name: s.unit or "" for s in message.signals})
        self._buses: list[str] = []
        self._told: set[str] = set()

    def _tell(self, topic: str, fact: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            self._warn(f"{self._name}: {fact}")

    def messages(
        self, frames: Iterable[can.Message], wanted: Wanted, losses: Losses, ahead: int = 0
    ) -> Iterator[Message]:
        """It looks so many frames `ahead`, to learn the buses and the senders before it chooses among them."""
        senders, frames = Senders(wanted, lambda fact: self._tell(fact, fact)), iter(frames)
        kinds = {kind_of_group(group) for group in wanted}
        known: dict[tuple[int, bool, Any], list[tuple[Any, list[_Signal], Sender, bool]]] = {}

        def routes(key: tuple[int, bool, Any]) -> list[tuple[Any, list[_Signal], Sender, bool]]:
            paths = {(kind_of_group(group), path) for group, own in wanted.items() for path in own}
            known[key] = [
                (
                    message,
                    [_signal(s, is_j1939) for s in message.signals if (message.name, s.name) in paths],
                    sender,
                    is_named,
                )
                for (_, message, is_j1939), sender, is_named in self._definitions(*key, kinds)
            ]
            return known[key]

        opening = [frame for frame in islice(frames, ahead) if not (frame.is_error_frame or frame.is_remote_frame)]
        self._buses = sorted({_bus(frame.channel) for frame in opening}, key=lambda bus: (len(bus), bus))
        first = chain.from_iterable(map(routes, {(f.arbitration_id, f.is_extended_id, f.channel) for f in opening}))
        for message, _, sender, is_named in sorted(first, key=lambda route: (not route[3], route[2])):
            senders.groups_of(message.name, sender, is_named)
        for frame in chain(opening, frames):
            if frame.is_error_frame or frame.is_remote_frame:
                continue
            key = frame.arbitration_id, frame.is_extended_id, frame.channel
            for message, signals, sender, is_named in known[key] if key in known else routes(key):
                for group in senders.groups_of(message.name, sender, is_named):
                    if not is_named and "@0x" not in group and (named := message.frame_id & 0xFF) != _ANY_ADDRESS:
                        self._tell(group, f"{group} is read from {sender[-1]}, though the DBC names 0x{named:02X}.")
                    try:
                        raw = message.decode_simple(bytes(frame.data), decode_choices=False, scaling=False)
                    except DecodeError as error:
                        losses.add(f"{group} at {frame.timestamp:.3f} s", "the frame does not fit", str(error))
                        continue
                    yield Message(group, round(frame.timestamp * 10**6) * 1000, self._values(group, signals, raw))

    def _values(self, group: str, signals: Iterable[_Signal], raw: Any) -> dict[str, float]:
        values = {}
        for name, scale, offset, codes, highest_code, (least, most) in signals:
            if (code := raw.get(name)) is None or code in codes or not code <= highest_code:
                continue
            if least <= (value := code * scale + offset) <= most:
                values[name] = value
            else:
                fact = f"{group}.{name} is {value:g}, which is beyond its limits in the DBC. Such values are absent."
                self._tell(f"{group}.{name}", fact)
        return values

    def _definitions(
        self, identifier: int, is_extended: bool, channel: Any, kinds: set[str]
    ) -> list[tuple[_Definition, Sender, bool]]:
        """Those of `kinds` that a frame is, each with its sender, and whether that is the one that the DBC names."""
        bus, address = _bus(channel), identifier & 0xFF
        found = self._by_key.get((identifier, is_extended), [])
        found = found or self._by_key.get((_pgn(identifier), None), []) * is_extended
        found = [definition for definition in found if definition.file.bus in (None, bus)]
        if not any(definition.message.name in kinds for definition in found):
            return []
        named = [own for own in found if not own.is_j1939 or own.message.frame_id & 0xFF == address]
        if not named and len({definition.message.frame_id & 0xFF for definition in found}) > 1:
            found = [definition for definition in found if definition.message.frame_id & 0xFF == _ANY_ADDRESS]
        by_name = {definition.message.name: definition for definition in self._on_bus(named or found, bus, kinds)}
        return [
            (definition, (bus, f"0x{address:02X}") if definition.is_j1939 else (bus,), bool(named))
            for name, definition in by_name.items()
            if name in kinds
        ]

    def _on_bus(self, found: list[_Definition], bus: str, kinds: set[str]) -> list[_Definition]:
        """Where several files define one identifier, they are of different buses."""
        if len({definition.file for definition in found}) < 2 or len(self._buses) < 2:
            return found
        table = ", ".join(f'"{own}" = "{file.path.name}"' for own, file in zip(self._buses, self._files, strict=False))
        fact = f"several DBC files define the identifier of {found[0].message.name}"
        if len(self._buses) != len(self._files):
            raise LogError(f"{self._name}: {fact}. Say which is for which bus, as in dbc = {{ {table} }}.")
        self._tell("buses", f"{fact}, so they go with the buses in order. To confirm it, write dbc = {{ {table} }}.")
        return [own for own in found if (bus, own.file) in zip(self._buses, self._files, strict=True)]


def _bus(channel: Any) -> str:
    return "" if channel is None else str(channel)
