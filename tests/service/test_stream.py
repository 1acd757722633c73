import json
import math

import httpx
import numpy as np
import pytest
from websockets.sync.client import connect

from kalmanrt import KalmanrtError
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from tests.systems import CART, ROBOT, gappy_track, made_model


@pytest.fixture
def ask(server):
    with connect(server.stream_url("cart"), proxy=None) as socket:

        def exchange(message):
            socket.send(message if isinstance(message, str | bytes) else json.dumps(message))
            return json.loads(socket.recv(10))

        yield exchange


def test_the_socket_gives_exactly_what_a_track_does(server):
    track = made_model(ROBOT, "adaptive").track()
    values, times = gappy_track(ROBOT)
    values[0, 0] = np.nan
    with connect(server.stream_url("robot"), proxy=None) as socket:
        for seq, (row, time) in enumerate(zip(values.tolist(), times, strict=True), 1):
            named = {name: None if math.isnan(v) else v for name, v in zip(track.model.inputs, row, strict=True)}
            socket.send(json.dumps({"values": named, "time": time}))
            expected = track.step(row, time)
            assert json.loads(socket.recv(10)) == {
                "track": None,
                "seq": seq,
                "time": time,
                "mean": expected.mean.tolist() if expected.started else None,
                "covariance": expected.covariance.tolist() if expected.started else None,
                "saved": 0,
            }


@pytest.mark.parametrize(
    ("message", "code", "expected"),
    [
        ('{"values": {"place": 1', "bad_json", "column 23"),
        ("[" * 5000, "nested_too_deeply", "nested"),
        (b"{}", "bad_message", "binary"),
        ("3", "bad_message", "object"),
        ({"value": {}}, "bad_message", "Did you mean 'values'"),
        ({"values": 3}, "bad_message", '"values"'),
        ({"values": {}, "seq": "2"}, "bad_message", '"seq"'),
        ({"values": {"plase": 1}}, "unknown_name", "Did you mean 'place'"),
        ('{"values": {"\\ud800": 1}}', "unknown_name", "Unknown name"),
        ({"values": {"place": "1"}}, "not_a_number", "place"),
        ({"values": {"place": math.inf}}, "not_finite", "place"),
        ('{"values": {"place": 1e999}}', "not_finite", "place"),
        ({"values": {}, "time": 9}, "time_backwards", "10.0 to 9.0"),
        ({"values": {}, "time": 1e30}, "result_not_finite", "refused"),
        ({"values": {}, "seq": 3}, "gap", "next is 2"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_after_an_error_the_connection_and_the_track_go_on(ask, message, code, expected):
    track = made_model(CART).track()
    track.step({"place": 1}, 10)
    ask({"values": {"place": 1}, "time": 10})
    error = ask(message)["error"]
    assert error["code"] == code and expected in error["message"]
    assert ask({"values": {"place": 2}, "time": 11})["mean"] == track.step({"place": 2}, 11).mean.tolist()


def test_an_array_gets_an_array_and_no_reading_is_applied_twice(ask):
    first, second, again, old, third = ask([{"seq": seq, "values": {"place": 1}} for seq in (1, 2, 2, 1, 3)])
    assert again == second != first
    assert (old["seq"], old["error"]["code"], old["error"]["expected"], third["seq"]) == (1, "duplicate", 3, 3)


def test_a_filter_without_a_covariance_says_so(server):
    with connect(server.stream_url("gain"), proxy=None) as socket:
        socket.send('{"values": {"place": 5}}')
        reply = json.loads(socket.recv(10))
    assert reply["covariance"] is None and len(reply["mean"]) == 2


def test_each_connection_has_its_own_track(ask, server):
    first = ask({"values": {"place": 5}})
    with connect(server.stream_url("cart"), proxy=None) as other:
        other.send('{"values": {"place": 5}}')
        assert json.loads(other.recv(10)) == first


def test_the_http_routes(server):
    with httpx.Client(base_url=f"http://{server.address}", trust_env=False) as http:
        assert http.get("/healthz").json() == {"status": "ok"}
        listed = http.get("/v1/models").json()
        assert [(model["name"], model["filter"]) for model in listed] == [
            ("cart", "ekf"),
            ("robot", "adaptive"),
            ("gain", "kalmannet2"),
        ]
        assert http.get("/v1/models/cart").json() == listed[0]
        missing = http.get("/v1/models/card")
        assert missing.status_code == 404 and "Did you mean 'cart'" in missing.json()["error"]["message"]


def test_a_busy_port_and_a_name_used_twice_are_refused(server):
    with pytest.raises(KalmanrtError, match="already in use"):
        Server(create_app([]), port=int(server.address.split(":")[1]))
    with pytest.raises(KalmanrtError, match="Two models are named"):
        create_app([made_model(CART), made_model(CART)])
