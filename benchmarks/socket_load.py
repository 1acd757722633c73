"""Load for a WebSocket server on loopback. Each connection sends a message, waits for its reply, and repeats."""

import asyncio
import time
from contextlib import AsyncExitStack
from itertools import cycle
from typing import NamedTuple

import numpy as np
from websockets.asyncio.client import ClientConnection, connect


class Load(NamedTuple):
    rate: float  # messages a second
    p50: float  # of a round trip, in µs
    p99: float


async def run_load(port: int, messages: list[list[str]], seconds: float) -> Load:
    """One connection for each list. Each sends its list once, and goes round it until `seconds` have passed."""
    trips: list[float] = []

    async def converse(socket: ClientConnection, its_messages: list[str]) -> None:
        for count, message in enumerate(cycle(its_messages), 1):
            sent = time.perf_counter()
            await socket.send(message)
            reply = await socket.recv(decode=False)
            trips.append((now := time.perf_counter()) - sent)
            assert b'"error"' not in reply[:100], reply[:300]
            if count >= len(its_messages) and now > began + seconds:
                return

    url = f"ws://127.0.0.1:{port}/v1/models/reference/stream"
    async with AsyncExitStack() as stack:
        opening = (connect(url, compression=None, max_size=None, proxy=None) for _ in messages)
        sockets = [await stack.enter_async_context(socket) for socket in opening]
        for socket, its_messages in zip(
            sockets, messages, strict=True
        ):  # untimed: this takes the tracks from the last run
            await socket.send(its_messages[0])
            await socket.recv()
        began = time.perf_counter()
        await asyncio.gather(*map(converse, sockets, messages))
        rate = len(trips) / (time.perf_counter() - began)
    return Load(rate, *(1e6 * np.quantile(trips, [0.5, 0.99])).tolist())
