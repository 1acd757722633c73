"""The two sockets. They speak ASGI directly: the framework's wrappers would cost a tenth of each message's time."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Mapping
from contextlib import closing, suppress

from starlette.datastructures import QueryParams
from starlette.types import ASGIApp, Receive, Scope, Send

from kalmanrt.errors import ReadingError
from kalmanrt_service.dispatcher import Dispatcher
from kalmanrt_service.guard import SUBPROTOCOL, refusal
from kalmanrt_service.live_track import Connection
from kalmanrt_service.protocol import checked_name, error_reply
from kalmanrt_service.routes import served, status_of
from kalmanrt_service.settings import Settings
from kalmanrt_service.watching import Feed, frame

_PATH = re.compile(r"/v1/models/([^/]+)/(stream|watch)")
_SECONDS_BETWEEN_WARNINGS = 10
_FRAME_SECONDS = 0.1
_QUIET_FRAMES = 5  # with no new estimate, one in this many is sent


class Sockets:
    def __init__(self, app: ASGIApp, dispatchers: Mapping[str, Dispatcher], settings: Settings) -> None:
        self._app, self._dispatchers, self._settings = app, dispatchers, settings
        self._warned_at = -math.inf

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not (match := scope["type"] == "websocket" and _PATH.fullmatch(scope["path"])):
            return await self._app(scope, receive, send)
        most = min(self._settings.max_connections, scope["app"].state.room_for_sockets)
        try:
            dispatcher = served(self._dispatchers, match[1])
            if sum(other.connections + other.feeds.watchers for other in self._dispatchers.values()) >= most:
                if time.monotonic() > self._warned_at + _SECONDS_BETWEEN_WARNINGS:
                    self._warned_at = time.monotonic()
                    logging.getLogger("kalmanrt").warning(
                        "Refusing sockets beyond %d. See --max-connections and `ulimit -n`.", most
                    )
                raise ReadingError("too_many_connections", f"This server takes {most:,} sockets.")
            if name := match[2] == "watch" and QueryParams(scope["query_string"]).get("track"):
                checked_name(name, self._settings)
        except ReadingError as error:
            return await refusal(status_of(error), error.code, error.message)(scope, receive, send)
        with suppress(OSError):  # that is, the client has gone
            if match[2] == "stream":
                await _stream(dispatcher, scope, receive, send)
            else:
                await _watch(dispatcher, name or "", scope, receive, send)


async def _accept(scope: Scope, receive: Receive, send: Send) -> None:
    await receive()
    is_offered = SUBPROTOCOL in scope.get("subprotocols", ())
    await send({"type": "websocket.accept", "subprotocol": SUBPROTOCOL if is_offered else None})


async def _stream(dispatcher: Dispatcher, scope: Scope, receive: Receive, send: Send) -> None:
    dispatcher.connections += 1
    try:
        query = QueryParams(scope["query_string"])
        with closing(Connection(query.get("client", ""), "resume" in query)) as connection:
            await _accept(scope, receive, send)
            # A client that stops reading holds up this loop alone.
            while (message := await receive())["type"] == "websocket.receive":
                reply = await dispatcher.answer(connection, message.get("text"))
                await send({"type": "websocket.send", "text": reply.decode()})
    finally:
        dispatcher.connections -= 1


async def _watch(dispatcher: Dispatcher, name: str, scope: Scope, receive: Receive, send: Send) -> None:
    with dispatcher.feeds.watching(name) as feed:
        await _accept(scope, receive, send)
        showing = asyncio.create_task(_show(dispatcher, name, feed, send))
        try:
            while (await receive())["type"] == "websocket.receive":
                error = ReadingError("read_only", "This socket only watches. Send readings to the model's stream.")
                await send({"type": "websocket.send", "text": error_reply(error).decode()})
        finally:
            showing.cancel()


async def _show(dispatcher: Dispatcher, name: str, feed: Feed, send: Send) -> None:
    count, seq, quiet = 0, 0, _QUIET_FRAMES
    with suppress(OSError):
        while True:
            steps, count = feed.after(count), feed.count
            if steps:
                seq = live.seq if (live := dispatcher.registry.tracks.get(name)) else 0
            elif name and quiet >= _QUIET_FRAMES:
                # The track may be at rest, or on another replica, which writes its latest estimate to the store.
                with suppress(ReadingError):
                    live = await dispatcher.registry.peek(name)
                    steps, seq = [live.latest] * (live.seq not in (0, seq) and count == feed.count), live.seq
            if steps or quiet >= _QUIET_FRAMES:
                text = frame(steps, dispatcher.readings, dispatcher.steps, dispatcher.step_seconds).decode()
                await send({"type": "websocket.send", "text": text})
                quiet = 0
            quiet += 1
            await asyncio.sleep(_FRAME_SECONDS)
