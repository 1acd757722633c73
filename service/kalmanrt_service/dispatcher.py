"""Taking messages to one model, and its estimates back."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Mapping
from copy import copy
from operator import attrgetter
from typing import Any

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError, ReadingError
from kalmanrt.estimate import as_lists
from kalmanrt.model import Model
from kalmanrt.recovery import PATIENCE, Refusals
from kalmanrt_service.live_track import Connection
from kalmanrt_service.protocol import (
    Request,
    SequenceError,
    as_restarted,
    decode,
    error_reply,
    estimate_replies,
    estimate_reply,
    with_saved,
)
from kalmanrt_service.registry import Registry, taken_over
from kalmanrt_service.settings import Settings
from kalmanrt_service.store_link import StoreLink
from kalmanrt_service.together import step_together
from kalmanrt_service.watching import Feeds

_LIVE = attrgetter("live")
_SLICE_SECONDS = 0.0002  # of a replay, between two turns of the event loop


class Dispatcher:
    def __init__(
        self, model: Model, link: StoreLink | None, settings: Settings, truth: Mapping[str, Floats] | None = None
    ) -> None:
        self.model, self._settings = model, settings
        self.registry, self.feeds = Registry(model, link, settings), Feeds(model, truth or {})
        self.connections = self.readings = self.steps = self.restarts = 0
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
        if settings.max_delay or (len(requests) > 1 and len({request.name for request in requests}) < len(requests)):
            await self._step_in_waves(connection, requests)
        else:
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
        names = Counter(request.name for request in requests if not (request.reply or request.name in connection.held))
        if None in names:
            self.registry.records.new(None).give_to(connection)
        refusals = await self.registry.take({name: count for name, count in names.items() if name}, connection)
        for request in requests:
            if request.name in refusals and not request.reply:
                request.refuse(refusals[request.name])

    async def _step_in_waves(self, connection: Connection, requests: list[Request]) -> None:
        """A wave holds the next reading of each track. Other connections have their turn between two."""
        queues: dict[str | None, deque[Request]] = {}
        for request in (request for request in requests if not request.reply):
            queues.setdefault(request.name, deque()).append(request)
        while queues := {name: queue for name, queue in queues.items() if queue}:
            wave = []
            for queue in queues.values():
                if burst := _late_burst(connection, queue):
                    await self._replay(connection, burst)
                else:
                    wave.append(queue.popleft())
            waiting = self._waiting
            waiting.append((connection, wave))
            await asyncio.sleep(0)
            if waiting is self._waiting:
                self._step_waiting()

    async def _replay(self, connection: Connection, burst: list[Request]) -> None:
        """Late readings of one track, in one replay. Each gets the estimate that follows from them all."""
        live, spent, began = burst[0].live, 0.0, time.monotonic()
        late, raw = [(request.row, request.time or 0.0) for request in burst], b""
        try:
            if connection.held.get(live.name) is not live or not all(live.track.can_place(at) for _, at in late):
                raise taken_over(live.name)
            if burst[0].insists:
                live.track.refusals = Refusals(PATIENCE)
            for raw in live.track.replay(late):  # noqa: B007
                if (now := time.monotonic()) > began + _SLICE_SECONDS:
                    await asyncio.sleep(0)
                    spent, began = spent + now - began, time.monotonic()
                    if connection.held.get(live.name) is not live:
                        raise taken_over(live.name)
        except ReadingError as error:
            if len(burst) == 1:
                self.registry.shelf.mark_unsaved([live])  # its run of refusals is stored too
                return burst[0].refuse(error)
            for request in burst:  # to find the one that is at fault
                if request.seq is None or _is_next(request, request.seq):
                    await self._replay(connection, [request])
            return
        self.steps, self.step_seconds = self.steps + 1, self.step_seconds + spent + time.monotonic() - began
        parts, now = as_lists(self.model, raw), time.monotonic()
        for request in burst:
            live.seq += 1
            self._answer(request, estimate_reply(live, *parts), now)
        self.registry.shelf.mark_unsaved([live])

    def _step_waiting(self) -> None:
        """No two waiting readings are of one track, so they are one step of the model."""
        waiting, self._waiting = self._waiting, []
        wave, before_reset = [], {}
        for connection, requests in waiting:
            held = connection.held
            for request in requests:
                if request.reply:
                    continue
                if request.name not in held:
                    request.refuse(taken_over(request.name))
                    continue
                request.live = held[request.name]
                if request.seq is None or _is_next(request, request.seq):
                    if request.reset:
                        before_reset[request] = request.live.track
                        if not _reset(request):
                            continue
                    wave.append(request)
                    if request.insists:
                        request.live.track.refusals = Refusals(PATIENCE)
        if not wave:
            return
        self.steps += 1
        for request, error in self._step_alone(wave[0]) if len(wave) == 1 else self._step_together(wave):
            request.refuse(error)
            request.live.track = before_reset.get(request, request.live.track)
        self.registry.shelf.mark_unsaved(map(_LIVE, wave))  # a run of refusals is stored too

    def _step_alone(self, request: Request) -> list[tuple[Request, ReadingError]]:
        """A batch's arrays and lists would take longer than the step."""
        live, began = request.live, time.monotonic()
        try:
            raw = live.track.take(request.row, request.time)
        except ReadingError as error:
            return [(request, error)]
        finally:
            self.step_seconds += (now := time.monotonic()) - began
        live.seq += 1
        self._answer(request, estimate_reply(live, *as_lists(self.model, raw)), now)
        return []

    def _step_together(self, wave: list[Request]) -> list[tuple[Request, ReadingError]]:
        began, taken = time.monotonic(), wave.copy()
        means, covariances, outputs, refusals = step_together(
            [request.live.track for request in wave],
            [request.row for request in wave],
            [request.time for request in wave],
        )
        self.step_seconds += (now := time.monotonic()) - began
        for index in sorted(refusals, reverse=True):
            del taken[index], means[index], covariances[index], outputs[index]
        for request in taken:
            request.live.seq += 1
        replies = estimate_replies(map(_LIVE, taken), means, covariances, outputs) if taken else []
        for request, reply in zip(taken, replies, strict=True):
            self._answer(request, reply, now)
        return [(wave[index], error) for index, error in refusals.items()]

    def _answer(self, request: Request, reply: bytes, now: float) -> None:
        live = request.live
        if live.track.restarts:
            live.track.restarts, self.restarts, reply = 0, self.restarts + 1, as_restarted(reply)
        request.reply = live.latest = reply
        live.used_at = now
        self.readings += 1
        if self.feeds.by_name:
            self.feeds.add(request)


def _late_burst(connection: Connection, queue: deque[Request]) -> list[Request]:
    """Takes from the front of one track's queue the readings that are late, and can be put in their places."""
    burst: list[Request] = []
    if live := connection.held.get(queue[0].name):
        while (
            queue
            and not queue[0].reset
            and not (burst and queue[0].insists)
            and live.track.can_place(queue[0].time)
            and queue[0].seq in (None, live.seq + len(burst) + 1)
        ):
            burst.append(queue.popleft())
            burst[-1].live = live
    return burst


def _reset(request: Request) -> bool:
    """It changes a copy of the track, so that a refusal of the reading can undo it."""
    assert request.reset
    try:
        (track := copy(request.live.track)).reset(*request.reset)
    except KalmanrtError as error:
        request.refuse(ReadingError("bad_reset", str(error)))
        return False
    request.live.track = track
    return True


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
