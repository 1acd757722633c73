"""Named tracks, batching and the HTTP routes."""

import asyncio
import json
import socket
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from kalmanrt_service.dispatcher import Dispatcher
from kalmanrt_service.live_track import Connection
from kalmanrt_service.settings import Settings
from tests.servers import eventually, means, serving
from tests.systems import CART, made_model


@pytest.fixture(scope="module")
def service():
    with serving() as running:
        yield running


def test_a_named_track_outlives_its_connection_and_counts_its_readings(service):
    first = service.socket()
    first.step("car", 1, seq=1)
    latest = first.step("car", 2, seq=2)
    first.opened.close()
    second = service.socket()
    assert second.step("car", 9, seq=2) == latest == service.track("car").json()
    errors = [second.step("car", 9, seq=seq)["error"] for seq in (1, 4)]
    assert [(error["code"], error["expected"]) for error in errors] == [("duplicate", 3), ("gap", 3)]
    third = second.step("car", 3)
    assert (third["track"], third["seq"], third["mean"], third["saved"]) == ("car", 3, means([1, 2, 3])[-1], 0)


def test_the_second_connection_wins_for_as_long_as_it_stays(service):
    first, second = service.socket(), service.socket()
    first.step("shared", 1)
    assert second({"track": "shared", "values": {"plac": 1}})["error"]["code"] == "unknown_name"  # takes nothing
    first.step("shared", 2)
    second.step("shared", 3)
    assert [first.step("shared", 9)["error"]["code"] for _ in range(2)] == ["taken_over"] * 2
    assert first.step("another")["seq"] == 1
    second.opened.close()
    assert eventually(lambda: first.step("shared", 4).get("mean")) == means([1, 2, 3, 4])[-1]


def test_the_routes_of_a_track(service):
    name, one = "fleet%2F7%20%C3%A9", {"values": {"place": 1}}
    assert service.track(name).status_code == service.track(name, "DELETE").status_code == 404
    assert service.post(name, one).json()["track"] == "fleet/7 é"
    good, bad = service.post(name, [{"values": {"place": 2}}, {"values": {"place": "x"}}]).json()
    assert (good["mean"], bad["error"]["code"]) == (means([1, 2])[-1], "not_a_number")
    assert service.track(name).json() == good
    statuses = [service.post(name, body).status_code for body in (one | {"seq": 9}, {}, one | {"track": "other"})]
    assert statuses == [409, 422, 422]
    assert service.track(name, "DELETE").status_code == 204
    assert service.post(name, one).json()["seq"] == 1
    spec = service.http.get("/openapi.json").json()
    assert "saved" in spec["components"]["schemas"]["Estimate"]["required"] and len(spec["paths"]) == 9


def test_readings_that_wait_together_take_one_step_and_a_bad_one_harms_no_other():
    dispatcher = Dispatcher(made_model(CART), None, Settings())
    dispatcher.connections = 6
    messages = [{"track": f"t{k}", "values": {"place": k}} for k in range(4)]
    messages += [{"values": {"place": 3e38, "mixed": -3e38, "push": 3e38}}, {"values": {"place": "x"}}]

    async def send_all():
        return await asyncio.gather(*(dispatcher.answer(Connection(), json.dumps(message)) for message in messages))

    *good, overflowed, refused = map(json.loads, asyncio.run(send_all()))
    assert (dispatcher.steps, dispatcher.readings) == (1, 4)
    for place, reply in enumerate(good):
        assert reply["mean"] == pytest.approx(means([place])[0], rel=1e-6)
    assert (overflowed["error"]["code"], refused["error"]["code"]) == ("result_not_finite", "not_a_number")


def test_an_array_keeps_each_tracks_order(service):
    steps = service.metric("steps_total")
    readings = [{"track": f"order{k % 3}", "values": {"place": k}, "time": k / 6} for k in range(9)]
    replies = service.socket()(readings)
    assert [reply["seq"] for reply in replies] == [1] * 3 + [2] * 3 + [3] * 3
    assert replies[-1]["mean"] == pytest.approx(means([2, 5, 8])[-1], rel=1e-5)
    assert service.metric("steps_total") == steps + 3


def test_a_client_that_stops_reading_holds_up_no_other(service):
    address = parse_uri(service.url)
    protocol, flood = ClientProtocol(address), json.dumps([{"values": {}, "seq": 5}] * 1000).encode()
    with socket.create_connection((address.host, address.port), timeout=1) as deaf:
        protocol.send_request(protocol.connect())
        deaf.sendall(b"".join(protocol.data_to_send()))
        protocol.receive_data(deaf.recv(4096))
        sent = 0
        with suppress(TimeoutError):
            for sent in range(3000):  # noqa: B007
                protocol.send_text(flood)
                deaf.sendall(b"".join(protocol.data_to_send()))
        assert sent < 2999  # the server has stopped taking from it, rather than pile up replies
        assert service.socket().step("patient")["seq"] == 1


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)
NOT_A_NUMBER = st.booleans() | st.text(max_size=5) | st.lists(JSON, max_size=2) | st.just(float("inf"))
GOOD = {"track": "fuzzed", "values": {"place": 7}}
MALFORMED = st.one_of(
    st.text(max_size=20),
    st.binary(max_size=20),
    JSON.map(json.dumps),
    st.integers(1, 40).map(lambda length: json.dumps(GOOD)[:length]),
    st.tuples(st.sampled_from(["values", "time", "seq", "extra"]), NOT_A_NUMBER).map(lambda p: GOOD | {p[0]: p[1]}),
    st.tuples(st.sampled_from(["place", "push", "x"]), NOT_A_NUMBER).map(lambda p: GOOD | {"values": {p[0]: p[1]}}),
    st.integers(100).map(lambda seq: GOOD | {"seq": seq}),
)


@given(st.lists(st.integers(-5, 5) | MALFORMED, max_size=12))
def test_malformed_messages_each_get_one_reply_and_change_nothing(service, messages):
    service.track("fuzzed", "DELETE")
    ask, places = service.socket(), []
    for message in [*messages, 0]:
        if isinstance(message, int):
            places.append(message)
            assert ask.step("fuzzed", message)["mean"] == means(places)[-1]
        else:
            reply = ask(message)
            assert all("error" in item for item in (reply if isinstance(reply, list) else [reply]))
    ask.opened.close()
