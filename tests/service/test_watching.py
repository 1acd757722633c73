"""The read-only socket, and the routes of the live page."""

import gzip
import json
from contextlib import contextmanager

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.servers import eventually, means, needs_redis, serving
from tests.systems import WALK


@contextmanager
def watching(service, track, **options):
    url = f"{service.url.replace('/stream', '/watch')}?track={track}"
    with connect(url, proxy=None, close_timeout=0.2, **options) as socket:
        yield socket


def estimates_until(socket, seq):
    found = []
    eventually(lambda: found.extend(json.loads(socket.recv(20))["estimates"]) or (found and found[-1]["seq"] == seq))
    return found


def test_watchers_see_each_step_once_and_cannot_take_or_feed_the_track():
    with serving() as service:
        driver = service.socket()
        driver.step("car", 1)
        with watching(service, "car") as first, watching(service, "car") as second:
            assert [estimates_until(socket, 1)[0]["mean"] for socket in (first, second)] == 2 * means([1])
            first.send(json.dumps({"track": "car", "values": {"place": 99}}))
            refusal = eventually(lambda: json.loads(first.recv(20)).get("error"))
            driver.step("other", 7), driver.step("car", "bad")
            assert [driver.step("car", place)["mean"] for place in (2, 3)] == means([1, 2, 3])[1:]
            for socket in (first, second):
                found = estimates_until(socket, 3)
                assert [(step["mean"], step["seen"]) for step in found] == [
                    *zip(means([1, 2, 3])[1:], ([2, None], [3, None]), strict=True)
                ]
            assert refusal["code"] == "read_only" and found[0]["values"] == {"place": 2, "mixed": None, "push": None}
            assert json.loads(first.recv(20))["totals"]["readings"] == 4
            assert (service.metric("watchers"), service.metric("connections")) == (2, 1)
        eventually(lambda: service.metric("watchers") == 0)
        assert service.http.get("/v1/models/cart/tracks").json() == {"tracks": ["other", "car"], "count": 2}


def test_a_watcher_that_does_not_read_holds_up_nothing_and_then_skips_ahead():
    with serving() as service, watching(service, "car", max_queue=1) as stalled:
        driver = service.socket(max_size=None)
        for _ in range(20):
            replies = driver([{"track": "car", "values": {"place": 1}}] * 1000)
        seqs = [step["seq"] for step in estimates_until(stalled, replies[-1]["seq"])]
        assert seqs == sorted(set(seqs)) and seqs[-1] == 20_000 > len(seqs)


@needs_redis
def test_a_track_on_another_replica_is_followed_through_the_store(redis):
    with serving(store=redis.url) as fed, serving(store=redis.url) as other, watching(other, "car") as socket:
        driver = fed.socket()
        for seq in (1, 2):
            mean = driver.step("car", seq)["mean"]
            assert estimates_until(socket, seq)[-1]["mean"] == mean


def test_watchers_need_the_token_and_count_as_sockets_and_the_page_needs_none():
    with serving(token="secret", max_connections=1) as service:
        headers = {"additional_headers": {"Authorization": "Bearer secret"}}
        for track, options, status in (("car", {}, 401), ("x" * 200, headers, 422)):
            with pytest.raises(InvalidStatus, match=str(status)), watching(service, track, **options):
                pass
        with watching(service, "car", **headers), pytest.raises(InvalidStatus, match="503"):
            service.socket(**headers)
        paths = ("/", "/page/kalmanrt.js", "/page/uPlot.LICENSE", "/page/__init__.py", "/v1/models/cart/tracks")
        assert [service.http.get(path).status_code for path in paths] == [200, 200, 200, 404, 401]


@pytest.mark.parametrize(
    ("content", "query", "status", "text"),
    [
        (gzip.compress(b"gauge\n1\n") + gzip.compress(b"2\n"), "", 200, '"values":[[1.0],[2.0]]'),
        (b"t,p\n500,1\n1000,2\n", "column=time=t&column=gauge=p&time_unit=ms", 200, '"times":[0.5,1.0]'),
        (b"", "name=-", 422, "bad_log"),
        (b"gauge\n1\n", "time_unit=weeks", 422, "Unknown unit"),
        (b"gauge\n1\n", "column=gauge", 422, "NAME=HEADER"),
        (b"gauge\n" + b"1\n" * 600, "", 413, "log_too_large"),
        (gzip.compress(b"\n" * 100_000), "", 413, "log_too_large"),
        (gzip.compress(gzip.compress(b"gauge\n1\n")), "", 422, "compressed twice"),
    ],
    ids=["gzip", "options", "empty", "unit", "column", "large", "large unpacked", "nested"],
)
def test_a_log_is_read_within_its_limit(content, query, status, text):
    with serving(WALK, max_log_bytes=1000) as service:
        response = service.http.post(f"/v1/models/cart/logs?{query}", content=content)
        assert response.status_code == status and text in response.text
