"""Each client against a real server that goes away and comes back."""

import asyncio
import json
import shutil
import socket
import subprocess
import threading
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from kalmanrt_client import AsyncClient, Client, ClientError, RefusedError
from tests.servers import free_port, means, serving

TOKEN = "s3cr?t/+token>>"
# Takes a line of JSON for each step, and prints a line for its result.
SCRIPT = f"""
import {{ createInterface }} from "node:readline";
import {{ Client }} from {json.dumps((Path(__file__).parents[2] / "clients/js/kalmanrt.js").as_uri())};
const client = new Client(process.argv[1], JSON.parse(process.argv[2]));
for await (const line of createInterface({{ input: process.stdin }})) {{
  console.log(JSON.stringify(await client.step(JSON.parse(line)).catch((e) => ({{ code: e.code, fault: e.message }}))));
}}
await client.close();
"""


@contextmanager
def blocking(url, **options):
    with Client(url, token=TOKEN, **options) as client:
        yield lambda values: client.step(values).mean


@contextmanager
def asynchronous(url, **options):
    with asyncio.Runner() as runner:
        client = AsyncClient(url, token=TOKEN, **options)
        yield lambda values: runner.run(client.step(values)).mean
        runner.run(client.close())


@contextmanager
def javascript(url, **options):
    if not shutil.which("node"):
        pytest.skip("needs node")
    node = ["node", "--no-warnings", "--experimental-websocket", "--input-type=module", "-e", SCRIPT]
    command = [*node, url, json.dumps(options | {"token": TOKEN})]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def step(values):
            print(json.dumps(values), file=process.stdin, flush=True)
            reply = json.loads(process.stdout.readline())
            if "fault" in reply:
                raise RefusedError(reply["code"], reply["fault"]) if "code" in reply else ClientError(reply["fault"])
            return reply["mean"]

        yield step


@pytest.fixture(params=[blocking, asynchronous, javascript])
def client(request):
    return request.param


class Restartable:
    def __init__(self, **settings):
        self._settings = settings | {"port": free_port(), "token": TOKEN}
        self._start()

    def _start(self):
        self._running = serving(**self._settings)
        self.url = self._running.__enter__().url

    def restart(self):
        self.close()
        self._start()

    def close(self):
        self._running.__exit__(None, None, None)


@pytest.mark.parametrize("naming", [{}, {"track": "car"}], ids=["private", "named"])
def test_it_resends_all_to_a_server_that_has_forgotten_all_or_says_that_it_cannot(client, naming):
    with closing(Restartable()) as server, client(server.url, buffer=400, **naming) as step:
        found = [step({"place": place % 5}) for place in range(300)]
        with pytest.raises(RefusedError, match="Did you mean 'place'"):
            step({"plac": 1})
        server.restart()
        found += [step({"place": place % 5}) for place in range(300, 500)]
        assert found == means(place % 5 for place in range(500))
        server.restart()
        with pytest.raises(ClientError, match="lost the track from reading 1"):
            step({})


def test_a_new_client_goes_on_with_a_stored_track_and_takes_it_from_the_old(client, tmp_path):
    with closing(Restartable(store=str(tmp_path / "a.db"))) as server, client(server.url, track="car", buffer=1) as old:
        found = [old({"place": place}) for place in (1, 2, 3)]
        server.restart()
        found.append(old({"place": 4}))
        with client(server.url, track="car") as new:
            assert [*found, new({"place": 5})] == means([1, 2, 3, 4, 5])
            with pytest.raises(RefusedError, match="has taken"):
                old({})
        with pytest.raises(RefusedError, match="has taken"):  # or it would get the other's reply for its own
            old({})


def test_a_reading_whose_reply_is_lost_is_applied_once(client):
    """Through a relay that cuts the connection in place of passing on the reply to reading 2."""
    cuts = []

    def pass_on(source, sink):
        with suppress(OSError):
            while chunk := source.recv(65536):
                if b'"seq":2,' in chunk and not cuts:
                    cuts.append(chunk)
                    break
                sink.sendall(chunk)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def relay(door, port):
        for _ in range(2):
            ends = (door.accept()[0], socket.create_connection(("127.0.0.1", port)))
            for pair in (ends, ends[::-1]):
                threading.Thread(target=pass_on, args=pair, daemon=True).start()

    port = free_port()
    with serving(port=port, token=TOKEN) as service, socket.create_server(("127.0.0.1", 0)) as door:
        threading.Thread(target=relay, args=(door, port), daemon=True).start()
        with client(service.url.replace(str(port), str(door.getsockname()[1])), track="car") as step:
            assert [step({"place": place}) for place in (1, 2, 3)] == means([1, 2, 3]) and cuts


@pytest.mark.parametrize("readings", [0, 1, 2])
def test_a_client_that_comes_back_leaves_its_track_to_the_one_that_took_it(client, readings, tmp_path):
    with closing(Restartable(store=str(tmp_path / "a.db"))) as server, client(server.url, track="car") as old:
        old({"place": 1})
        with Client(server.url, token=TOKEN, track="car") as new:
            for _ in range(readings):
                new.step({"place": 2})
            server.restart()
            with pytest.raises(RefusedError, match="has taken"):
                old({"place": 9})
            assert new.step({"place": 3}).mean == means([1, *[2] * readings, 3])[-1]
