"""A model's named tracks: which are in memory, who feeds each, and their way to and from the store."""

import asyncio
import logging
import secrets
import time
from collections.abc import Collection
from contextlib import suppress
from itertools import islice

from kalmanrt import Model, ReadingError
from kalmanrt.errors import quoted
from kalmanrt_service.live_track import Connection, LiveTrack
from kalmanrt_service.settings import Settings
from kalmanrt_service.stores.store import Claim, Store, StoreError, Write

log = logging.getLogger("kalmanrt")
_TRACKS_AT_ONCE = 500  # between two turns of the event loop


def taken_over(name: str | None) -> ReadingError:
    return ReadingError("taken_over", f"Another connection has taken or deleted the track {quoted(name)}.")


def _unavailable() -> ReadingError:
    return ReadingError("store_unavailable", "The store cannot be reached. Try again shortly.")


class Registry:
    def __init__(self, model: Model, store: Store | None, settings: Settings) -> None:
        self._model, self._store, self._settings = model, store, settings
        self.tracks: dict[str, LiveTrack] = {}
        self.unsaved: dict[str, LiveTrack] = {}
        self.store_errors = 0
        self._is_store_down = False
        self._claiming: dict[str, asyncio.Event] = {}
        self._saving = asyncio.Lock()

    def _key(self, name: str) -> str:
        return f"{self._model.name}/{name}"  # a file's stem has no slash

    def new_track(self, name: str | None, claim: str = "") -> LiveTrack:
        return LiveTrack(name, self._model.track(max_delay=self._settings.max_delay), claim)

    def mark_unsaved(self, tracks: list[LiveTrack]) -> None:
        if self._store:
            self.unsaved |= {live.name: live for live in tracks if live.name is not None}

    async def take(self, names: Collection[str], connection: Connection) -> dict[str, ReadingError]:
        """Give `connection` these tracks, new ones too. Returns why it cannot have some."""
        refusals = {name: taken_over(name) for name in names if self._is_still_lost(name, connection)}
        wanted = [name for name in names if name not in refusals]
        while busy := next((self._claiming[name] for name in wanted if name in self._claiming), None):
            await busy.wait()
        room = max(0, self._settings.max_tracks - len(self.tracks) - len(self._claiming))
        for name in [name for name in wanted if name not in self.tracks][room:]:
            refusals[name] = ReadingError("too_many_tracks", f"A model may have {self._settings.max_tracks:,} tracks.")
        wanted = [name for name in wanted if name not in refusals]
        if self._store and wanted:
            refusals |= await self._claim(self._store, wanted)
        for name in (name for name in wanted if name not in refusals):
            if name not in self.tracks:
                self.tracks[name] = self.new_track(name)
            self.tracks[name].give_to(connection)
        return refusals

    @staticmethod
    def _is_still_lost(name: str, connection: Connection) -> bool:
        """The loser is told at least once, and for as long as the winner is known to be connected."""
        if name not in connection.lost:
            return False
        if not ((winner := connection.lost[name]) and winner.is_open):
            del connection.lost[name]
        return True

    async def _claim(self, store: Store, names: list[str]) -> dict[str, ReadingError]:
        """Leave in memory a current copy of each track. Another replica may have had it meanwhile."""
        held = [self.tracks.get(name) for name in names]
        if self._is_store_down and all(held):
            return {}
        claims = [
            Claim(self._key(n), live.claim if live else "", secrets.token_hex(8))
            for n, live in zip(names, held, strict=True)
        ]
        done = asyncio.Event()
        self._claiming |= dict.fromkeys(names, done)
        try:
            results = await store.claim(claims)
            self._store_answered()
        except StoreError as error:
            self._store_failed(error)
            return {name: _unavailable() for name in names if name not in self.tracks}
        finally:
            done.set()
            for name in names:
                del self._claiming[name]
        refusals = {}
        for name, live, claim, (is_kept, record) in zip(names, held, claims, results, strict=True):
            if is_kept:
                if name not in self.tracks:  # it was lost or deleted while the store answered
                    refusals[name] = _unavailable()
                continue
            if live:
                self._forget(live, taken=True)
            try:
                self.tracks[name] = self._restored(name, record, claim.new)
            except ReadingError as error:
                refusals[name] = error
        return refusals

    def _restored(self, name: str, record: bytes | None, claim: str = "") -> LiveTrack:
        if record is None:
            return self.new_track(name, claim)
        return LiveTrack.from_record(name, self._model, record, claim, self._settings.max_delay)

    def _forget(self, live: LiveTrack, taken: bool) -> None:
        live.release(taken)
        for table in (self.tracks, self.unsaved):
            if live.name is not None and table.get(live.name) is live:
                del table[live.name]

    def on_taken(self, key: str, claim: str) -> None:
        model, _, name = key.partition("/")
        if model == self._model.name and (live := self.tracks.get(name)) and live.claim == claim:
            self._forget(live, taken=True)

    async def peek(self, name: str) -> LiveTrack:
        """The track as it stands, without taking it. One that has had no reading has `seq` 0."""
        if live := self.tracks.get(name):
            return live
        try:
            return self._restored(name, await self._store.read(self._key(name)) if self._store else None)
        except StoreError as error:
            self._store_failed(error)
            raise _unavailable() from None

    async def delete(self, name: str) -> bool:
        """False if there was no such track."""
        try:
            was_stored = bool(self._store and await self._store.delete(self._key(name)))
        except StoreError as error:
            self._store_failed(error)
            raise _unavailable() from None
        if live := self.tracks.get(name):
            self._forget(live, taken=True)
        return was_stored or bool(live and live.seq)

    async def save(self) -> None:
        """Write each track that has changed so far. If the store is down they stay unsaved."""
        if self._store is None:
            return
        async with self._saving:
            for _ in range(-(-len(self.unsaved) // _TRACKS_AT_ONCE)):
                names = list(islice(self.unsaved, _TRACKS_AT_ONCE))
                tracks = {name: self.unsaved.pop(name) for name in names}
                seqs = [live.seq for live in tracks.values()]
                try:
                    writes = [Write(self._key(name), live.claim, live.to_record()) for name, live in tracks.items()]
                    results = await self._store.write(writes)
                except (StoreError, asyncio.CancelledError) as error:
                    self.unsaved |= {name: live for name, live in tracks.items() if self.tracks.get(name) is live}
                    if isinstance(error, StoreError):
                        return self._store_failed(error)
                    raise
                self._store_answered()
                for live, seq, is_written in zip(tracks.values(), seqs, results, strict=True):
                    if is_written:
                        live.saved = seq
                    else:
                        self._forget(live, taken=True)

    async def save_if_up(self) -> None:
        """For a caller that waits: an outage must not hold it up."""
        if not self._is_store_down:
            await self.save()

    def _store_failed(self, error: StoreError) -> None:
        self.store_errors += 1
        if not self._is_store_down:
            log.warning("%s: the store is down, and tracks in memory go on unsaved. %s", self._model.name, error)
        self._is_store_down = True

    def _store_answered(self) -> None:
        if self._is_store_down:
            log.info("%s: the store is back.", self._model.name)
        self._is_store_down = False

    async def keep_saving(self) -> None:
        while self._store:
            await asyncio.sleep(self._settings.save_seconds * (10 if self._is_store_down else 1))
            if self._is_store_down and not self.unsaved:
                with suppress(StoreError):
                    await self._store.read(self._key(""))
                    self._store_answered()
            await self.save()

    async def keep_sweeping(self) -> None:
        """An idle track leaves memory once the store has it. With no store it stays until it expires."""
        expire, idle = self._settings.expire_seconds, min(self._settings.idle_seconds, self._settings.expire_seconds)
        while True:
            await asyncio.sleep(min(30, idle / 4))
            for count, live in enumerate(list(self.tracks.values()), 1):
                unused = time.monotonic() - live.used_at
                if unused > (idle if live.saved == live.seq else expire) and live.name not in self._claiming:
                    self._forget(live, taken=False)
                if count % _TRACKS_AT_ONCE == 0:
                    await asyncio.sleep(0)
