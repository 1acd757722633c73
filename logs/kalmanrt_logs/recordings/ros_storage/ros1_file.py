"""A ROS 1 bag: records of a header and data, mostly in chunks, and at the end an index."""

import struct
from collections.abc import Collection, Iterator

from rosbags.rosbag1.reader import normalize
from rosbags.typesys.msg import normalize_msgtype

from kalmanrt_logs.binary import Bytes, decompressed, find, sound_records
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.ros_storage.storage import Raw, Topic

_START = len(b"#ROSBAG V2.0\n")
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\5", b"\6", b"\7"
_OP = b"\4\0\0\0op="
_RECORD = rb"[^\0]\0\0\0[^\0]\0\0\0(?:op|conn|time|compression|size|topic|ver|count|chunk_pos)="
_LONGEST_HEADER = 4096
_length, _pair = struct.Struct("<L").unpack_from, struct.Struct("<LL").unpack_from


class Ros1File:
    def __init__(self, data: Bytes) -> None:
        if data[:_START] != b"#ROSBAG V2.0\n":
            raise ValueError("only version 2.0 of ROS 1 bags is read")
        self._data, self.topics, self.share_read = data, dict[str, Topic](), 0.0
        self._connections: dict[bytes, str] = {}
        self._chunks: dict[int, set[bytes]] = {}  # by its place, the connections that each has, if the index tells
        facts = _fields(data[_START + 4 : _START + 4 + min(_length(data, _START)[0], _LONGEST_HEADER)])
        index, count = (int.from_bytes(facts.get(name, b""), "little") for name in (b"index_pos", b"conn_count"))
        self._is_ended = 0 < index < len(data)
        if self._is_ended:
            list(self._walk(data, index, (), Losses("")))
        if not count or len(self._connections) < count:
            self._chunks.clear()
            list(self._walk(data, _START, (), Losses("")))

    def messages(self, names: Collection[str], losses: Losses) -> Iterator[Raw]:
        yield from self._walk(self._data, _START, names, losses)
        if not self._is_ended and not losses.is_cut:
            losses.add_bytes(len(self._data), len(self._data), is_cut=True)

    def _walk(self, data: Bytes, at: int, names: Collection[str], losses: Losses) -> Iterator[Raw]:
        """A plain chunk's records count as following its header in line: its length is unset until it is full."""
        connections, stop, passed = self._connections, len(data), 0

        def size_at(at: int) -> int:
            size: int = _length(data, at)[0] if at + 4 <= stop else 0
            if (
                not 8 <= size <= _LONGEST_HEADER
                or at + 8 + size > stop
                or _OP not in (header := data[at : at + 4 + size])
            ):
                return 0
            is_in_line = b"compression=none" in header and not is_unwanted(at)
            return 8 + size + (0 if is_in_line else int(_length(data, at + 4 + size)[0]))

        def is_unwanted(at: int) -> bool:
            inside = self._chunks.get(at) if data is self._data else None
            return bool(inside) and not any(connections.get(number) in names for number in inside or ())

        for start, end, is_whole in sound_records(data, at, stop, size_at, lambda at: find(data, _RECORD, at), losses):
            body = start + 8 + _length(data, start)[0]
            facts = _fields(data[start + 4 : body - 4])
            if start < passed or not (is_whole or facts.get(b"op") == _CHUNK):
                continue
            if (kind := facts.get(b"op")) == _MESSAGE:
                if (topic := connections.get(facts.get(b"conn", b""))) is None or len(facts.get(b"time", b"")) != 8:
                    losses.add(f"byte {start:,}", "a message's connection is lost")
                elif topic in names:
                    seconds, nanoseconds = _pair(facts[b"time"])
                    yield topic, seconds * 10**9 + nanoseconds, data[body:end]
            elif kind == _CHUNK and (method := facts.get(b"compression", b"none").decode("latin-1")) != "none":
                self.share_read, passed = start / stop, end
                if not is_unwanted(start):
                    content, is_sound = decompressed(method, data[body : end if end > body else stop])
                    if is_whole and not is_sound:
                        losses.add_bytes(start, end)
                    yield from self._walk(content, 0, names, losses if is_sound else Losses(""))
            elif kind == _CHUNK:
                self.share_read = start / stop
            elif kind == _CONNECTION and facts.keys() >= {b"conn", b"topic"}:
                about = {name: text.decode(errors="replace") for name, text in _fields(data[body:end]).items()}
                name = connections[facts[b"conn"]] = normalize(facts[b"topic"].decode(errors="replace"))
                message_type = normalize_msgtype(about.get(b"type", ""))
                self.topics.setdefault(name, Topic(message_type, about.get(b"message_definition", ""), "ros1"))
            elif kind == _CHUNK_INFO:
                inside = {data[first : first + 4] for first in range(body, end, 8)}
                self._chunks[int.from_bytes(facts.get(b"chunk_pos", b""), "little")] = inside


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at + 4 <= len(header):
        end = at + 4 + _length(header, at)[0]
        name, _, fields[name] = header[at + 4 : end].partition(b"=")
        at = end
    return fields
