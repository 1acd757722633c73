import asyncio
import sqlite3
import time
from contextlib import closing

import pytest

from kalmanrt import KalmanrtError
from kalmanrt_service.stores import open_store
from kalmanrt_service.stores.store import Claim, Write
from tests.servers import eventually, means, needs_redis, serving
from tests.systems import CART


def test_only_the_latest_claim_may_write(store):
    async def run():
        opened = open_store(store, 60)
        assert await opened.claim([Claim("k", "", "a")]) == [(False, None)]
        assert await opened.write([Write("k", "a", b"one")]) == [True]
        assert await opened.claim([Claim("k", "a", "unused"), Claim("k", "", "b")]) == [(True, None), (False, b"one")]
        assert await opened.write([Write("k", "a", b"stale"), Write("other", "c", b"new")]) == [False, True]
        assert await opened.read("k") == b"one"
        assert [await opened.delete("k"), await opened.delete("k")] == [True, False]
        assert await opened.write([Write("k", "b", b"late")]) == [False] and await opened.read("k") is None
        await opened.close()

    asyncio.run(run())


def test_stopping_saves_everything_and_another_model_is_refused_by_name(store):
    with serving(store=store, save_seconds=1000) as service:
        ask = service.socket()
        assert [ask.step("car", place)["saved"] for place in (1, 2)] == [0, 0]
        assert service.post("van", {"values": {}}).json()["saved"] == 1
        latest = ask.step("car", 3)
    with serving(CART.replace("0.7", "0.8"), store=store) as service:
        error = service.socket().step("car")["error"]
        assert (
            error["code"] == "incompatible_track"
            and "'car'" in error["message"]
            and "another model" in error["message"]
        )
        assert service.track("car").status_code == 409 and service.track("van", "DELETE").status_code == 204
    with serving(store=store) as service:
        assert service.track("car").json() == latest | {"saved": 3} == service.socket().step("car", seq=3)
        assert service.socket().step("car", 4)["mean"] == means([1, 2, 3, 4])[-1]


def test_an_idle_track_leaves_memory_and_later_expires(store):
    with serving(store=store, idle_seconds=0.05, expire_seconds=2) as service:
        ask = service.socket()
        ask.step("car", 1)
        eventually(lambda: service.metric("tracks") == 0)
        assert ask.step("car", 2)["mean"] == means([1, 2])[-1]
        eventually(lambda: service.track("car").status_code == 404)
        assert ask.step("car")["seq"] == 1


def test_with_no_store_an_idle_track_stays_until_it_expires():
    with serving(idle_seconds=0.01, expire_seconds=1.5) as service:
        service.socket().step("car")
        time.sleep(0.1)
        assert service.track("car").status_code == 200
        eventually(lambda: service.track("car").status_code == 404)


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("CREATE TABLE mine (x)", "something else"),
        ("PRAGMA application_id = 0x4B525431; PRAGMA user_version = 2", "format 2"),
    ],
)
def test_a_foreign_or_newer_database_is_left_alone(tmp_path, statement, expected):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        database.executescript(statement)
    before = (tmp_path / "a.db").read_bytes()
    with pytest.raises(KalmanrtError, match=expected):
        open_store(str(tmp_path / "a.db"), 60)
    assert (tmp_path / "a.db").read_bytes() == before


def test_a_server_that_has_lost_a_track_cannot_overwrite_it(store):
    with serving(store=store) as new, serving(store=store, save_seconds=1000) as old:
        ask = old.socket()
        ask.step("car", 9)
        new.post("car", [{"values": {"place": place}} for place in (1, 2)])
        old.post("other", {"values": {}})  # makes it try to save
        assert ask.step("car", 9)["error"]["code"] == "taken_over"
        assert old.track("car").json()["mean"] == means([1, 2])[-1]


@needs_redis
def test_replicas_take_turns_and_the_loser_is_told_before_it_writes(redis):
    with serving(store=redis.url, save_seconds=1000) as one, serving(store=redis.url) as two:
        replies = [(one, two)[place % 2].post("car", {"values": {"place": place}}).json() for place in range(6)]
        assert [reply["mean"] for reply in replies] == means(range(6))
        ask = one.socket()
        ask.step("van")
        two.socket().step("van")
        eventually(lambda: one.metric("tracks") == 0)
        assert ask.step("van")["error"]["code"] == "taken_over"


@needs_redis
def test_tracks_in_memory_go_on_while_redis_is_down_and_then_catch_up(redis):
    with serving(store=redis.url) as service:
        ask = service.socket()
        ask.step("car", 0)
        eventually(lambda: service.track("car").json()["saved"] == 1)
        redis.kill()
        for place in range(1, 20):
            ask = service.socket() if place == 10 else ask
            reply = ask.step("car", place)
            assert (reply["mean"], reply["saved"]) == (means(range(place + 1))[-1], 1)
            time.sleep(0.02)
        assert ask.step("unknown")["error"]["code"] == "store_unavailable" and service.metric("store_errors_total") > 0
        redis.start()
        eventually(lambda: service.track("car").json()["saved"] == 20)
    with serving(store=redis.url) as other:
        assert other.track("car").json()["mean"] == reply["mean"]


def test_a_late_reading_is_put_in_its_place_after_a_restart_and_inside_an_array(store):
    def reading(track, time):
        return {"track": track, "time": time, "values": {"place": time**2}}

    with serving(store=store, max_delay=2) as service:
        ask = service.socket()
        ask([reading(track, time) for time in (1, 2, 4) for track in ("late", "other")])
        expected = ask([reading("sorted", time) for time in (1, 2, 3, 4)])[-1]
    with serving(store=store, max_delay=2) as service:
        late, too_late, plain = service.socket()([reading("late", 3), reading("other", 1.5), reading("sorted", 5)])
    assert (late["seq"], late["time"], late["mean"]) == (4, 4, pytest.approx(expected["mean"], rel=1e-5))
    assert too_late["error"]["code"] == "too_late" and plain["seq"] == 5
