import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kalmanrt import KalmanrtError, Model, ReadingError, bundled
from kalmanrt.engines import native_file
from kalmanrt_client import Client
from kalmanrt_export.c.names import macro_words
from kalmanrt_export.c.sources import c_sources
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from tests.systems import (
    CART,
    FILTERS,
    RADAR,
    ROBOT,
    WALK,
    chain,
    gappy_track,
    made_model,
    model_bytes,
    read_columns,
    write_log,
)

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = [*STRICT, "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# Reads raw readings, and after each writes the status, the estimate and the covariance.
DRIVER = """
#include <stdio.h>
#include "model.h"
int main(void) {
    model_state state = {0};
    float reading[MODEL_NUM_READING_VALUES], out[1 + MODEL_NUM_STATES * (1 + MODEL_NUM_STATES)] = {0};
    while (fread(reading, sizeof reading, 1, stdin)) {
        out[0] = (float)model_step(&state, reading, out + 1, out + 1 + MODEL_NUM_STATES);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""
FUNCTIONS = WALK.replace(
    'model = "level"',
    'model = "level + 0.01 * (asin(tanh(level) / 2) - acos(cos(level) / 2) + tan(atan(level) / 2) + log(1 + abs(level))'
    ' + (2 + sin(level))**1.5)"',
)


def build(kalmanrt, content, flags=SANITIZED):
    Path("model.onnx").write_bytes(content)
    assert "self-test passes" in kalmanrt("export", "model.onnx", "--format", "c", "-o", ".").err
    Path("driver.c").write_text(DRIVER)
    subprocess.run([*flags, "driver.c", "model.c", "-lm", "-o", "driver"], check=True)

    def run(readings):
        raw = subprocess.check_output(["./driver"], input=np.asarray(readings, np.float32).tobytes())
        return np.frombuffer(raw, np.float32).reshape(len(readings), -1)

    return run


CASES = {kind: (ROBOT, kind) for kind in FILTERS} | {
    "radar": (RADAR, "ekf"),
    "functions": (FUNCTIONS, "ekf"),
    "nine-states": (chain(9, 9), "adaptive"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_c_is_strict_clean_and_agrees_with_onnxruntime_over_a_long_log(kalmanrt, case):
    text, kind = CASES[case]
    model, (values, _) = made_model(text, kind, settled=True), gappy_track(text, 2000)
    values[:3, 0] = values[300:400, :2] = np.nan
    found = build(kalmanrt, model_bytes(text, kind, settled=True))(np.column_stack([values, np.full(2000, np.nan)]))
    track, size = model.track(), len(model.states)
    expected = [track.step(row) for row in values]
    assert not found[:, 0].any()
    np.testing.assert_allclose(found[:, 1 : 1 + size], [e.mean for e in expected], rtol=1e-4, atol=2e-3)
    if model.description.covariance:
        covariances = np.array([estimate.covariance for estimate in expected])
        scale = np.array([np.outer(estimate.std, estimate.std) for estimate in expected])
        np.testing.assert_allclose(found[:, 1 + size :].reshape(scale.shape) / scale, covariances / scale, atol=2e-3)


def test_an_error_leaves_the_state_and_the_outputs_alone(kalmanrt):
    run, good = build(kalmanrt, model_bytes(CART, "adaptive")), [[1, 2, 0.5, 0.5], [2, np.nan, np.nan, 1]]
    found = run([good[0], [1, 1, 1, 1e30], [-np.inf, 1, 1, 1], [1, 1, 1, -1], good[1]])
    assert found[:, 0].tolist() == [0, 1, 2, 2, 0] and (found[1:4, 1:] == found[0, 1:]).all()
    np.testing.assert_array_equal(found[[0, 4]], run(good))


def test_the_object_has_no_writable_data_and_calls_only_libm(kalmanrt):
    build(kalmanrt, model_bytes(ROBOT, "rkn"), [*STRICT, "-O2"])
    subprocess.run([*STRICT, "-fno-stack-protector", "-c", "model.c"], check=True)
    symbols = [line.split()[-2:] for line in subprocess.check_output(["nm", "model.o"], text=True).splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtRrU")
    assert {name for kind, name in symbols if kind == "U"} <= {"sinf", "cosf", "expf", "sqrtf", "asinhf", "floorf"}
    assert (
        "NaN marks" in subprocess.run([*STRICT, "-ffast-math", "-c", "model.c"], capture_output=True, text=True).stderr
    )


def test_the_self_test_fails_when_the_code_is_wrong(kalmanrt):
    build(kalmanrt, model_bytes(ROBOT, "adaptive"), STRICT)
    command = [*SANITIZED, "model.c", "model_selftest.c", "-lm", "-o", "selftest"]
    subprocess.run(command, check=True)
    assert "passed" in subprocess.check_output(["./selftest"], text=True)
    Path("model.c").write_text(Path("model.c").read_text().replace("+ quarters +", "- quarters +"))
    subprocess.run(command, check=True)
    result = subprocess.run(["./selftest"], capture_output=True, text=True)
    assert result.returncode == 1 and "FAILED at step" in result.stdout


@pytest.mark.parametrize(("stem", "prefix"), [("2 fast-car", "model_2_fast_car"), ("math", "model_math")])
def test_names_stay_text_in_the_c(kalmanrt, stem, prefix):
    text = CART.replace('"cart"', r'"*/ #error \\\n??/"').replace('"m"', '"/* m */ $x"')
    text = re.sub(r"\bv\b", "X", text).replace("observations.mixed", 'observations."é"').replace("push", "DT")
    Path(f"{stem}.onnx").write_bytes(model_bytes(text))
    kalmanrt("export", f"{stem}.onnx", "--format", "c", "-o", "out")
    subprocess.run([*STRICT, "-Iout", f"out/{prefix}.c", f"out/{prefix}_selftest.c", "-lm", "-o", "test"], check=True)
    assert subprocess.run(["./test"]).returncode == 0
    assert f"{prefix.upper()}_READING_DT 3" in Path(f"out/{prefix}.h").read_text()


def test_a_users_own_file_is_not_overwritten(kalmanrt):
    Path("main.onnx").write_bytes(model_bytes(WALK))
    Path("main.c").write_text("mine")
    assert "not from kalmanrt" in kalmanrt("export", "main.onnx", "--format", "c", "-o", ".", status=1).err
    assert Path("main.c").read_text() == "mine" and not Path("main.h").exists()


@pytest.mark.parametrize("tool", ["make", "cmake"])
def test_the_c_client_builds_and_runs(kalmanrt, tool):
    if not shutil.which(tool):
        pytest.skip(f"needs {tool}")
    text = CART.replace("dt = 0.5", "dt = 0.01")
    shutil.copytree(
        Path(__file__).parents[2] / "clients" / "c", ".", dirs_exist_ok=True, ignore=lambda *_: ["loop", "model"]
    )
    Path("cart.onnx").write_bytes(model_bytes(text))
    kalmanrt("export", "cart.onnx", "--format", "c", "-o", "model")
    for command in {"make": ["make"], "cmake": ["cmake -B built", "cmake --build built"]}[tool]:
        subprocess.run(command.split(), check=True)
    program = {"make": "./loop", "cmake": "built/loop"}[tool]
    printed = subprocess.check_output([program], input="1,,0.5\n1,x,1\n,2,\n", text=True)
    track = made_model(text).track()
    expected = [track.step([1, None, 0.5], 0).mean, track.step([None, 2, None], 0.02).mean]
    np.testing.assert_allclose(np.loadtxt(printed.splitlines(), delimiter=","), expected, rtol=1e-5)


def native(kalmanrt, content):
    Path("model.onnx").write_bytes(content)
    kalmanrt("export", "model.onnx", "--format", "native", "-o", "model.so")
    return Model.load("model.so")


@pytest.mark.parametrize("kind", ["adaptive", "kalmannet2"])
def test_a_native_model_goes_wherever_an_onnx_one_does(kalmanrt, kind):
    model, other = native(kalmanrt, model_bytes(ROBOT, kind)), made_model(ROBOT, kind)
    assert model.description == other.description
    track, batch, twin = model.track(), model.batch(2), other.track()
    with Server(create_app([model]), port=0).in_background() as server, Client(server.stream_url("model")) as client:
        for row, time in zip(*gappy_track(ROBOT), strict=True):
            found = track.step(row, time)
            np.testing.assert_allclose(found.mean, twin.step(row, time).mean, atol=1e-3)
            np.testing.assert_array_equal(batch.step([row + 1, row], time).mean[1], found.mean)
            sent = client.step(dict(zip(model.inputs, row, strict=True)), time)
    assert sent.mean == found.mean.tolist()
    np.testing.assert_allclose(other.track(resume=track.save()).step({}).mean, twin.step({}).mean, atol=1e-3)
    with pytest.raises(ReadingError, match="not finite"):
        track.step({"turn": 3e38}, 1e30)

    write_log(Path("log.csv"), ROBOT, 3, 20)
    command = [sys.executable, "-m", "kalmanrt_cli", "run", "model.so", "log.csv"]
    without_compiler = subprocess.check_output(command, text=True, env=os.environ | {"PATH": ""})
    for name, column in read_columns(kalmanrt("run", "model.onnx", "log.csv").out).items():
        np.testing.assert_allclose(read_columns(without_compiler)[name], column, atol=1e-3)


@pytest.mark.parametrize("kind", ["original-rkn", "kalmannet2"])
def test_tracks_that_step_together_get_what_each_would_alone(kalmanrt, kind):
    model = native(kalmanrt, model_bytes(ROBOT, kind, settled=True))
    assert "first_parts" in c_sources(model_bytes(ROBOT, kind, True), made_model(ROBOT, kind, settled=True)).native
    random = np.random.default_rng(0)
    tracks = np.concatenate([random.permutation(21), random.integers(21, size=100), random.permutation(21)])
    readings = np.column_stack([random.normal(size=(len(tracks), 4)), np.full(len(tracks), 0.2)])
    readings[[3, 130], 4], readings[[4, 12], 0] = -1, np.nan
    states = np.zeros((21, model.description.state_layout.size), np.float32)
    found, alone = model.engine.step_log(readings, tracks, states), np.zeros_like(states)
    assert np.flatnonzero(found.refused).tolist() == [3, 130]
    for row, track in enumerate(tracks):
        expected = model.engine.step_batch(readings[row : row + 1], alone[track : track + 1])
        np.testing.assert_allclose(found.mean[row], expected.mean[0], atol=1e-4)
    np.testing.assert_allclose(states, alone, atol=1e-3, rtol=1e-4)


def test_a_library_that_is_replaced_under_its_name_is_loaded_anew(kalmanrt):
    first, second = (native(kalmanrt, model_bytes(WALK.replace("start = 0.0", f"start = {k}"))) for k in (1, 2))
    assert (first.track().step({})["level"], second.track().step({})["level"]) == (1, 2)


def test_a_library_that_would_crash_is_refused(kalmanrt, monkeypatch):
    native(kalmanrt, model_bytes(WALK))
    content = Path("model.so").read_bytes()
    for damaged in (content[:3000], content[:500] + b"x" + content[501:], Path(sys.executable).read_bytes()):
        Path("bad.so").write_bytes(damaged)
        with pytest.raises(KalmanrtError, match=r"bad\.so is cut off"):
            Model.load("bad.so")
    if native_file._instructions():
        monkeypatch.setattr(native_file, "_instructions", set)
        with pytest.raises(KalmanrtError, match="built for a processor with"):
            Model.load("model.so")
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "needs a C compiler" in kalmanrt("export", "model.onnx", "-o", "other.so", status=1).err


@pytest.mark.parametrize("path", bundled.MODELS, ids=lambda path: path.stem)
def test_the_covariance_is_sound_through_a_million_steps(kalmanrt, path):
    model = native(kalmanrt, path.read_bytes())
    drive = simulate(load_system("vehicle"), 1, 2000, np.random.default_rng(0)).values[0]
    # Each lap jumps back to the first position, which is harder than any real drive.
    lap = np.column_stack([drive, np.full(len(drive), 0.5)])
    state = np.zeros((1, model.description.state_layout.size), np.float32)
    for _ in range(500):
        _, covariances, refused, *_ = model.engine.step_log(lap, np.zeros(len(lap), np.intp), state)
        assert not refused.any()
    assert (covariances == covariances.transpose(0, 2, 1)).all()
    assert np.linalg.eigvalsh(covariances.astype(np.float64)).min() > 0


@pytest.mark.parametrize("order", ["xXv", "Xxv"])
def test_names_that_differ_only_by_case_get_macros_of_their_own_spelling_beside_the_released_ones(order):
    assert macro_words(order) == [[f"NAMED_{order[0]}", "X_2"], [f"NAMED_{order[1]}", "X"], ["V"]]
