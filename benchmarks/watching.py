"""What watchers cost a track that is fed as fast as one connection can, on loopback."""

import asyncio
import json
import sys
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
import uvloop
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.reference import reference_rkn
from benchmarks.service import reading, started
from benchmarks.socket_load import Load, run_load
from kalmanrt_cli.terminal import table
from kalmanrt_export.model_file import export_onnx

WATCHERS, ROUNDS, SECONDS = (0, 1, 10), 21, 0.5


async def watched_load(port: int, count: int) -> Load:
    async def drain(socket: ClientConnection) -> None:
        while True:
            await socket.recv(decode=False)

    url = f"ws://127.0.0.1:{port}/v1/models/reference/watch?track={reading(0)['track']}"
    async with AsyncExitStack() as stack:
        for _ in range(count):
            socket = await stack.enter_async_context(connect(url, compression=None, proxy=None))
            stack.callback(asyncio.create_task(drain(socket)).cancel)
        return await run_load(port, [[json.dumps(reading(0))]], SECONDS)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "reference.onnx")).write_bytes(export_onnx(reference_rkn()))
        with started(sys.executable, "-m", "kalmanrt_cli", "serve", model, "--port") as server:
            runs = np.array([[uvloop.run(watched_load(server.port, n)) for n in WATCHERS] for _ in range(ROUNDS)])
    ratios = np.median(runs / runs[:, :1], axis=0)
    rows = [[str(count), *(f"{ratio:.2f}" for ratio in turns)] for count, turns in zip(WATCHERS, ratios, strict=True)]
    print(table([["watchers", "readings/s, × with none", "p50", "p99"], *rows]))


if __name__ == "__main__":
    main()
