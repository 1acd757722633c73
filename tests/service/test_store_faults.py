"""Stores that lose, damage or refuse what they are given, and tracks that another model wrote."""

import asyncio
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from redis import Redis

from kalmanrt import KalmanrtError, bundled
from kalmanrt_client import Client, Reading
from kalmanrt_service.stores import open_store
from kalmanrt_service.stores.store import Claim, Contested, Write
from tests.servers import eventually, means, needs_redis, serving
from tests.systems import CART

RETRAINED = CART.replace("0.7", "0.8")


@needs_redis
def test_a_write_or_a_claim_that_arrives_late_changes_nothing(redis):
    async def run():
        store = open_store(redis.url, 60)
        await store.claim([Claim("k", "", "a", "")])
        assert await store.write([Write("k", "a", b"ten", 10), Write("k", "a", b"four", 4)]) == [True, True]
        assert await store.claim([Claim("k", "", "late", "")]) == [Contested("a", b"ten")]
        await store.claim([Claim("k", "", "b", "a")])
        await store.write([Write("k", "b", b"one", 1)])
        assert await store.read("k") == b"one"
        await store.close()

    asyncio.run(run())


@needs_redis
def test_a_redis_that_refuses_us_stops_the_start(redis):
    with Redis(port=redis.port) as admin:
        admin.execute_command(*"ACL SETUSER deaf on >secret ~* +@all resetchannels".split())  # noqa: SIM905
        admin.execute_command(*"ACL SETUSER good on >secret ~kalmanrt:1:* &kalmanrt:1:taken +@all".split())  # noqa: SIM905
    for address, expected in {
        redis.url.replace("//", "//good:wrong-secret@"): "password",
        redis.url.replace("//", "//deaf:secret@"): "channel",
        redis.url.replace("//", "//good:secret@") + "?ssl=true": "rediss://",
    }.items():
        with pytest.raises(KalmanrtError, match=expected) as refusal:
            open_store(address, 60)
        assert "secret" not in str(refusal.value)
    with serving(store=redis.url.replace("//", "//good:secret@")) as service:
        assert service.post("car", {"values": {}}).json()["saved"] == 1


@needs_redis
def test_readyz_follows_redis_and_what_it_lost_is_saved_again(redis):
    with serving(store=redis.url) as service, Redis(port=redis.port) as admin:
        service.post("car", {"values": {"place": 1}})
        admin.flushall()
        assert "lost writes" in service.http.get("/readyz").json()["last_loss"]
        eventually(lambda: admin.hget("kalmanrt:1:cart/car", "record"))
        redis.kill()
        ready = service.http.get("/readyz")
        assert (ready.status_code, ready.json()["store"], service.http.get("/healthz").status_code) == (
            503,
            "down",
            200,
        )
        redis.start()
        eventually(lambda: service.http.get("/readyz").status_code == 200)


@pytest.mark.parametrize("page", [1, 2, 9])  # from 0: the table's root, its index's, and a leaf
def test_a_damaged_page_costs_its_own_tracks_alone(tmp_path, page):
    path = tmp_path / "tracks.db"
    with serving(store=str(path)) as service:
        service.socket()([{"track": f"t{k}", "values": {"place": 1}} for k in range(200)])
    with path.open("r+b") as file:
        file.seek(4096 * page)
        file.write(b"\xa5" * 4096)
    with serving(store=str(path)) as service:
        replies = service.socket()([{"track": f"t{k}", "values": {"place": 2}} for k in range(200)])
        assert "damaged" in service.http.get("/readyz").json()["last_loss"] and any(tmp_path.glob("*.damaged-*"))
    kept = [reply["mean"] for reply in replies if reply["seq"] == 2]
    assert len(kept) >= (180 if page > 2 else 200) and np.allclose(kept, means([1, 2])[-1])


def test_a_changed_reply_is_not_served_and_its_track_starts_afresh(tmp_path):
    path = str(tmp_path / "tracks.db")
    with serving(store=path) as service:
        service.post("car", {"values": {"place": 1}})
    with closing(sqlite3.connect(path)) as database, database:
        (record,) = database.execute("SELECT record FROM tracks WHERE key = 'cart/car'").fetchone()
        database.execute("UPDATE tracks SET record = ?", (record.replace(b'"mean":[0', b'"mean":[7'),))
    with serving(store=path) as service:
        assert "damaged" in service.track("car").json()["error"]["message"]
        replies = [service.post("car", {"values": {"place": 1}}).json() for _ in range(10)]
    assert (replies[-1]["mean"], replies[-1]["restarted"], replies[-1]["seq"]) == (means([1])[0], True, 2)


