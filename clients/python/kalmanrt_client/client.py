"""The blocking client."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

from websockets.sync.client import ClientConnection, connect

from kalmanrt_client import address
from kalmanrt_client.messages import Estimate, Reading, Reset
from kalmanrt_client.session import CONNECTION_ERRORS, Exchange, Result, Session, only


class Client:
    """Feeds one track of a served model.

    Args:
        url: Such as `ws://127.0.0.1:8000/v1/models/car/stream`.
        timeout: The seconds to wait for a reply.
        track: Its name. Without one, the track is private and ends with the client.
        token: By default `KALMANRT_TOKEN`.
        retry_seconds: How long to try again after a lost connection.
        buffer: How many unsaved readings to keep for resending.
    """

    def __init__(
        self,
        url: str,
        timeout: float = 30,
        *,
        track: str | None = None,
        token: str | None = None,
        retry_seconds: float = 60,
        buffer: int = 10_000,
    ) -> None:
        self._session = Session(url, track, token, timeout, retry_seconds, buffer)
        self._opened = ExitStack()
        self._socket: ClientConnection | None = None
        self._deliver([])

    def describe(self) -> dict[str, Any]:
        """The model's description, as `GET /v1/models/NAME` gives it."""
        return address.describe(self._session.url, self._session.timeout, self._session.token)

    def step(
        self, values: Mapping[str, float | None], time: float | None = None, reset: Reset | None = None
    ) -> Estimate:
        """The estimate after one reading. A bad one raises `RefusedError`, and the track goes on.

        Args:
            values: Numbers by name. None is absent.
            time: In seconds.
            reset: A (value, std) for some states, which they get before the reading.
        """
        return only(self._deliver([Reading(values, time).with_reset(reset)]))

    def forecast(self, seconds: float) -> Estimate:
        """The estimate of a named track at a later time.

        Args:
            seconds: How far ahead of its latest reading.
        """
        session = self._session
        return address.forecast(session.url, session.track, seconds, session.timeout, session.token)

    def step_many(self, readings: Sequence[Reading]) -> list[Result]:
        """An estimate for each reading, or a `RefusedError` in the place of a bad one.

        Args:
            readings: In their order.
        """
        return [result for part in self._session.parts(readings) for result in self._deliver(part)]

    def _deliver(self, readings: Sequence[Reading]) -> list[Result]:
        session, pauses = self._session, self._session.pauses()
        next(pauses)
        while True:
            try:
                if self._socket is None:
                    self._socket = self._opened.enter_context(connect(session.next_url(), **session.options))
                    self._run(self._socket, session.catch_up())
                return self._run(self._socket, session.send(readings)) if readings else []
            except BaseException as error:
                self.close()  # a late reply would be taken for the next reading's
                if not isinstance(error, CONNECTION_ERRORS):
                    raise
                time.sleep(pauses.send(error))

    def _run(self, socket: ClientConnection, exchange: Exchange) -> list[Result]:
        try:
            message = next(exchange)
            while True:
                socket.send(message)
                message = exchange.send(socket.recv(self._session.timeout))
        except StopIteration as end:
            return list(end.value)

    def close(self) -> None:
        """End the connection. A named track lives on."""
        self._socket = None
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
