"""uvicorn's HTTP protocol, with limits on how long a peer may dawdle and on how many files all may hold."""

import asyncio
import logging
import sys
import time
from typing import Any, ClassVar

import orjson
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

log = logging.getLogger("kalmanrt")
_LEAST_RATE = 2000  # bytes a second: a request that comes this fast may take as long as it needs
_OWN_FILES = 64  # for the models, the store and the logs
_SECONDS_BETWEEN_WARNINGS = 10


def room_for_connections(wanted: int) -> int:
    """Raises this process's limit on open files as far as it may, and gives the connections that fit in it."""
    if sys.platform == "win32":
        return 2 * wanted
    import resource

    soft, hard = (
        sys.maxsize if at == resource.RLIM_INFINITY else at for at in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    if soft < (needed := min(2 * wanted + 1024, hard)):
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
            soft = needed
        except (ValueError, OSError):
            pass
    return max(8, soft - _OWN_FILES)


class LimitedHttp(HttpToolsProtocol):
    """A request must arrive within `seconds`, and its answer must be taken as quickly."""

    seconds: ClassVar[float]
    room: ClassVar[int]
    _warned_at = -float("inf")

    @classmethod
    def with_limits(cls, seconds: float, room: int) -> type["LimitedHttp"]:
        return type(cls.__name__, (cls,), {"seconds": seconds, "room": room})

    @classmethod
    def sockets(cls) -> int:
        """The rest of the room is for HTTP requests, and for telling peers that there is none."""
        return cls.room * 3 // 4

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._timer: asyncio.TimerHandle | None = None
        self._received = 0
        self._is_refused = len(self.connections) > self.room * 7 // 8
        self._start_timer()
        if self._is_refused:
            self._refuse()

    def _refuse(self) -> None:
        """Closing before the request has been read would reset the connection, and the answer could be lost."""
        message = "This server has as many connections as its limit on open files allows."
        if time.monotonic() > LimitedHttp._warned_at + _SECONDS_BETWEEN_WARNINGS:
            LimitedHttp._warned_at = time.monotonic()
            log.warning("%s Raise `ulimit -n`.", message)
        self.transport.write(_answer("503 Service Unavailable", "too_many_connections", message))
        if len(self.connections) >= self.room:
            self.transport.close()

    def data_received(self, data: bytes) -> None:
        if self._is_refused:
            return self.transport.close()
        self._received += len(data)
        self._start_timer()
        super().data_received(data)

    def _start_timer(self) -> None:
        if self._timer is None:
            self._timer = self.loop.call_later(self.seconds, self._time_is_up)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._received = None, 0

    def _time_is_up(self) -> None:
        is_steady = self._received >= _LEAST_RATE * self.seconds and self.cycle and self.cycle.more_body
        self._stop_timer()
        if is_steady:
            return self._start_timer()
        if not (self._is_refused or (self.cycle and self.cycle.response_started)):
            message = f"The request did not arrive within {self.seconds:g} seconds."
            self.transport.write(_answer("408 Request Timeout", "request_timeout", message))
        self.transport.abort() if self.transport.get_write_buffer_size() else self.transport.close()

    def on_message_complete(self) -> None:
        self._stop_timer()
        super().on_message_complete()

    def handle_websocket_upgrade(self) -> None:
        self._stop_timer()
        super().handle_websocket_upgrade()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if self.transport.get_write_buffer_size():
            self._await_reader(self.transport.get_write_buffer_size())

    def _await_reader(self, unsent: int) -> None:
        def look() -> None:
            if (left := self.transport.get_write_buffer_size()) and left > unsent - _LEAST_RATE * self.seconds:
                self.transport.abort()
            elif left:
                self._await_reader(left)

        self.loop.call_later(self.seconds, look)

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)


def _answer(status: str, code: str, message: str) -> bytes:
    body = orjson.dumps({"error": {"code": code, "message": message}})
    head = f"HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {len(body)}\r\nconnection: close"
    return f"{head}\r\n\r\n".encode() + body
