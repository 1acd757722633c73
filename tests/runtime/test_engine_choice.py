"""Which engine a command takes, the cache of libraries, and tracks that pass from one model to the next."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from kalmanrt import KalmanrtError, Model, bundled
from kalmanrt.engines import cache, native_engine, native_file
from kalmanrt_cli import engines
from kalmanrt_compiler.toolchain import find_compiler
from kalmanrt_service.stores import open_store
from tests.servers import Process, free_port
from tests.systems import CART, ROBOT, model_bytes, read_columns

pytestmark = pytest.mark.skipif(find_compiler() is None, reason="needs a C compiler")
CAR = bundled.MODELS[0]
OLD = Path(__file__).parents[1] / "released/27c26d3/bundled"


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("KALMANRT_ENGINE")


def test_auto_compiles_for_a_long_log_and_then_serves_short_ones_from_the_cache(kalmanrt, monkeypatch):
    slow = kalmanrt("run", CAR, bundled.DRIVE)
    assert "on onnxruntime" in slow.engine and "--engine native" in slow.engine and not cache.folder().exists()
    with monkeypatch.context() as patch:
        patch.setattr(engines, "LONG_LOG", 2000)
        fast = kalmanrt("run", CAR, bundled.DRIVE)
    assert "native engine." in fast.engine and "native engine." in kalmanrt("run", CAR, bundled.DRIVE).engine
    assert "on onnxruntime.\n" in kalmanrt("run", CAR, bundled.DRIVE, "--engine", "onnxruntime").engine
    np.testing.assert_allclose(read_columns(fast.out)["north"], read_columns(slow.out)["north"], atol=0.05)


def test_with_no_compiler_auto_says_what_is_missing_and_native_is_refused(kalmanrt, monkeypatch):
    monkeypatch.setattr("kalmanrt_export.api.find_compiler", lambda: None)
    monkeypatch.setattr(engines, "LONG_LOG", 1)
    said = kalmanrt("run", CAR, bundled.DRIVE).engine
    assert "on onnxruntime" in said and "C compiler" in said
    assert "C compiler" in kalmanrt("run", CAR, bundled.DRIVE, "--engine", "native", status=1).err


def test_a_server_is_native_by_default_and_says_so():
    port = free_port()
    with Process([sys.executable, "-m", "kalmanrt_cli", "serve", CAR, "--port", str(port)], port):
        assert httpx.get(f"http://127.0.0.1:{port}/v1/models/{CAR.stem}").json()["engine"] == "native"


def test_a_track_resumes_on_either_engine():
    models, reading = (Model.load(CAR), Model.load(CAR, engine="native")), [3.0, 4.0, 10.0, 0.1]
    for first, second in (models, models[::-1]):
        (track := first.track()).step(reading)
        np.testing.assert_allclose(second.track(resume=track.save()).step(reading).mean, track.step(reading).mean, 1e-4)


def test_the_cache_gives_only_a_whole_private_library_for_this_processor(monkeypatch):
    load = f"import kalmanrt; kalmanrt.Model.load({str(CAR)!r}, 'native').track().step({{}})"
    assert [job.wait() for job in [subprocess.Popen([sys.executable, "-c", load]) for _ in range(2)]] == [0, 0]
    (entry,), content = cache.folder().iterdir(), CAR.read_bytes()
    assert cache.cached(content, "") and not (entry.stat().st_mode | entry.parent.stat().st_mode) & 0o077
    for shared in (entry, entry.parent):
        shared.chmod(0o777)
        assert not cache.cached(content, "")
        shared.chmod(0o700)
    with monkeypatch.context() as patch:
        patch.setattr(native_file, "processor", lambda: "another")
        assert not cache.cached(content, "")
    entry.write_bytes(entry.read_bytes()[:9000])
    assert not cache.cached(content, "")
    assert Model.load(CAR, "native").engine.name == "native" and cache.cached(content, "")


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for number in range(4):
        cache.keep(bytes([number]), bytes([number]) * 100)
        for entry in cache.folder().iterdir():
            os.utime(entry, (0, entry.stat().st_mtime - 10))
    assert sorted(entry.read_bytes()[0] for entry in cache.folder().iterdir()) == [2, 3]


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert Model.load(CAR, "native").engine.name == "native"


def test_a_library_loads_from_a_closed_file_where_there_is_no_memfd(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    native_engine._load.cache_clear()
    assert Model.load(CAR, "native").track().step([3.0, 4.0, 10.0, 0.1]).started


def test_on_windows_the_store_asks_msvcrt_for_its_lock(monkeypatch, tmp_path):
    """Against a stand-in, which says that another process has it."""

    def locking(*_):
        raise PermissionError(13, "Permission denied")

    (path := tmp_path / "tracks.db").touch()
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr("kalmanrt_service.stores.sqlite_file.sys", SimpleNamespace(platform="win32"))
    with pytest.raises(KalmanrtError, match=r"(?i)another"):
        open_store(str(path), 1)


@pytest.mark.parametrize("path", bundled.MODELS, ids=lambda path: path.stem)
def test_a_track_of_a_released_bundled_model_resumes(path):
    was = json.loads((OLD / "estimates.json").read_text())[path.stem]
    track = Model.load(path).track(resume=(OLD / f"{path.stem}.track").read_bytes())
    now = track.forecast(0)
    np.testing.assert_allclose([now.time, *now.mean], [was["time"], *was["mean"]], atol=1e-4)
    np.testing.assert_allclose(now.std, was["std"], rtol=0.35)  # the new model has its own calibration
    assert track.step({"wheel_speed": was["mean"][3]}, was["time"] - 0.2).time == was["time"]


def test_only_a_model_with_the_same_states_can_be_succeeded(kalmanrt):
    Path("old.onnx").write_bytes(model_bytes(CART))
    Path("same.toml").write_text(CART)
    Path("other.toml").write_text(ROBOT)
    assert "states" in kalmanrt("export", "other.toml", "--succeeds", "old.onnx", "-o", "new.onnx", status=1).err
    kalmanrt("export", "same.toml", "--succeeds", "old.onnx", "-o", "new.onnx")
    old, new = Model.load("old.onnx"), Model.load("new.onnx")
    (track := old.track()).step(reading := [1.0] * len(old.inputs))
    np.testing.assert_allclose(new.track(resume=track.save()).step(reading).mean, track.step(reading).mean, 1e-5)
