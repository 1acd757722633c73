"""The asyncio client."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any, Self

from websockets.asyncio.client import ClientConnection, connect

from kalmanrt_client import address
from kalmanrt_client.messages import Estimate, Reading, Reset
from kalmanrt_client.session import CONNECTION_ERRORS, Exchange, Result, Session, only


class AsyncClient:
    """As `Client`. It connects in `async with`, or at its first step. Steps from several tasks go in turn.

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
        self._socket: ClientConnection | None = None
        self._turn = asyncio.Lock()

    async def describe(self) -> dict[str, Any]:
        """The model's description, as `GET /v1/models/NAME` gives it."""
        return await asyncio.to_thread(address.describe, self._session.url, self._session.timeout, self._session.token)

    async def step(
        self, values: Mapping[str, float | None], time: float | None = None, reset: Reset | None = None
    ) -> Estimate:
        """The estimate after one reading. A bad one raises `RefusedError`, and the track goes on.

        Args:
            values: Numbers by name. None is absent.
            time: In seconds.
            reset: A (value, std) for some states, which they get before the reading.
        """
        return only(await self.step_many([Reading(values, time).with_reset(reset)]))

    async def forecast(self, seconds: float) -> Estimate:
        """The estimate of a named track at a later time.

        Args:
            seconds: How far ahead of its latest reading.
        """
        session = self._session
        async with self._turn:
            return await asyncio.to_thread(
                address.forecast, session.url, session.track, seconds, session.timeout, session.token
            )

    async def step_many(self, readings: Sequence[Reading]) -> list[Result]:
        """An estimate for each reading, or a `RefusedError` in the place of a bad one.

        Args:
            readings: In their order.
        """
        async with self._turn:
            return [result for part in self._session.parts(readings) for result in await self._deliver(part)]

    async def _deliver(self, readings: Sequence[Reading]) -> list[Result]:
        session, pauses = self._session, self._session.pauses()
        next(pauses)
        while True:
            try:
                if self._socket is None:
                    self._socket = await connect(session.next_url(), **session.options)
                    await self._run(self._socket, session.catch_up())
                return await self._run(self._socket, session.send(readings)) if readings else []
            except BaseException as error:
                await self.close()
                if not isinstance(error, CONNECTION_ERRORS):
                    raise
                await asyncio.sleep(pauses.send(error))

    async def _run(self, socket: ClientConnection, exchange: Exchange) -> list[Result]:
        try:
            message = next(exchange)
            while True:
                async with asyncio.timeout(self._session.timeout):
                    await socket.send(message)
                    message = exchange.send(await socket.recv())
        except StopIteration as end:
            return list(end.value)

    async def close(self) -> None:
        """End the connection. A named track lives on."""
        socket, self._socket = self._socket, None
        if socket:
            await socket.close()

    async def __aenter__(self) -> Self:
        await self._deliver([])
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
