"""ROS 2's SQLite files."""

import sqlite3
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.ros_storage.storage import Raw, Topic

_MOST_ROWS = 1 << 40


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self._path, self.share_read = path, 0.0
        with closing(self._opened()) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            if not tables >= {"topics", "messages"}:
                raise ValueError("it is an SQLite database, and no ROS 2 bag")
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(database.execute(query)) if "message_definitions" in tables else {}
            listed = database.execute("SELECT id, name, type, serialization_format FROM topics").fetchall()
            self._page: int = database.execute("PRAGMA page_size").fetchone()[0]
        self._names = {number: name for number, name, *_ in listed}
        self.topics = {name: Topic(kind, definitions.get(kind, ""), encoding) for _, name, kind, encoding in listed}

    def _opened(self) -> sqlite3.Connection:
        database = sqlite3.connect(f"{self._path.resolve().as_uri()}?mode=ro", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # so that a file shorter than its header says is opened
        return database

    def messages(self, names: Collection[str], losses: Losses) -> Iterator[Raw]:
        """SQLite notices a damaged page by its start, so the damage may have begun in the page before.

        Hence a page's worth of rows is held back, and is dropped if a fault follows.
        """
        held: deque[tuple[int, int, Raw]] = deque()  # each with its id, and the bytes that were read before it
        lost_from, last, done, size = 0, 0, 0, self._path.stat().st_size
        for row in self._rows([number for number, name in self._names.items() if name in names]):
            if row is None:
                lost_from = lost_from or (held[0][0] if held else last + 1)
                held.clear()
                continue
            last, topic, time, length, data = row
            if lost_from:  # this one too may have lost its end
                losses.add(f"message {lost_from:,}", "the file is damaged", amount=max(last + 1 - lost_from, 1))
                lost_from = 0
            elif data is not None:
                held.append((last, done, (self._names[topic], time, data)))
            done += length
            self.share_read = done / size
            while held and held[0][1] + len(held[0][2][2]) < done - self._page:
                yield held.popleft()[2]
        yield from (raw for *_, raw in held)
        if lost_from:
            losses.add(f"message {lost_from:,}", "the file is cut off, and whatever followed is lost", amount=0)

    def _rows(self, topics: list[int]) -> Iterator[Any]:
        """None marks a fault. After one, it asks for ever later rows until it gets some."""
        data = f"CASE WHEN topic_id IN ({','.join(map(str, map(int, topics)))}) THEN data END"
        query = f"SELECT id, topic_id, timestamp, length(data), {data} FROM messages WHERE id > ? ORDER BY id"
        last, leap = -1, 0
        with closing(self._opened()) as database:
            while last + leap < _MOST_ROWS:
                try:
                    for row in database.execute(query, [last + leap]):
                        is_sound = row[0] > last and row[1] in self._names and type(row[2]) is type(row[3]) is int
                        is_sound = is_sound and not isinstance(row[4], str | int | float)
                        last, leap = (row[0], 0) if is_sound else (last, leap)
                        yield row if is_sound else None
                    return
                except sqlite3.DatabaseError:
                    leap += 1 + leap // 16
                    yield None
