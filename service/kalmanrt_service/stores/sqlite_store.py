"""Tracks in a SQLite file."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from kalmanrt_service.stores.sqlite_file import SqliteFile, is_corruption
from kalmanrt_service.stores.store import Claim, Claimed, Contested, StoreError, Write

_PUT = "INSERT OR REPLACE INTO tracks VALUES (?, ?, ?, ?)"
_WRITE = """
    INSERT INTO tracks VALUES (?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
    SET record = excluded.record, expires = excluded.expires WHERE owner = excluded.owner
"""
_SECONDS_BETWEEN_PURGES = 60
_MOST_SEARCHED = 20_000
Result = TypeVar("Result")


class SqliteStore:
    def __init__(self, path: str, expire_seconds: float) -> None:
        self._path, self._lifetime = path, expire_seconds
        self._next_purge = 0.0
        self._file = SqliteFile(path)
        self._thread = ThreadPoolExecutor(1, "sqlite")  # one, so writes are never out of order

    @property
    def _database(self) -> sqlite3.Connection:
        return self._file.database

    async def _in_transaction(self, work: Callable[[], Result]) -> Result:
        def run() -> Result:
            self._file.mend()
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                if time.monotonic() >= self._next_purge:
                    self._next_purge = time.monotonic() + _SECONDS_BETWEEN_PURGES
                    self._database.execute("DELETE FROM tracks WHERE expires <= ?", (time.time(),))
                return work()

        def run_or_salvage() -> Result:
            try:
                return run()
            except sqlite3.Error as error:
                if not is_corruption(error):
                    raise
            self._file.salvage()
            return run()

        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, run_or_salvage)
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"{self._path}: {error}") from None

    def _find(self, key: str) -> tuple[str | None, bytes | None]:
        query = "SELECT owner, CAST(record AS BLOB) FROM tracks WHERE key = ? AND expires > ?"
        return self._database.execute(query, (key, time.time())).fetchone() or (None, None)

    def _put(self, key: str, owner: str, record: bytes | None) -> None:
        self._database.execute(_PUT, (key, owner, record, time.time() + self._lifetime))

    async def claim(self, claims: Sequence[Claim]) -> list[Claimed | Contested]:
        def claim_one(key: str, held: str, new: str, seen: str | None) -> Claimed | Contested:
            owner, record = self._find(key)
            if held and owner in (held, None):
                return Claimed(True, None)
            if owner and seen not in (None, owner):
                return Contested(owner, record)
            self._put(key, new, record)
            return Claimed(False, record)

        return await self._in_transaction(lambda: [claim_one(*claim) for claim in claims])

    async def write(self, writes: Sequence[Write]) -> list[bool]:
        def write_all() -> list[bool]:
            expires = time.time() + self._lifetime
            if not writes:  # to see that it can be written at all
                self._put("", "check", None)
                return []
            if self._database.executemany(_WRITE, [(*write[:3], expires) for write in writes]).rowcount == len(writes):
                return [True] * len(writes)
            return [self._find(write.key)[0] == write.claim for write in writes]

        return await self._in_transaction(write_all)

    async def read(self, key: str) -> bytes | None:
        return await self._in_transaction(lambda: self._find(key)[1])

    async def some(self, prefix: str, most: int, other_than: Container[str]) -> dict[str, bytes]:
        def search() -> dict[str, bytes]:
            query = "SELECT key FROM tracks WHERE key >= ? AND key < ? AND record NOT NULL AND expires > ? LIMIT ?"
            keys = self._database.execute(query, (prefix, prefix + "\U0010ffff", time.time(), _MOST_SEARCHED))
            chosen = [key for (key,) in keys if key not in other_than][:most]
            return {key: record for key in chosen if (record := self._find(key)[1])}

        return await self._in_transaction(search)

    async def check(self) -> None:
        await self.read("")

    def take_loss(self) -> str | None:
        if loss := self._file.loss:
            self._file.loss = None
        return loss

    async def delete(self, key: str) -> bool:
        def delete_one() -> bool:
            _, record = self._find(key)
            self._put(key, "deleted", None)
            return record is not None

        return await self._in_transaction(delete_one)

    async def watch(self, on_taken: Callable[[str, str], None]) -> None:
        """A file has one server."""

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._file.close)
        self._thread.shutdown()
