"""uvicorn's WebSocket protocol, with less work for each message."""

import asyncio
from typing import Any, cast

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol


class LazilyPausingProtocol(WebSocketsSansIOProtocol):
    """uvicorn stops reading a socket after each message, and starts again once the app has taken it.

    That is two system calls for each message. Here reading stops only if more data does come meanwhile,
    so a client that sends faster than it is answered is still held back, one read later.
    """

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._lazy = _LazyTransport(cast(asyncio.Transport, transport))
        super().connection_made(cast(asyncio.Transport, self._lazy))

    def data_received(self, data: bytes) -> None:
        if self._lazy.is_asked_to_pause:
            self._lazy.pause_now()
        super().data_received(data)


class _LazyTransport:
    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self.write = transport, transport.write
        self.is_asked_to_pause = self._is_paused = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def pause_reading(self) -> None:
        self.is_asked_to_pause = True

    def pause_now(self) -> None:
        self._is_paused = True
        self._transport.pause_reading()

    def resume_reading(self) -> None:
        self.is_asked_to_pause = False
        if self._is_paused:
            self._is_paused = False
            self._transport.resume_reading()
