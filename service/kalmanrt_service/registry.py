"""Who feeds each of a model's named tracks: taking one, from memory or from the store."""

import asyncio
import logging
import secrets
from collections.abc import Mapping

from kalmanrt.errors import ReadingError, quoted
from kalmanrt.model import Model
from kalmanrt.recovery import PATIENCE
from kalmanrt_service.live_track import NAMELESS, Connection, LiveTrack
from kalmanrt_service.records import IncompatibleError, Records
from kalmanrt_service.settings import Settings
from kalmanrt_service.shelf import Shelf
from kalmanrt_service.store_link import StoreLink, unavailable
from kalmanrt_service.stores.store import Claim, Claimed, Contested

Refusals = dict[str, ReadingError]


def taken_over(name: str | None) -> ReadingError:
    return ReadingError("taken_over", f"Another connection has taken or deleted the track {quoted(name)}.")


class Registry:
    def __init__(self, model: Model, link: StoreLink | None, settings: Settings) -> None:
        self._link, self._settings = link, settings
        self.records = Records(model, settings)
        self.shelf = Shelf(model.name, self.records, link, settings)
        self.tracks = self.shelf.tracks
        self._misfits: dict[str, tuple[int, int]] = {}  # name → (its record's hash, the readings refused for that)

    async def take(self, readings: Mapping[str, int], connection: Connection) -> Refusals:
        """Give `connection` the tracks for which it has these numbers of readings. Returns why it cannot have some."""
        claiming = self.shelf.claiming
        refusals = {name: taken_over(name) for name in readings if connection.is_still_lost(name)}
        wanted = [name for name in readings if name not in refusals]
        while busy := next((claiming[name] for name in wanted if name in claiming), None):
            await busy.wait()
        room = max(0, self._settings.max_tracks - len(self.tracks) - len(claiming))
        for name in [name for name in wanted if name not in self.tracks][room:]:
            refusals[name] = ReadingError("too_many_tracks", f"A model may have {self._settings.max_tracks:,} tracks.")
        wanted = [name for name in wanted if name not in refusals]
        if self._link and wanted and not (self._link.fault and all(name in self.tracks for name in wanted)):
            done = asyncio.Event()
            claiming |= dict.fromkeys(wanted, done)
            try:
                await self._claim({name: readings[name] for name in wanted}, connection, refusals)
            except ReadingError as error:
                refusals |= {name: error for name in wanted if name not in self.tracks and name not in refusals}
            finally:
                done.set()
                for name in wanted:
                    del claiming[name]
        changed_hands = []
        for name in (name for name in wanted if name not in refusals):
            live = self.tracks.get(name) or self.tracks.setdefault(name, self.records.new(name))
            if not connection.may_take(live):
                refusals[name] = taken_over(name)
                continue
            if (live.client or NAMELESS) != connection.client:
                changed_hands.append(name)
            live.give_to(connection)
        if changed_hands:  # the loser may come back through another replica, which knows only what the store says
            self.shelf.mark_unsaved(self.tracks[name] for name in changed_hands)
            await self.shelf.save_if_up(changed_hands)
        return refusals

    async def _claim(self, readings: Mapping[str, int], connection: Connection, refusals: Refusals) -> None:
        """Leave in memory a current copy of each track. Another replica may have had it meanwhile.

        A track that has another owner is looked at first: a claim would evict that owner, and put off its expiry.
        """
        claims = {
            name: Claim(self.shelf.prefix + name, live.claim if live else "", secrets.token_hex(8), "")
            for name, live in ((name, self.tracks.get(name)) for name in readings)
        }
        for _ in range(3):
            with self.shelf.calling() as store:
                results = await store.claim(list(claims.values()))
            asked, claims = claims, {}
            for (name, claim), result in zip(asked.items(), results, strict=True):
                if isinstance(result, Claimed) and result.is_kept:
                    if name not in self.tracks:  # it was lost or deleted while the store answered
                        refusals[name] = unavailable()
                    continue
                if live := self.tracks.get(name):
                    self.shelf.forget(live, taken=True)
                try:
                    live = self._usable(name, result.record, 0 if claim.seen else readings[name], connection)
                except ReadingError as error:
                    refusals[name] = error
                    continue
                if isinstance(result, Contested):
                    claims[name] = claim._replace(held="", seen=result.owner)
                else:
                    live.claim, self.tracks[name] = claim.new, live
                    self._misfits.pop(name, None)
            if not claims:
                return
        refusals |= dict.fromkeys(claims, unavailable())

    def _usable(self, name: str, record: bytes | None, readings: int, connection: Connection) -> LiveTrack:
        """A record that cannot be used gives way after a run of readings, unless someone else still writes it."""
        try:
            live = self.records.unpack(name, record)
        except IncompatibleError as error:
            seen, count = self._misfits.pop(name, (0, 0))
            count = readings + count * (seen == hash(record))
            if len(self._misfits) >= self._settings.max_tracks:
                del self._misfits[next(iter(self._misfits))]
            self._misfits[name] = hash(record), count
            if count < PATIENCE or error.is_newer:
                raise
            if readings:
                logging.getLogger("kalmanrt").warning("%s It now does.", error)
            return self.records.afresh(name, record or b"")
        if not connection.may_take(live):
            raise taken_over(name)
        return live

    async def peek(self, name: str) -> LiveTrack:
        """The track as it stands, without taking it. One that has had no reading has `seq` 0."""
        if (live := self.tracks.get(name)) or not self._link:
            return live or self.records.new(name)
        with self.shelf.calling() as store:
            record = await store.read(self.shelf.prefix + name)
        return self.records.unpack(name, record)

    async def stored(self, most: int) -> dict[str, bool]:
        """Tracks that the store has and memory has not, and whether this model can continue each."""
        with self.shelf.calling() as store:
            records = await store.some(self.shelf.prefix, most, {self.shelf.prefix + name for name in self.tracks})
        found = {}
        for key, record in records.items():
            name = key.removeprefix(self.shelf.prefix)
            try:
                if self.records.unpack(name, record).seq:
                    found[name] = True
            except IncompatibleError:
                found[name] = False
            await asyncio.sleep(0)
        return found

    async def delete(self, name: str) -> bool:
        """False if there was no such track."""
        was_stored = False
        if self._link:
            with self.shelf.calling() as store:
                was_stored = await store.delete(self.shelf.prefix + name)
        if live := self.tracks.get(name):
            self.shelf.forget(live, taken=True)
        return was_stored or bool(live and live.seq)
