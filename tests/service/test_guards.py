import base64
import json
import logging

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from kalmanrt_client import Client, ClientError
from tests.servers import eventually, serving

TOKEN = "s3cr?t/+token>>"


def handshake_status(service, **options):
    try:
        service.socket(**options)
    except InvalidStatus as error:
        return error.response.status_code
    return 101


def test_the_token_guards_all_under_v1_and_is_never_logged(caplog):
    caplog.set_level(logging.DEBUG, "kalmanrt")
    encoded = base64.urlsafe_b64encode(TOKEN.encode()).decode().rstrip("=")
    with serving(token=TOKEN) as service:
        for header in ({}, {"Authorization": f"Bearer {TOKEN[:-1]}"}, {"Authorization": f"Basic {TOKEN}"}):
            assert service.http.get("/v1/models", headers=header).status_code == 401
            assert handshake_status(service, additional_headers=header) == 401
        assert service.post("a", {"values": {}}).status_code == service.track("a", "DELETE").status_code == 401
        assert service.http.get("/healthz").status_code == service.http.get("/metrics").status_code == 200
        assert service.socket(subprotocols=["kalmanrt", f"bearer.{encoded}"]).opened.subprotocol == "kalmanrt"
        with Client(service.url, token=TOKEN) as client:
            assert client.step({}).seq == 1 and client.describe()["name"] == "cart"
        with pytest.raises(ClientError, match="needs its token"):
            Client(service.url)
    assert "wrong or missing token" in caplog.text and TOKEN[:-1] not in caplog.text and encoded not in caplog.text


def test_only_our_own_pages_and_those_allowed_may_connect():
    with serving(allowed_origins=("https://fleet.example/",)) as service:
        own = str(service.http.base_url)
        origins = {own: 101, "https://fleet.example": 101, "https://other.example": 403, "null": 403, f"{own}1": 403}
        assert {origin: handshake_status(service, origin=origin) for origin in origins} == origins
        rebound = {"Origin": "http://other.example", "Host": "other.example"}
        assert service.http.get("/v1/models", headers=rebound).status_code == 403


def test_it_will_not_listen_beyond_loopback_without_a_token(kalmanrt, monkeypatch):
    monkeypatch.setenv("KALMANRT_HOST", "0.0.0.0")
    monkeypatch.setenv("KALMANRT_TOKEN", "")
    assert "--allow-no-token" in kalmanrt("serve", "--port", 0, status=1).err


def test_each_limit_has_its_own_refusal():
    limits = {"message_bytes": 300, "nesting": 3, "array_length": 2, "name_length": 4, "connections": 1, "tracks": 2}
    with serving(**{f"max_{name}": value for name, value in limits.items()}) as service:
        ask = service.socket()
        assert [reply["seq"] for reply in ask([{"track": name, "values": {}} for name in ("a", "four")])] == [1, 1]
        refused = {
            "message_too_large": json.dumps({"values": {}, "track": "é" * 200}, ensure_ascii=False),
            "nested_too_deeply": {"values": {"place": [[1]]}},
            "array_too_long": [{"values": {}}] * 3,
            "name_too_long": {"track": "fives", "values": {}},
            "too_many_tracks": {"track": "c", "values": {}},
        }
        assert [ask(message)["error"]["code"] for message in refused.values()] == list(refused)
        assert service.metric("refusals_total") == 5 and ask.step("a")["seq"] == 2
        assert service.post("a", {"values": {}, "padding": " " * 300}).status_code == 413
        assert handshake_status(service) == 503
        with pytest.raises(ConnectionClosed, match="1009"):
            ask(" " * 2000)
        eventually(lambda: handshake_status(service) == 101)


def test_the_read_token_may_look_and_no_more():
    with serving(token=TOKEN, read_token="looking") as service, Client(service.url, token=TOKEN, track="car") as client:
        client.step({})
        service.http.headers["Authorization"] = "Bearer looking"
        header = {"additional_headers": {"Authorization": "Bearer looking"}}
        assert service.track("car").json()["seq"] == 1
        assert service.track("car", "DELETE").status_code == service.post("car", {"values": {}}).status_code == 403
        assert handshake_status(service, **header) == 403
        service.url = service.url.replace("/stream", "/watch?track=car")
        assert handshake_status(service, **header) == 101 and client.step({}).seq == 2


def test_the_reference_loads_nothing_from_elsewhere():
    with serving() as service:
        for page in (service.http.get(path).text for path in ("/docs", "/redoc")):
            assert "POST /v1/models/{model}/tracks/{track}/readings" in page and "//" not in page
