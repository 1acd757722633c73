"""The service with the reference RKN, beside a FastAPI echo server. The load comes from this process, on loopback."""

import asyncio
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import uvicorn
import uvloop
from fastapi import FastAPI, WebSocket, WebSocketDisconnect

from benchmarks.socket_load import Load, run_load
from kalmanrt_cli.terminal import table

ROUNDS, SECONDS = 9, 0.8


class Running(NamedTuple):
    port: int
    pid: int


def serve_echo(port: int) -> None:
    app = FastAPI()

    @app.websocket("/v1/models/reference/stream")
    async def echo(client: WebSocket) -> None:
        await client.accept()
        with suppress(WebSocketDisconnect):
            while True:
                await client.send_text(await client.receive_text())

    uvicorn.run(app, port=port, log_level="warning", ws_per_message_deflate=False)


@contextmanager
def started(*command: object) -> Iterator[Running]:
    """`command`, with a free port as its last argument."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen(
        [*map(str, command), str(port)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            for _ in range(300):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield Running(port, process.pid)
        finally:
            process.kill()


def reading(track: object) -> dict[str, object]:
    return {"track": f"car-{track}", "values": {"y1": 1.5}}


def arrays(first: int, stop: int, length: int) -> list[str]:
    return [json.dumps([reading(k) for k in range(at, min(at + length, stop))]) for at in range(first, stop, length)]


async def compare(servers: dict[str, Running]) -> None:
    loads = {
        "200 connections": [[json.dumps(reading(k))] for k in range(200)],
        "1 connection": [[json.dumps(reading(0))]],
        "arrays of 256": [[message] for message in arrays(0, 1024, 256)],
    }
    results: dict[tuple[str, str], list[Load]] = {}
    for _ in range(ROUNDS):
        for load, messages in loads.items():
            for name, server in servers.items():
                if name != "echo" or "arrays" not in load:
                    results.setdefault((load, name), []).append(await run_load(server.port, messages, SECONDS))
    rows = [["load", "server", "readings/s", "× echo's rate", "p50 µs", "× echo's", "p99 µs"]]
    for (load, name), runs in results.items():
        size, echoes = (256, results["200 connections", "echo"]) if "arrays" in load else (1, results[load, "echo"])
        rate, p50, p99 = np.median(runs, axis=0)
        rate_ratio, p50_ratio, _ = np.median(np.divide(runs, echoes), axis=0)
        ratio = f"{p50_ratio:.2f}" if size == 1 else "-"
        rows.append(
            [load, name, f"{size * rate:,.0f}", f"{size * rate_ratio:.2f}", f"{p50:,.0f}", ratio, f"{p99:,.0f}"]
        )
    print(table(rows, left=2), flush=True)


async def scale(few: Running, many: Running) -> None:
    """A lone reading's round trip, to each live track in turn."""
    counts = {few: 10_000, many: 100_000}
    for server, count in counts.items():
        await run_load(server.port, [arrays(0, count, 1000)], 0)
    loads = {server: [[json.dumps(reading(k * 7919 % count)) for k in range(2500)]] for server, count in counts.items()}
    ratios = []
    for _ in range(ROUNDS):
        with_few, with_many = [await run_load(server.port, load, 0) for server, load in loads.items()]
        ratios.append(with_many.p50 / with_few.p50)
    peak = int(Path(f"/proc/{many.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    print(f"100,000 tracks: {peak / 1e6:.0f} MB in all, and a round trip of {statistics.median(ratios):.2f} × 10,000's")


def main() -> None:
    from benchmarks.reference import reference_rkn
    from kalmanrt_export.model_file import export_onnx

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        model = Path(folder, "reference.onnx")
        model.write_bytes(export_onnx(reference_rkn()))

        def serve(*options: str) -> Running:
            return stack.enter_context(
                started(sys.executable, "-m", "kalmanrt_cli", "serve", model, *options, "--port")
            )

        durable = ["--bind", "127.0.0.1", "--appendonly", "yes", "--appendfsync", "always", "--dir", folder, "--port"]
        redis = stack.enter_context(started("redis-server", *durable))
        servers = {
            "echo": stack.enter_context(started(sys.executable, "-m", "benchmarks.service")),
            "memory": serve(),
            "memory, onnxruntime": serve("--engine", "onnxruntime"),
            "SQLite": serve("--store", f"{folder}/tracks.db"),
            "Redis": serve("--store", f"redis://127.0.0.1:{redis.port}"),
        }
        with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
            runner.run(compare(servers))
            runner.run(scale(serve(), serve()))


if __name__ == "__main__":
    serve_echo(int(sys.argv[1])) if sys.argv[1:] else main()
