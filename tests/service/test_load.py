"""One peer's slowness, bulk or number must not cost the others."""

import asyncio
import json
import resource
import socket
import subprocess
from contextlib import ExitStack

import pytest
from websockets.exceptions import InvalidStatus

from kalmanrt_service.dispatcher import Dispatcher
from kalmanrt_service.live_track import Connection
from kalmanrt_service.settings import Settings
from tests.servers import Service, service_process, serving
from tests.systems import CART, made_model, model_bytes


def test_a_burst_of_late_readings_is_one_replay_between_which_others_are_served():
    model = made_model(CART)
    dispatcher, feeder, other = Dispatcher(model, None, Settings(max_delay=5)), Connection(), Connection()
    calls, step = [], model.engine.step
    timely, late = [k / 100 for k in range(500)], [(2 * k + 0.5) / 100 for k in range(200)]

    async def send(connection, times):
        return json.loads(
            await dispatcher.answer(connection, json.dumps([{"values": {"place": t}, "time": t} for t in times]))
        )

    async def run():
        await send(feeder, timely)
        model.engine.step = lambda *arguments: calls.append(0) or step(*arguments)
        burst, served = asyncio.create_task(send(feeder, late)), 0
        while not burst.done():
            await send(other, [served := served + 1])
        return burst.result(), served

    replies, served = asyncio.run(run())
    assert len(calls) - served <= 700 and served > 10
    in_order = model.track()
    expected = [in_order.step({"place": time}, time) for time in sorted(timely + late)][-1]
    assert [reply["seq"] for reply in replies] == list(range(501, 701)) and replies[-1][
        "mean"
    ] == expected.mean.tolist()


def test_a_wild_reading_in_a_late_burst_costs_itself_alone():
    with serving(max_delay=5) as service:
        readings = [(1, 1), (4, 1), (2, 1), (2.5, 1e20), (3, 1)]
        replies = service.socket()([{"values": {"place": place}, "time": time} for time, place in readings])
    assert [reply.get("seq") for reply in replies] == [1, 2, 3, None, 4]


@pytest.mark.parametrize(
    "sent",
    [
        b"",
        b"GET /healthz HTTP/1.1\r\nHo",
        b"POST /v1/models/cart/tracks/a/readings HTTP/1.1\r\nContent-Length: 9\r\n\r\n{",
    ],
)
def test_a_slow_request_is_ended_and_an_idle_socket_is_not(sent):
    with serving(request_seconds=0.2) as service:
        ask = service.socket()
        with socket.create_connection(("127.0.0.1", service.http.base_url.port), timeout=10) as slow:
            slow.sendall(sent)
            assert slow.makefile("rb").read().startswith(b"HTTP/1.1 408")
        assert ask.step("car")["seq"] == 1


def test_at_the_limit_on_open_files_peers_and_the_operator_are_told(tmp_path):
    (tmp_path / "cart.onnx").write_bytes(model_bytes(CART))
    options = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128)), "stderr": subprocess.PIPE}
    with service_process(tmp_path / "cart.onnx", **options) as process, ExitStack() as stack:
        service, sockets = Service(f"127.0.0.1:{process.port}", stack), []
        with pytest.raises(InvalidStatus, match="503"):
            for _ in range(128):
                sockets.append(service.socket())
        idle = [stack.enter_context(socket.create_connection(("127.0.0.1", process.port), 10)) for _ in range(100)]
        assert idle[-1].recv(100).startswith(b"HTTP/1.1 503") and sockets[0].step("car")["seq"] == 1
    assert b"ulimit -n" in process.process.communicate()[1]
