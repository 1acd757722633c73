"""One model's named tracks in memory, and writing those that have changed to the store."""

import asyncio
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from kalmanrt.errors import ReadingError
from kalmanrt_service.live_track import LiveTrack
from kalmanrt_service.records import Records
from kalmanrt_service.settings import Settings
from kalmanrt_service.store_link import StoreLink
from kalmanrt_service.stores.store import Store, Write

_TRACKS_AT_ONCE = 500  # between two turns of the event loop


class Shelf:
    def __init__(self, model: str, records: Records, link: StoreLink | None, settings: Settings) -> None:
        self._records, self._link, self._settings = records, link, settings
        self.prefix = f"{model}/"  # of its keys; a file's stem has no slash
        self.tracks: dict[str, LiveTrack] = {}
        self.unsaved: dict[str, LiveTrack] = {}
        self.claiming: dict[str, asyncio.Event] = {}
        self.store_errors = 0
        self._saving = asyncio.Lock()
        if link:
            link.on_loss.append(self._save_all_again)

    @contextmanager
    def calling(self) -> Iterator[Store]:
        assert self._link
        try:
            with self._link.calling() as store:
                yield store
        except ReadingError:
            self.store_errors += 1
            raise

    def mark_unsaved(self, tracks: Iterable[LiveTrack]) -> None:
        if self._link:
            self.unsaved |= {live.name: live for live in tracks if live.name is not None}

    def _save_all_again(self) -> None:
        for live in self.tracks.values():
            live.saved = 0
        self.mark_unsaved(self.tracks.values())

    def forget(self, live: LiveTrack, taken: bool) -> None:
        live.release(taken)
        for table in (self.tracks, self.unsaved):
            if live.name is not None and table.get(live.name) is live:
                del table[live.name]

    def on_taken(self, key: str, claim: str) -> None:
        if key.startswith(self.prefix) and (live := self.tracks.get(key[len(self.prefix) :])) and live.claim == claim:
            self.forget(live, taken=True)

    async def save(self, only: Iterable[str] | None = None) -> None:
        """Write each track that has changed so far. If the store is down they stay unsaved."""
        async with self._saving:
            names = list(self.unsaved if only is None else only)
            with suppress(ReadingError):
                for first in range(0, len(names), _TRACKS_AT_ONCE):
                    if part := [name for name in names[first : first + _TRACKS_AT_ONCE] if name in self.unsaved]:
                        await self._write({name: self.unsaved.pop(name) for name in part})

    async def _write(self, tracks: dict[str, LiveTrack]) -> None:
        assert self._link
        writes = [Write(self.prefix + n, live.claim, self._records.pack(live), live.seq) for n, live in tracks.items()]
        losses = self._link.losses
        try:
            with self.calling() as store:
                results = await store.write(writes)
        except BaseException:
            self.unsaved |= {name: live for name, live in tracks.items() if self.tracks.get(name) is live}
            raise
        for live, write, is_written in zip(tracks.values(), writes, results, strict=True):
            if not is_written:
                self.forget(live, taken=True)
            elif losses == self._link.losses:
                live.saved = write.seq

    async def save_if_up(self, only: Iterable[str] | None = None) -> None:
        """For a caller that waits: an outage must not hold it up."""
        if self._link and not self._link.fault:
            await self.save(only)

    async def keep_saving(self) -> None:
        while self._link:
            await asyncio.sleep(self._settings.save_seconds)
            await self.save_if_up()

    async def keep_sweeping(self) -> None:
        """An idle track leaves memory once the store has it. With no store it stays until it expires."""
        expire, idle = self._settings.expire_seconds, min(self._settings.idle_seconds, self._settings.expire_seconds)
        while True:
            await asyncio.sleep(min(30, idle / 4))
            for count, live in enumerate(list(self.tracks.values()), 1):
                unused = time.monotonic() - live.used_at
                if unused > (idle if live.saved == live.seq else expire) and live.name not in self.claiming:
                    self.forget(live, taken=False)
                if count % _TRACKS_AT_ONCE == 0:
                    await asyncio.sleep(0)
