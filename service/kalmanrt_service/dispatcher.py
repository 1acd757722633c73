"""Taking messages to one model, and its estimates back."""

import asyncio
import time
from collections import Counter
from typing import Any

from kalmanrt import Model, ReadingError
from kalmanrt.track import step_together
from kalmanrt_service.live_track import Connection, LiveTrack
from kalmanrt_service.protocol import Request, SequenceError, decode, error_reply, estimate_body, estimate_reply
from kalmanrt_service.registry import Registry, taken_over
from kalmanrt_service.settings import Settings
from kalmanrt_service.stores.store import Store


class Dispatcher:
    def __init__(self, model: Model, store: Store | None, settings: Settings) -> None:
        self.model, self._settings = model, settings
        self.registry = Registry(model, store, settings)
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
        requests = [Request(item, model, settings) for item in (message if type(message) is list else (message,))]
        if names := {request.name: None for request in requests if request.name not in held and not request.reply}:
            if None in names:
                LiveTrack(None, model.track()).give_to(connection)
            refusals = await self.registry.take([name for name in names if name], connection)
            for request in requests:
                if request.name in refusals and not request.reply:
                    request.refuse(refusals[request.name])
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

    def _step_waiting(self) -> None:
        """Wave k holds the k-th waiting reading of each track, and is one step of the model."""
        waiting, self._waiting = self._waiting, []
        waves: list[list[tuple[LiveTrack, Request]]] = [[]]
        turns: dict[LiveTrack, int] = {}
        for connection, requests in waiting:
            for request in requests:
                if request.reply:
                    continue
                if (live := connection.held.get(request.name)) is None:
                    request.refuse(taken_over(request.name))
                    continue
                turn = turns[live] = turns.get(live, -1) + 1
                if turn == len(waves):
                    waves.append([])
                waves[turn].append((live, request))
        for wave in waves:
            self._step([(live, request) for live, request in wave if _is_next(live, request)])

    def _step(self, wave: list[tuple[LiveTrack, Request]]) -> None:
        if not wave:
            return
        now, changed = time.monotonic(), self.registry.changed
        results = step_together([(live.track, request.row, request.time) for live, request in wave])
        self.step_seconds += time.monotonic() - now
        self.steps += 1
        for (live, request), result in zip(wave, results, strict=True):
            if isinstance(result, ReadingError):
                request.refuse(result)
                continue
            self.readings += 1
            live.seq += 1
            live.used_at, live.latest = now, estimate_body(live.name, live.seq, request.time, *result)
            request.reply = estimate_reply(live.latest, live.saved)
            changed(live)


def _is_next(live: LiveTrack, request: Request) -> bool:
    """If the reading is not its track's next, this gives it its reply."""
    if request.seq is None or request.seq == live.seq + 1:
        return True
    if request.seq == live.seq:
        request.reply = estimate_reply(live.latest, live.saved)
    else:
        request.refuse(SequenceError(request.seq, live.seq + 1))
    return False


def joined(requests: list[Request], message: Any) -> bytes:
    replies = b",".join([request.reply or b"" for request in requests])
    return b"[%b]" % replies if type(message) is list else replies
