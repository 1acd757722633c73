"""The socket. It speaks ASGI directly: the framework's wrappers would cost a tenth of each message's time."""

import re
from collections.abc import Mapping
from contextlib import closing, suppress

from starlette.types import ASGIApp, Receive, Scope, Send

from kalmanrt import ReadingError
from kalmanrt_service.dispatcher import Dispatcher
from kalmanrt_service.guard import SUBPROTOCOL, refusal
from kalmanrt_service.live_track import Connection
from kalmanrt_service.routes import served, status_of
from kalmanrt_service.settings import Settings

_PATH = re.compile(r"/v1/models/([^/]+)/stream")


class Streams:
    def __init__(self, app: ASGIApp, dispatchers: Mapping[str, Dispatcher], settings: Settings) -> None:
        self._app, self._dispatchers, self._most = app, dispatchers, settings.max_connections

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not (match := scope["type"] == "websocket" and _PATH.fullmatch(scope["path"])):
            return await self._app(scope, receive, send)
        try:
            dispatcher = served(self._dispatchers, match[1])
            if sum(other.connections for other in self._dispatchers.values()) >= self._most:
                raise ReadingError("too_many_connections", f"This server takes {self._most:,} sockets.")
        except ReadingError as error:
            return await refusal(status_of(error), error.code, error.message)(scope, receive, send)
        dispatcher.connections += 1
        try:
            with closing(Connection()) as connection, suppress(OSError):  # that is, the client has gone
                await receive()
                offered = scope.get("subprotocols", ())
                await send({"type": "websocket.accept", "subprotocol": SUBPROTOCOL if SUBPROTOCOL in offered else None})
                # A client that stops reading holds up this loop alone.
                while (message := await receive())["type"] == "websocket.receive":
                    reply = await dispatcher.answer(connection, message.get("text"))
                    await send({"type": "websocket.send", "text": reply.decode()})
        finally:
            dispatcher.connections -= 1
