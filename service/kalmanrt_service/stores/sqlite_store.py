"""Tracks in a SQLite file."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from kalmanrt.errors import check_format
from kalmanrt_service.stores.store import Claim, Claimed, StoreError, Write

FORMAT = 1
_APPLICATION_ID = 0x4B525431
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS tracks (key TEXT PRIMARY KEY, owner TEXT NOT NULL, record BLOB, expires REAL NOT NULL);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
_PUT = "INSERT OR REPLACE INTO tracks VALUES (?, ?, ?, ?)"
_WRITE = """
    INSERT INTO tracks VALUES (?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
    SET record = excluded.record, expires = excluded.expires WHERE owner = excluded.owner
"""
_SECONDS_BETWEEN_PURGES = 60
Result = TypeVar("Result")


class SqliteStore:
    def __init__(self, path: str, expire_seconds: float) -> None:
        self._path, self._lifetime = path, expire_seconds
        self._next_purge = 0.0
        try:
            self._database = sqlite3.connect(path, timeout=2, isolation_level=None, check_same_thread=False)
            if self._value("PRAGMA application_id") != _APPLICATION_ID and self._value("PRAGMA schema_version"):
                raise StoreError(f"{path} is a SQLite database of something else. Choose another file for --store.")
            check_format(path, "store", self._value("PRAGMA user_version"), FORMAT, StoreError)
            self._database.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {_SCHEMA}")
        except sqlite3.Error as error:
            raise StoreError(f"Cannot use {path} as a store: {error}.") from None
        self._thread = ThreadPoolExecutor(1, "sqlite")

    def _value(self, query: str) -> int:
        return int(self._database.execute(query).fetchone()[0])

    async def _in_transaction(self, work: Callable[[], Result]) -> Result:
        def run() -> Result:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                if time.monotonic() >= self._next_purge:
                    self._database.execute("DELETE FROM tracks WHERE expires <= ?", (time.time(),))
                    self._next_purge = time.monotonic() + _SECONDS_BETWEEN_PURGES
                return work()

        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, run)
        except sqlite3.Error as error:
            raise StoreError(f"{self._path}: {error}") from None

    def _find(self, key: str) -> tuple[str | None, bytes | None]:
        query = "SELECT owner, record FROM tracks WHERE key = ? AND expires > ?"
        return self._database.execute(query, (key, time.time())).fetchone() or (None, None)

    def _put(self, key: str, owner: str, record: bytes | None) -> None:
        self._database.execute(_PUT, (key, owner, record, time.time() + self._lifetime))

    async def claim(self, claims: Sequence[Claim]) -> list[Claimed]:
        def claim_one(key: str, held: str, new: str) -> Claimed:
            owner, record = self._find(key)
            if held and owner in (held, None):
                return Claimed(True, None)
            self._put(key, new, record)
            return Claimed(False, record)

        return await self._in_transaction(lambda: [claim_one(*claim) for claim in claims])

    async def write(self, writes: Sequence[Write]) -> list[bool]:
        def write_all() -> list[bool]:
            expires = time.time() + self._lifetime
            if self._database.executemany(_WRITE, [(*write, expires) for write in writes]).rowcount == len(writes):
                return [True] * len(writes)
            return [self._find(write.key)[0] == write.claim for write in writes]

        return await self._in_transaction(write_all)

    async def read(self, key: str) -> bytes | None:
        return await self._in_transaction(lambda: self._find(key)[1])

    async def delete(self, key: str) -> bool:
        def delete_one() -> bool:
            _, record = self._find(key)
            self._put(key, "deleted", None)
            return record is not None

        return await self._in_transaction(delete_one)

    async def watch(self, on_taken: Callable[[str, str], None]) -> None:
        """A file has one server."""

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._database.close)
        self._thread.shutdown()
