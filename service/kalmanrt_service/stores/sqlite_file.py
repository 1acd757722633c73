"""The SQLite file itself: keeping it to one server, and replacing it when it is deleted or damaged."""

import os
import shutil
import sqlite3
import sys
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from kalmanrt.errors import check_format
from kalmanrt_service.stores.store import StoreError

FORMAT = 1
_APPLICATION_ID = 0x4B525431
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS tracks (key TEXT PRIMARY KEY, owner TEXT NOT NULL, record BLOB, expires REAL NOT NULL);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
_ALL = "SELECT key, owner, record, expires FROM tracks NOT INDEXED"
_TABLE_LEAF = b"\x0d"  # the first byte of such a page
Row = tuple[str, str, bytes | None, float]


class SqliteFile:
    def __init__(self, path: str) -> None:
        self._name, self._path = path, Path(path).resolve()
        self._lock: int | None = None
        self.loss: str | None = None
        try:
            self._open()
            if self._is_damaged():
                self.salvage()
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"Cannot use {path} as a store: {error}.") from None

    def _beside(self, ending: str) -> Path:
        return self._path.with_name(self._path.name + ending)

    def _open(self) -> None:
        self._inodes = None
        self.database = sqlite3.connect(self._name, timeout=2, isolation_level=None, check_same_thread=False)
        if self._value("PRAGMA application_id") != _APPLICATION_ID and self._value("PRAGMA schema_version"):
            raise StoreError(f"{self._name} is a SQLite database of something else. Choose another file for --store.")
        check_format(self._name, "store", self._value("PRAGMA user_version"), FORMAT, StoreError)
        self._take_lock()
        self.database.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {_SCHEMA}")
        self._inodes = self._current_inodes()

    def _value(self, query: str) -> int:
        return int(self.database.execute(query).fetchone()[0])

    def _is_damaged(self) -> bool:
        try:
            return bool(self.database.execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok")
        except sqlite3.DatabaseError as error:
            if not is_corruption(error):
                raise
            return True

    def _take_lock(self) -> None:
        """On a file of its own, as SQLite has its uses for the locks on the database."""
        if not self._path.exists():
            return
        self._release_lock()
        self._lock = os.open(self._beside(".lock"), os.O_RDWR | os.O_CREAT, 0o644)
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._lock, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            raise StoreError(
                f"Another server is using {self._name}. A SQLite store serves one: replicas need Redis."
            ) from None

    def _release_lock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _current_inodes(self) -> list[int | None]:
        return [path.stat().st_ino if path.exists() else None for path in map(self._beside, ("", "-wal", ".lock"))]

    def mend(self) -> None:
        """Writes to a deleted file succeed, and are lost. But it can still be read."""
        if self._inodes is None:  # an earlier try failed
            return self._open()
        if (now := self._current_inodes()) == self._inodes:
            return
        if now[:2] != self._inodes[:2]:
            self._take_lock()
            rows = self.database.execute(_ALL).fetchall()
            if now[0] not in (None, self._inodes[0]):
                self._path.rename(self._beside(f".replaced-{time.time_ns()}"))
            self._rebuild(rows)
            self.loss = f"{self._name} was deleted or replaced while in use, and has been written anew."
        self._take_lock()
        self._inodes = self._current_inodes()

    def salvage(self) -> None:
        """Keep a copy of the damaged file, and go on with the rows that can be read."""
        with suppress(sqlite3.Error):
            self.database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        kept, scratch = self._beside(f".damaged-{time.time_ns()}"), self._beside(".salvage")
        try:
            rows = _rows_by_page(Path(shutil.copyfile(shutil.copyfile(self._path, kept), scratch)))
        except sqlite3.Error:  # its first page is the damaged one, but the open connection may remember that
            rows = []
            with suppress(sqlite3.Error):
                rows.extend(self.database.execute(_ALL))
        finally:
            for ending in ("", "-wal", "-shm"):
                self._beside(f".salvage{ending}").unlink(missing_ok=True)
        self._rebuild(rows)
        self.loss = f"{self._name} was damaged. {len(rows):,} tracks were rescued, and the old file is {kept.name}."

    def _rebuild(self, rows: Iterable[Row]) -> None:
        (draft := self._beside(".new")).unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as new, new:
            new.executescript(_SCHEMA)
            new.executemany("INSERT OR REPLACE INTO tracks VALUES (?, ?, ?, ?)", rows)
        self.database.close()
        for ending in ("-wal", "-shm"):
            self._beside(ending).unlink(missing_ok=True)
        draft.replace(self._path)
        self._open()

    def close(self) -> None:
        self.database.close()
        self._release_lock()


def is_corruption(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or "Could not decode" in str(error)


def _rows_by_page(copy: Path) -> list[Row]:
    """Each leaf of the table is read as if it were its root, so a bad page costs its own rows alone."""
    found: dict[str, Row] = {}
    with closing(sqlite3.connect(copy, isolation_level=None)) as database, copy.open("rb") as file:
        size = database.execute("PRAGMA page_size").fetchone()[0]
        database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF")
        for page in range(2, copy.stat().st_size // size + 1):
            file.seek((page - 1) * size)
            for row in _leaf_rows(database, page) if file.read(1) == _TABLE_LEAF else ():
                if row[3] >= found.get(row[0], row)[3]:  # a page that was freed may hold an older copy
                    found[row[0]] = row
    return list(found.values())


def _leaf_rows(database: sqlite3.Connection, page: int) -> list[Row]:
    pointing = f"UPDATE sqlite_master SET rootpage = {page} WHERE name = 'tracks'"
    database.executescript(f"PRAGMA writable_schema = ON; {pointing}; PRAGMA writable_schema = RESET")
    numbers, rows = [], []
    with suppress(sqlite3.Error):
        numbers = database.execute("SELECT rowid FROM tracks NOT INDEXED").fetchall()
    for number in numbers:
        with suppress(sqlite3.Error):
            rows += database.execute(f"{_ALL} WHERE rowid = ?", number).fetchall()
    kinds = (str, str, bytes | None, float)
    return [row for row in rows if all(map(isinstance, row, kinds))]
