"""Real servers for the tests, all on loopback: the service in a thread or a process, and Redis."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from websockets.sync.client import connect

from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from kalmanrt_service.settings import Settings
from tests.systems import CART, made_model

needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)
    return result


class Process:
    """A server that can be ended and started again on its port."""

    def __init__(self, command, port=None, **options):
        self.port = port or free_port()
        self._command, self._options = [str(part).replace("PORT", str(self.port)) for part in command], options

    def start(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL, **self._options)
        eventually(self._is_listening)
        return self

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()


def redis_process(folder):
    options = "--bind 127.0.0.1 --port PORT --appendonly yes --appendfsync always"
    return Process(["redis-server", *options.split(), "--dir", folder])


def service_process(model, environment=None, **options):
    command = [sys.executable, "-m", "kalmanrt_cli", "serve", model, "--port", "PORT"]
    return Process(command, env=os.environ | (environment or {}), **options)


class Socket:
    def __init__(self, opened):
        self.opened = opened

    def __call__(self, message):
        self.opened.send(message if isinstance(message, str | bytes) else json.dumps(message))
        return json.loads(self.opened.recv(20))

    def step(self, track, place=1.0, **fields):
        return self({"track": track, "values": {"place": place}, **fields})


class Service:
    """The ways into a running service whose model is named cart."""

    def __init__(self, address, stack):
        self.url, self._stack = f"ws://{address}/v1/models/cart/stream", stack
        self.http = stack.enter_context(httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=20))

    def socket(self, **options):
        return Socket(self._stack.enter_context(connect(self.url, proxy=None, close_timeout=0.2, **options)))

    def track(self, name, method="GET"):
        return self.http.request(method, f"/v1/models/cart/tracks/{name}")

    def post(self, name, body):
        return self.http.post(f"/v1/models/cart/tracks/{name}/readings", json=body)

    def metric(self, name):
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"kalmanrt_{name}{{"))


@contextmanager
def serving(text=CART, port=0, **settings):
    app = create_app([made_model(text, name="cart")], Settings(**settings))
    with Server(app, port=port).in_background() as server, ExitStack() as stack:
        yield Service(server.address, stack)


def means(places):
    track = made_model(CART).track()
    return [track.step({"place": place}).mean.tolist() for place in places]
