"""Programs that were written against a release keep working, and what it stored still opens.

Each folder here was written by `write.py`, with the release that it is named after.
"""

import json
import platform
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import numpy as np
import pytest
import redis

from kalmanrt import Model
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from kalmanrt_service.settings import Settings
from tests.released.interface import interface
from tests.servers import needs_redis, redis_process
from tests.systems import read_columns

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
CHECKPOINTS = [path for release in RELEASES for path in sorted(release.rglob("*.safetensors"))]
SAVED_AFTER = 10


def found(name):
    """In the releases that have it."""
    return [release / name for release in RELEASES if (release / name).exists()]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def assert_same(printed, path):
    found, expected = read_columns(printed), read_columns(path.read_text())
    assert list(found) == list(expected)
    for name, column in expected.items():
        np.testing.assert_allclose(found[name], column, rtol=2e-4, atol=2e-4)


def readings_of(release):
    return np.genfromtxt(release / "log.csv", delimiter=",", skip_header=1).tolist()


def last_mean(release):
    return np.genfromtxt(release / "ekf.csv", delimiter=",")[-1, 1:4]


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_checkpoint_gives_the_same_estimates(kalmanrt, path):
    kalmanrt("export", path, "-o", "model.onnx")
    assert_same(kalmanrt("run", "model.onnx", path.with_name("log.csv")).out, path.with_suffix(".csv"))
    if (smoothed := path.with_name(f"{path.stem}-smoothed.csv")).exists():
        assert_same(kalmanrt("smooth", path, path.with_name("log.csv")).out, smoothed)


def test_a_system_file_still_takes_its_checkpoint(kalmanrt, release):
    kalmanrt("export", release / "adaptive.safetensors", "--system", release / "robot.toml", "-o", "model.onnx")
    assert_same(kalmanrt("run", "model.onnx", release / "log.csv").out, release / "adaptive.csv")


@pytest.mark.parametrize("name", ["robot.onnx", "robot.so"])
def test_a_model_runs_and_resumes_its_saved_tracks(kalmanrt, release, name):
    if name.endswith(".so") and (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.skip("the library is for Linux on x86-64")
    assert_same(kalmanrt("run", release / name, release / "log.csv").out, release / "ekf.csv")
    assert "innovations" in kalmanrt("evaluate", release / name, "--log", release / "log.csv").out
    model, rest = Model.load(release / name), readings_of(release)[SAVED_AFTER:]
    for saved, rows in (("plain", rest), ("delayed", [rest[1], rest[0], *rest[2:]])):
        track = model.track(resume=(release / f"{saved}.track").read_bytes())
        for time, *values in rows:
            estimate = track.step(values, time)
        np.testing.assert_allclose(estimate.mean, last_mean(release), atol=1e-4)


@pytest.mark.parametrize("folder", found("rotations"), ids=lambda path: path.parent.name)
def test_a_model_with_rotations_runs_and_resumes_a_track_with_refusals(kalmanrt, folder):
    assert_same(kalmanrt("run", folder / "spinner.onnx", folder / "log.csv").out, folder / "ekf.csv")
    kalmanrt("export", folder / "ekf.safetensors", "--system", folder / "spinner.toml", "-o", "model.onnx")
    assert_same(kalmanrt("run", "model.onnx", folder / "log.csv").out, folder / "ekf.csv")
    track = Model.load(folder / "spinner.onnx").track(resume=(folder / "refused.track").read_bytes())
    assert track.refusals.length == 1 and track.recent.max_delay == 0.5
    for time, *values in readings_of(folder)[SAVED_AFTER:]:
        estimate = track.step(values, time)
    np.testing.assert_allclose(estimate.mean[:3], last_mean(folder), atol=1e-4)


@pytest.mark.parametrize("path", found("map.toml"), ids=lambda path: path.parent.name)
def test_a_map_gives_the_same_estimates(kalmanrt, path):
    printed = kalmanrt("run", path.with_name("robot.onnx"), path.with_name("recording.csv"), "--map", path).out
    assert_same(printed, path.with_name("mapped.csv"))


def assert_serves(release, store):
    model, then = Model.load(release / "robot.onnx"), json.loads((release / "service.json").read_text())
    rest = readings_of(release)[SAVED_AFTER:]
    readings = [{"time": time, "values": dict(zip(model.inputs, values, strict=True))} for time, *values in rest]
    with Server(create_app([model], Settings(store)), port=0).in_background() as server:
        url = f"http://{server.address}/v1/models/robot"
        assert httpx.get(url, trust_env=False).json() == then["model"] | {"engine": "onnxruntime"}
        assert httpx.get(f"{url}/tracks/car", trust_env=False).json() == then["reply"]
        last = httpx.post(f"{url}/tracks/car/readings", json=readings, trust_env=False).json()[-1]
    assert (last["seq"], last.keys()) == (SAVED_AFTER + len(rest), then["reply"].keys())
    np.testing.assert_allclose(last["mean"], last_mean(release), atol=1e-4)


def test_a_sqlite_store_is_continued(release, tmp_path):
    assert_serves(release, str(shutil.copy(release / "tracks.db", tmp_path)))


@needs_redis
def test_redis_keys_are_continued(release, tmp_path):
    with redis_process(tmp_path) as process, redis.Redis(port=process.port) as client:
        for key, fields in json.loads((release / "service.json").read_text())["redis"].items():
            client.hset(key, mapping={name: bytes.fromhex(value) for name, value in fields.items()})
        assert_serves(release, f"redis://127.0.0.1:{process.port}/0")


def test_every_name_argument_flag_and_route_is_still_there(release):
    texts = (release / "interface.json").read_text(), json.dumps(interface())
    then, now = (json.loads(re.sub(" at 0x[0-9a-f]+", "", text)) for text in texts)  # a default may be a function
    assert set(then["flags"]) <= set(now["flags"]) and set(then["routes"]) <= set(now["routes"])
    for parameter in then["python"].get("kalmanrt_models.train", ()):
        if parameter[0] == "minutes":  # with no time limit, a busy machine gives the same result
            parameter[2] = "None"
    for name, old in then["python"].items():
        new = now["python"][name]
        by_position = [parameter for parameter in old if parameter[1]]
        assert new[: len(by_position)] == by_position and all(parameter in new for parameter in old), name
        assert all(default is not None for *_, default in (p for p in new if p not in old)), name


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_keeps_its_macros_and_prototypes(kalmanrt, release):
    """The old header's declarations may be repeated after the new one only if they are the same."""
    kalmanrt("export", release / "robot.onnx", "--format", "c", "-o", ".")
    old = (release / "robot.h").read_text()
    macros, prototypes = re.findall(r"^#define (ROBOT_\w+) (\S+)", old, re.M), re.findall(r"^int .*;", old, re.M)
    checks = " || ".join(f"{name} != {value}" for name, value in macros)
    main = f"int main(void) {{ robot_state s = {{0}}; return {checks} || s.values[0] != 0 || robot_selftest(); }}"
    Path("old.c").write_text("\n".join(['#include "robot.h"', *prototypes, main, ""]))
    subprocess.run(["cc", "-DKALMANRT_NO_MAIN", "old.c", "robot.c", "robot_selftest.c", "-lm", "-o", "old"], check=True)
    assert len(prototypes) >= 3 and subprocess.run(["./old"]).returncode == 0
