"""Killing real server processes in the middle of a stream."""

import random
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from kalmanrt_client import Client
from tests.servers import Process, Service, eventually, free_port, means, needs_redis, service_process
from tests.systems import CART, model_bytes

KILLS = 20


@pytest.fixture
def model(tmp_path):
    (tmp_path / "cart.onnx").write_bytes(model_bytes(CART))
    return tmp_path / "cart.onnx"


def stream_through_kills(front, serving_process):
    """`serving_process` gives the process that has the stream's socket."""
    estimates, done, chance = [], threading.Event(), random.Random(0)

    def stream():
        # With so small a buffer, only a track that is really saved can be continued.
        with Client(front.url, track="car", buffer=500) as client:
            while not done.wait(0.002):
                estimates.append(client.step({"place": len(estimates) % 7}))

    with ThreadPoolExecutor(1) as pool:
        streaming = pool.submit(stream)
        try:
            for _ in range(KILLS):
                eventually(lambda count=len(estimates): len(estimates) > count + 30 or streaming.done())  # noqa: B008
                victim = serving_process()
                time.sleep(chance.uniform(0, 0.1))
                promised = estimates[-1].saved
                victim.kill()
                victim.start()
                assert front.track("car").json().get("seq", 0) >= promised
        finally:
            done.set()
        streaming.result()
    assert len(estimates) > 500 and estimates[-1].saved > 500
    assert [estimate.mean for estimate in estimates] == means(step % 7 for step in range(len(estimates)))


def test_with_sqlite(model, tmp_path):
    with service_process(model, {"KALMANRT_STORE": str(tmp_path / "tracks.db")}) as process, ExitStack() as stack:
        stream_through_kills(Service(f"127.0.0.1:{process.port}", stack), lambda: process)


def behind_nginx(replicas, folder, stack):
    port, site = free_port(), (Path(__file__).parents[2] / "deploy" / "nginx.conf").read_text()
    for number, replica in enumerate(replicas, 1):
        site = site.replace(f"replica-{number}:8000", f"127.0.0.1:{replica.port}")
    site = site.replace("listen 8000", f"listen 127.0.0.1:{port}")
    folders = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    whole = f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {folders} {site} }}"
    (folder / "nginx.conf").write_text(whole)
    stack.enter_context(Process(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "errors"], port))
    return Service(f"127.0.0.1:{port}", stack)


needs_nginx = pytest.mark.skipif(not shutil.which("nginx"), reason="needs nginx")


@needs_redis
@needs_nginx
def test_with_two_replicas_on_redis_behind_our_nginx_configuration(model, redis, tmp_path):
    with ExitStack() as stack:
        replicas = [stack.enter_context(service_process(model, {"KALMANRT_STORE": redis.url})) for _ in range(2)]
        doors = {replica: Service(f"127.0.0.1:{replica.port}", stack) for replica in replicas}
        stream_through_kills(
            behind_nginx(replicas, tmp_path, stack), lambda: max(replicas, key=lambda r: doors[r].metric("connections"))
        )


@needs_nginx
def test_nginx_passes_a_large_log_and_goes_round_a_hung_replica(model, tmp_path):
    with ExitStack() as stack:
        replicas = [stack.enter_context(service_process(model)) for _ in range(2)]
        front = behind_nginx(replicas, tmp_path, stack)
        log = "place,mixed,push,note\n" + f"1,2,3,{'x' * 1000}\n" * 8000
        assert len(front.http.post("/v1/models/cart/logs", content=log).json()["lines"]) == 8000
        replicas[0].process.send_signal(signal.SIGSTOP)
        assert [front.post("car", {"values": {}}).json()["seq"] for _ in range(4)] == [1, 2, 3, 4]
        assert [front.socket().step("car")["seq"] for _ in range(2)] == [5, 6]


def test_sigterm_saves_everything(model, tmp_path):
    settings = {"KALMANRT_STORE": str(tmp_path / "tracks.db"), "KALMANRT_SAVE_SECONDS": "1000"}
    with service_process(model, settings) as process, ExitStack() as stack:
        service = Service(f"127.0.0.1:{process.port}", stack)
        replies = service.socket()([{"track": f"t{k}", "values": {"place": k}} for k in range(700)])
        process.process.terminate()
        process.process.wait(20)
        process.start()
        assert [service.track(f"t{k}").json() for k in (0, 699)] == [replies[k] | {"saved": 1} for k in (0, 699)]
