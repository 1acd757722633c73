"""MCAP: records of an opcode and a length, mostly in chunks, and at the end a summary."""

import struct
import zlib
from collections.abc import Collection, Generator, Iterator

from rosbags.typesys.msg import normalize_msgtype

from kalmanrt_logs.binary import HOLE, Bytes, decompressed, find, sound_records
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.ros_storage.storage import Raw, Topic

_MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX = 3, 4, 5, 6, 8
_HEAD, _FOOTER = 9, 29  # bytes
_head, _message = struct.Struct("<BQ").unpack_from, struct.Struct("<H4xQ8x").unpack_from
_CHUNK_FIELDS = struct.Struct("<24xLL")  # its CRC, and the length of its method's name
_RECORD = (
    rb"\x05.{4}\0{4}.{22}(?:\0[\0\x01]\0|\x28\xb5)|\x06.{4}\0{4}.{28}(?:\0{4}|\x04\0{3}zstd|\x03\0{3}lz4)"
    rb"|\x03.{3}\0{5}...\0{3}[a-z]|\x04.{3}\0{5}.{5}\0{3}/|\x0f\x04\0{7}"
)


class McapFile:
    def __init__(self, data: Bytes) -> None:
        self._data, self.topics, self.share_read = data, dict[str, Topic](), 0.0
        self._is_ended = len(data) > _FOOTER + 8 and data[-8:] == _MAGIC
        self._stop = len(data) - 8 * self._is_ended
        self._schemas: dict[int, tuple[str, str]] = {}
        self._channels: dict[int, str] = {}
        self._chunks: dict[int, set[int]] = {}  # by its place, the channels that each has, if the summary tells
        summary = int.from_bytes(data[-28:-20], "little") * self._is_ended
        faults: list[str] = []
        losses = Losses("", faults.append)
        if 0 < summary < self._stop:
            list(self._walk(data, summary, self._stop, (), losses))
            losses.tell()
        if faults or not self.topics or not self._schemas:
            self._chunks.clear()
            list(self._walk(data, 8, self._stop, None, losses))

    def messages(self, names: Collection[str], losses: Losses) -> Iterator[Raw]:
        yield from self._walk(self._data, 8, self._stop, names, losses)
        if not self._is_ended and not losses.is_cut:
            losses.add_bytes(self._stop, self._stop, is_cut=True)

    def _walk(self, data: Bytes, at: int, stop: int, names: Collection[str] | None, losses: Losses) -> Iterator[Raw]:
        """A plain chunk's records count as following its header in line, so that damage costs only what it covers."""
        channels, passed, last = self._channels, 0, stop - _HEAD

        def size_at(at: int) -> int:
            kind, length = _head(data, at) if at <= last else (0, 0)
            if kind == _MESSAGE:
                return _HEAD + length if 22 <= length < 1 << 32 else 0
            if kind == _CHUNK and data[at + 37 : at + 41] == bytes(4) and length >= 40 and not is_unwanted(at):
                return _HEAD + 40
            return _HEAD + length if (0 < kind < 16 or kind > 127) and length < 1 << 40 else 0

        def is_unwanted(at: int) -> bool:
            inside = self._chunks.get(at) if data is self._data and names is not None else None
            return bool(inside) and not any(channels.get(number) in (names or ()) for number in inside or ())

        for start, end, is_whole in sound_records(data, at, stop, size_at, lambda at: find(data, _RECORD, at), losses):
            kind, body = data[start], start + _HEAD
            if start < passed or not (is_whole or kind == _CHUNK):
                continue
            if kind == _MESSAGE:
                number, time = _message(data, body)
                if names and channels.get(number) in names:
                    yield channels[number], time, data[body + 22 : end]
                elif number not in channels:
                    losses.add(f"byte {start:,}", "a message's channel is lost")
            elif kind == _CHUNK and end - body >= 40 and not is_unwanted(start):
                self.share_read = start / stop
                passed = yield from self._chunk(data, start, is_whole, names, losses)
            elif kind in (_SCHEMA, _CHANNEL, _CHUNK_INDEX):
                self._learn(kind, data[body:end])

    def _chunk(
        self, data: Bytes, start: int, is_whole: bool, names: Collection[str] | None, losses: Losses
    ) -> Generator[Raw, None, int]:
        """Returns the place before which no record is to be taken in line."""
        crc, size = _CHUNK_FIELDS.unpack_from(data, fields := start + _HEAD)
        method, end = data[fields + 32 : fields + 32 + min(size, 8)].decode("latin-1"), fields + _head(data, start)[1]
        content, is_sound = data[fields + 40 + size : end] if method or crc else b"", True
        if method:
            content, is_sound = decompressed(method, content)
        is_spoilt = is_sound and crc and end <= len(data) and zlib.crc32(content) != crc
        if not method and not (is_spoilt and HOLE not in content):
            if is_spoilt:
                losses.add(f"byte {start:,}", "a chunk's checksum is wrong", amount=0)
            return 0
        if is_whole and (is_spoilt or not is_sound):
            losses.add_bytes(start, end)
        if not is_spoilt:
            yield from self._walk(content, 0, len(content), names, losses if is_sound else Losses(""))
        return int(end)

    def _learn(self, kind: int, body: bytes) -> None:
        number = int.from_bytes(body[:2], "little")
        if kind == _SCHEMA:
            name, _, definition = _texts(body, 2, 3)
            self._schemas[number] = normalize_msgtype(name), definition
        elif kind == _CHANNEL:
            topic, encoding = _texts(body, 4, 2)
            if (schema := self._schemas.get(int.from_bytes(body[2:4], "little"))) or topic not in self.topics:
                self.topics[topic] = Topic(*(schema or ("", "")), encoding)
            self._channels[number] = topic
        else:
            offsets = body[36 : 36 + int.from_bytes(body[32:36], "little")]
            inside = {int.from_bytes(offsets[at : at + 2], "little") for at in range(0, len(offsets), 10)}
            self._chunks[int.from_bytes(body[16:24], "little")] = inside


def _texts(body: bytes, at: int, count: int) -> Iterator[str]:
    for _ in range(count):
        end = at + 4 + int.from_bytes(body[at : at + 4], "little")
        yield body[at + 4 : end].decode(errors="replace")
        at = end
