"""The files that hold ROS messages: ROS 1 bags, MCAP and SQLite. One that was cut off gives what it has."""

import io
import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.rosbag1.reader import Header, RecordType, decompressors, normalize, read_bytes, read_uint32
from rosbags.typesys.msg import normalize_msgtype


class Topic(NamedTuple):
    type: str
    definition: str  # empty if the file has none
    encoding: str  # ros1 or cdr, if it can be read


Raw = tuple[str, int, bytes]  # the topic, when it was recorded, and the message
Scan = Callable[[Path, dict[str, Topic], Collection[str]], Iterator[Raw]]


class Storage(NamedTuple):
    topics: dict[str, Topic]
    counts: dict[str, int]  # where an index has them
    messages: Callable[[Collection[str]], Iterator[Raw]]


def open_storages(path: Path, warn: Callable[[str], None]) -> list[Storage]:
    files = sorted([*path.glob("*.mcap"), *path.glob("*.db3")]) if path.is_dir() else [path]
    # rosbags would leave out what SQLite still has in its write-ahead log.
    if not any(Path(f"{file}-wal").is_file() for file in files):
        try:
            return [_indexed(path)]
        except (rosbag1.ReaderError, rosbag2.ReaderError, FileNotFoundError):
            if not files:
                raise
    if path.is_dir():
        return [storage for file in files for storage in open_storages(file, warn)]
    return [_scanned(path, warn)]


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(5)


def _indexed(path: Path) -> Storage:
    is_ros1 = path.is_file() and _head(path) == b"#ROSB"
    reader: Any = (rosbag1 if is_ros1 else rosbag2).Reader(path)
    reader.open()
    topics, counts = {}, dict.fromkeys((link.topic for link in reader.connections), 0)
    for link in reader.connections:
        topics[link.topic] = Topic(link.msgtype, link.msgdef.data, "ros1" if is_ros1 else link.ext.serialization_format)
        counts[link.topic] += link.msgcount

    def messages(names: Collection[str]) -> Iterator[Raw]:
        if chosen := [link for link in reader.connections if link.topic in names]:
            for link, time, data in reader.messages(chosen):
                yield link.topic, time, data

    return Storage(topics, counts, messages)


def _scanned(path: Path, warn: Callable[[str], None]) -> Storage:
    """Read from its start to its first fault, with no index."""
    scans: dict[bytes, Scan] = {b"#ROSB": _scan_ros1, b"\x89MCAP": _scan_mcap}
    scan, topics, has_warned = scans.get(_head(path), _scan_sqlite), dict[str, Topic](), False

    def messages(names: Collection[str]) -> Iterator[Raw]:
        nonlocal has_warned
        try:
            yield from scan(path, topics, names)
        except Exception:
            if not topics:
                raise
            if not has_warned:
                warn(f"{path} is cut off or damaged. The messages before that point are read.")
            has_warned = True

    list(messages(()))
    return Storage(topics, {}, messages)


def _scan_ros1(path: Path, topics: dict[str, Topic], names: Collection[str]) -> Iterator[Raw]:
    by_number: dict[int, str] = {}

    def records(file: BinaryIO, size: int) -> Iterator[Raw]:
        while file.tell() < size:
            header = Header.read(file)
            kind, length = header.get_uint8("op"), read_uint32(file)
            if kind == RecordType.CHUNK and (compression := header.get_string("compression")) != "none":
                content = decompressors[compression](read_bytes(file, length))
                yield from records(io.BytesIO(content), len(content))
            elif kind == RecordType.CONNECTION:
                facts = Header.read(io.BytesIO(length.to_bytes(4, "little") + read_bytes(file, length)))
                name = by_number[header.get_uint32("conn")] = normalize(header.get_string("topic"))
                message_type = normalize_msgtype(facts.get_string("type"))
                topics[name] = Topic(message_type, facts.get_string("message_definition"), "ros1")
            elif kind == RecordType.MSGDATA and (name := by_number[header.get_uint32("conn")]) in names:
                yield name, header.get_time("time"), read_bytes(file, length)
            elif kind != RecordType.CHUNK:  # a plain chunk's records follow in line, though its length may be unset
                file.seek(length, io.SEEK_CUR)

    with path.open("rb") as file:
        file.readline()
        yield from records(file, path.stat().st_size)
    raise EOFError  # only a bag that was never closed is scanned


def _scan_mcap(path: Path, topics: dict[str, Topic], names: Collection[str]) -> Iterator[Raw]:
    from mcap.records import Channel, Message, Schema
    from mcap.stream_reader import StreamReader

    schemas: dict[int, Schema] = {}
    by_number: dict[int, str] = {}
    with path.open("rb") as file:
        for record in StreamReader(file, validate_crcs=True).records:
            if isinstance(record, Schema):
                schemas[record.id] = record
            elif isinstance(record, Channel):
                by_number[record.id], schema = record.topic, schemas.get(record.schema_id)
                facts = (normalize_msgtype(schema.name), schema.data.decode(errors="replace")) if schema else ("", "")
                topics[record.topic] = Topic(*facts, record.message_encoding)
            elif isinstance(record, Message) and (name := by_number[record.channel_id]) in names:
                yield name, record.log_time, record.data


def _scan_sqlite(path: Path, topics: dict[str, Topic], names: Collection[str]) -> Iterator[Raw]:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # so that a file shorter than its header says is opened
        definitions = {}
        if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'message_definitions'").fetchone():
            definitions = dict(
                database.execute("SELECT topic_type, encoded_message_definition FROM message_definitions")
            )
        listed = database.execute("SELECT id, name, type, serialization_format FROM topics").fetchall()
        topics |= {name: Topic(kind, definitions.get(kind, ""), encoding) for _, name, kind, encoding in listed}
        chosen = {number: name for number, name, *_ in listed if name in names}
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({','.join('?' * len(chosen))})"
        for number, time, data in database.execute(query, [*chosen]) if chosen else ():
            yield chosen[number], time, data
