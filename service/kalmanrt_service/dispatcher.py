"""Taking messages to one model, and its estimates back."""

import asyncio
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

from kalmanrt import Model, ReadingError
from kalmanrt.engines.engine import Floats
from kalmanrt.track import step_together
from kalmanrt_service.live_track import Connection, LiveTrack
from kalmanrt_service.protocol import Request, SequenceError, decode, error_reply, estimate_replies, with_saved
from kalmanrt_service.registry import Registry, taken_over
from kalmanrt_service.settings import Settings
from kalmanrt_service.stores.store import Store
from kalmanrt_service.watching import Feeds


class Dispatcher:
    def __init__(
        self, model: Model, store: Store | None, settings: Settings, truth: Mapping[str, Floats] | None = None
    ) -> None:
        self.model, self._settings = model, settings
        self.registry, self.feeds = Registry(model, store, settings), Feeds(model, truth or {})
        self.connections = self.readings = self.steps = 0
        self.step_seconds = 0.0
        self.refusals: Counter[str] = Counter()
        self._waiting: list[tuple[Connection, list[Request]]] = []

    async def answer(self, connection: Connection, text: str | None) -> bytes:
        """The one reply to a message on the socket."""
        try:
            if text is None:
                raise ReadingError("bad_message", "Send JSON in a text message, not a binary one.")
            message = decode(text, self._settings)
        except ReadingError as error:
            self.refusals[error.code] += 1
            return error_reply(error)
        return joined(await self.apply(connection, message), message)

    async def apply(self, connection: Connection, message: Any) -> list[Request]:
        """Each reading of `message`, with its reply."""
        model, settings, held = self.model, self._settings, connection.held
        if type(message) is list:
            requests = [Request(item, model, settings, held) for item in message]
        else:
            requests = [Request(message, model, settings, held)]
        for request in requests:
            if request.name not in held:
                await self._take_tracks(connection, requests)
                break
        waiting = self._waiting
        waiting.append((connection, requests))
        if self.connections > 1:
            await asyncio.sleep(0)  # one turn of the loop, in which every message that has arrived joins
        if waiting is self._waiting:  # the first to resume steps for all
            self._step_waiting()
        for request in requests:
            if request.error:
                self.refusals[request.error.code] += 1
        return requests

    async def _take_tracks(self, connection: Connection, requests: list[Request]) -> None:
        names = {request.name: None for request in requests if not (request.reply or request.name in connection.held)}
        if None in names:
            self.registry.new_track(None).give_to(connection)
        refusals = await self.registry.take([name for name in names if name], connection)
        for request in requests:
            if request.name in refusals and not request.reply:
                request.refuse(refusals[request.name])

    def _step_waiting(self) -> None:
        """Wave k holds the k-th waiting reading of each track, and is one step of the model."""
        waiting, self._waiting = self._waiting, []
        waves: list[list[Request]] = [[]]
        turns: dict[LiveTrack, int] = {}
        for connection, requests in waiting:
            held = connection.held
            for request in requests:
                if request.reply:
                    continue
                if request.name not in held:
                    request.refuse(taken_over(request.name))
                    continue
                request.live = live = held[request.name]
                turn = turns[live] = turns[live] + 1 if live in turns else 0
                if turn == len(waves):
                    waves.append([])
                waves[turn].append(request)
        for wave in waves:
            if due := [request for request in wave if request.seq is None or _is_next(request, request.seq)]:
                self._step(due)

    def _step(self, wave: list[Request]) -> None:
        now, tracks = time.monotonic(), [request.live for request in wave]
        means, covariances, refusals = step_together(
            [live.track for live in tracks], [request.row for request in wave], [request.time for request in wave]
        )
        self.step_seconds += time.monotonic() - now
        self.steps += 1
        for place in sorted(refusals, reverse=True):
            wave[place].refuse(refusals[place])
            del wave[place], tracks[place], means[place], covariances[place]
        if not wave:
            return
        self.readings += len(wave)
        for live in tracks:
            live.seq += 1
            live.used_at = now
        for request, reply in zip(wave, estimate_replies(tracks, means, covariances), strict=True):
            request.reply = request.live.latest = reply
        self.registry.mark_unsaved(tracks)
        if self.feeds.by_name:
            self.feeds.add(wave)


def _is_next(request: Request, seq: int) -> bool:
    """If the reading is not its track's next, this gives it its reply."""
    live = request.live
    if seq == live.seq:
        request.reply = with_saved(live.latest, live.saved)
    elif seq != live.seq + 1:
        request.refuse(SequenceError(seq, live.seq + 1))
    return request.reply is None


def joined(requests: list[Request], message: Any) -> bytes:
    if type(message) is not list:
        return requests[0].reply or b""
    return b"[%b]" % b",".join([request.reply or b"" for request in requests])