@pytest.mark.parametrize("pattern", ["tracks.db", "tracks.db*"])
def test_a_deleted_file_is_written_anew(tmp_path, pattern):
    path = str(tmp_path / "tracks.db")
    with serving(store=path, idle_seconds=0.05) as service:
        service.post("idle", {"values": {"place": 1}})
        eventually(lambda: service.metric("tracks") == 0)
        for file in tmp_path.glob(pattern):
            file.unlink()
        assert service.post("car", {"values": {"place": 2}}).json()["saved"] == 1
        assert "deleted" in service.http.get("/readyz").json()["last_loss"]
    with serving(store=path) as service:
        assert [service.track(name).json()["mean"] for name in ("idle", "car")] == [*means([1]), *means([2])]


def test_a_second_server_on_the_file_is_refused(tmp_path):
    command = [
        sys.executable,
        "-m",
        "kalmanrt_cli",
        "serve",
        bundled.MODELS[0],
        "--port",
        "0",
        "--store",
        tmp_path / "a.db",
    ]
    with serving(store=str(tmp_path / "a.db")):
        assert "Another server is using" in subprocess.run(command, capture_output=True, text=True, timeout=60).stderr


def test_another_models_track_is_listed_is_left_to_its_client_and_in_the_end_starts_afresh(store):
    with serving(store=store) as old, serving(RETRAINED, store=store) as new:
        ask = old.socket()
        for count in range(1, 15):
            assert ask.step("car")["seq"] == count
            eventually(lambda: old.track("car").json()["saved"] == count)  # noqa: B023
            assert new.post("car", {"values": {}}).json()["error"]["code"] == "incompatible_track"
        assert new.http.get("/v1/models/cart/tracks").json() == {"tracks": ["car"], "count": 0, "incompatible": ["car"]}
        replies = [new.post("car", {"values": {}}).json() for _ in range(9)]
        assert ["error" in reply for reply in replies] == [True] * 8 + [False]
        assert (replies[-1]["seq"], replies[-1]["restarted"]) == (15, True)


def test_tracks_are_carried_over_if_the_states_are_the_same(store):
    with serving(store=store) as old:
        before = old.post("car", [{"values": {"place": k, "push": 0.5}, "time": k} for k in range(5)]).json()[-1]
    with serving(CART.replace('"m"', '"km"'), store=store, carry_over=True) as other:
        assert "other states" in other.post("car", {"values": {}}).json()["error"]["message"]
    with serving(RETRAINED, store=store, carry_over=True) as new:
        after = new.post("car", {"values": {}, "time": 4.5}).json()
    transition = np.array([[1, 0.5], [0, 1]])
    assert after["seq"] == 6 and after["mean"] == pytest.approx(transition @ before["mean"] + [0.0625, 0.25])
    np.testing.assert_allclose(
        after["covariance"], transition @ before["covariance"] @ transition.T + np.diag([0.01, 0.04]), 1e-5
    )


def test_a_clock_that_was_reset_is_believed_through_restarts_of_the_server(store):
    with serving(store=store) as service:
        service.post("car", {"values": {"place": 1}, "time": 1000})
    replies = []
    for first in (0, 4, 8):
        with serving(store=store) as service:
            replies += [service.post("car", {"values": {}, "time": k / 2}).json() for k in range(first, first + 4)]
    assert [reply.get("restarted") for reply in replies if "error" not in reply] == [True, None, None]


def test_a_client_resends_the_reading_that_restarted_its_track():
    with serving() as service:
        port, client = service.http.base_url.port, Client(service.url, track="car")
        client.step({"place": 1}, 1000)
        results = [client.step_many([Reading({"place": 2}, k)])[0] for k in range(10)]
        assert results[-1].restarted and len(results[-1]) == 5
    with serving(port=port), client:
        assert client.step({}, 9).mean == pytest.approx(results[-1].mean)
