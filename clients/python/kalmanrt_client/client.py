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
    """One track on the model whose stream is at `url`: a named one, or a private one that ends with the client.

    After a lost connection it tries again for `retry_seconds`, and resends from the last `buffer` readings.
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
        return address.describe(self._session.url, self._session.timeout, self._session.token)

    def step(
        self, values: Mapping[str, float | None], time: float | None = None, reset: Reset | None = None
    ) -> Estimate:
        """The estimate after one reading. Raises `RefusedError` for a bad one, and the track goes on.

        `reset` first gives some states a (value, std).
        """
        return only(self._deliver([Reading(values, time).with_reset(reset)]))

    def forecast(self, seconds: float) -> Estimate:
        """The estimate of a named track so long after its latest reading."""
        session = self._session
        return address.forecast(session.url, session.track, seconds, session.timeout, session.token)

    def step_many(self, readings: Sequence[Reading]) -> list[Result]:
        """The result of each reading, in order."""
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
        self._socket = None
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
