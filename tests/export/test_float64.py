"""Large coordinates, on every path."""

import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from filterpy.kalman import KalmanFilter

from kalmanrt import Model, PrecisionWarning, ReadingError
from kalmanrt_compiler.onnx_graph.emitting import to_onnx
from kalmanrt_compiler.tracer import trace
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from tests.export.test_c import DRIVER, SANITIZED
from tests.systems import FILTERS, ROBOT, made_model, model_bytes, read_columns, write_log

DOUBLE = 'precision = "float64"\n'
UTM = """
name = "utm"
dt = 0.1
states.north = { next = "north + dt * speed", start = 5412345.678, start_std = 1.0, noise_std = 0.001 }
states.speed = { next = "speed", start = 1.1, start_std = 1.0, noise_std = 0.01 }
observations.fix = { model = "north", noise_std = 0.02 }
"""


def reference(fixes):
    kalman = KalmanFilter(dim_x=2, dim_z=1)
    kalman.x, kalman.F, kalman.H = np.array([5412345.678, 1.1]), np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]])
    kalman.Q, kalman.R = np.diag([0.001, 0.01]) ** 2, 0.02**2 * np.eye(1)
    means, covariances, *_ = kalman.batch_filter(fixes)
    return means[:, 0], kalman.rts_smoother(means, covariances)[0][:, 0]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_northing_is_within_a_micrometre_of_filterpy_on_every_path(kalmanrt):
    Path("utm.toml").write_text(DOUBLE + UTM)
    fixes = read_columns(write_log(Path("log.csv"), DOUBLE + UTM, 1, 200).read_text())["fix"]
    filtered, smoothed = reference(fixes)
    kalmanrt("export", "utm.toml", "-o", "model.onnx")
    kalmanrt("export", "model.onnx", "-o", "model.so")
    kalmanrt("export", "model.onnx", "--format", "c", "-o", ".")
    found = {}
    for name in ("model.onnx", "model.so"):
        result, model = kalmanrt("run", name, "log.csv"), Model.load(name)
        found[name], track = read_columns(result.out)["north"], model.track()
        found[f"a track of {name}"] = [(track := model.track(resume=track.save())).step([y])["north"] for y in fixes]
        assert not result.err
    with Server(create_app([Model.load("model.onnx")]), port=0).in_background() as server:
        found["service"] = read_columns(kalmanrt("stream", server.stream_url("model"), "log.csv").out)["north"]
    Path("driver.c").write_text(DRIVER.replace("float", "double"))
    subprocess.run([*SANITIZED, "driver.c", "model.c", "-lm", "-o", "driver"], check=True)
    raw = subprocess.check_output(["./driver"], input=np.column_stack([fixes, np.full(200, 0.1)]).tobytes())
    found["C"] = np.frombuffer(raw).reshape(200, -1)[:, 1]
    for path, north in found.items():
        np.testing.assert_allclose(north, filtered, rtol=0, atol=1e-6, err_msg=path)
    found = read_columns(kalmanrt("smooth", "utm.toml", "log.csv").out)["north"]
    np.testing.assert_allclose(found, smoothed, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["adaptive", "kalmannet1"])
def test_training_keeps_the_precision(kalmanrt, name):
    Path("utm.toml").write_text(DOUBLE + UTM)
    log = read_columns(write_log(Path("log.csv"), DOUBLE + UTM, 20, 30).read_text())
    kalmanrt("train", "utm.toml", "log.csv", "--filter", name, "--updates", 20, "-o", "trained")
    kalmanrt("export", "trained", "-o", "model.onnx")
    errors = read_columns(kalmanrt("run", "model.onnx", "log.csv").out)["north"] - log["north"]
    assert np.median(np.abs(errors)) < (0.012 if name == "adaptive" else 0.1)


@pytest.mark.parametrize("kind", FILTERS)
def test_every_filter_exports_in_float64(kalmanrt, kind):
    Path("model.onnx").write_bytes(model_bytes(DOUBLE + ROBOT, kind))
    estimate = Model.load("model.onnx").track().step([1, 2, 3, 0.5])
    assert estimate.mean.dtype == np.float64
    np.testing.assert_allclose(estimate.mean[:2], [1, 2], atol=1)
    if kind in ("adaptive", "original-rkn"):
        kalmanrt("export", "model.onnx", "--format", "c", "-o", ".")


def test_the_functions_that_onnxruntime_lacks_are_exact():
    names, values = ("tan", "atan", "asin", "acos", "asinh"), np.linspace(-0.999, 0.999, 101)[:, None]

    def functions(x, y):
        return [torch.cat([*(getattr(torch, name)(x) for name in names), torch.atan(y), torch.atan2(x, y)], 1)]

    traced = trace(functions, [torch.zeros(1, 1, dtype=torch.float64) for _ in "xy"], [])
    session = onnxruntime.InferenceSession(
        to_onnx(traced, np.zeros(0), dict.fromkeys("xy", False), ["z"]).SerializeToString()
    )
    inputs = {"x": values, "y": 1e4 * values[::-1] ** 5 + 1e-3}
    expected = functions(*map(torch.from_numpy, inputs.values()))[0]
    np.testing.assert_allclose(session.run(None, inputs)[0], expected, rtol=0, atol=1e-13)


def test_float32_warns_of_coarse_values_once_and_not_of_a_wild_one(kalmanrt, recwarn):
    Path("utm.toml").write_text(UTM)
    Path("model.onnx").write_bytes(model_bytes(UTM))
    write_log(Path("log.csv"), UTM, 2, 20)
    train = ["train", "utm.toml", "log.csv", "--updates", 1, "-o", "trained"]
    for command in (["run", "model.onnx", "log.csv"], ["smooth", "utm.toml", "log.csv"], train):
        assert kalmanrt(*command).err.count('precision = "float64"') == 1
    track = made_model(UTM).track()
    for fix in (1.0, 1e9, 2.0, 5e6):
        with suppress(ReadingError):
            track.step([fix])
    assert not recwarn.list
    for fix in (5e6 + 1, 5e6 + 2):
        with suppress(ReadingError):
            track.step([fix])
    made_model(UTM).batch(2).step([[5e6], [5e6]])
    assert [warning.category for warning in recwarn] == [PrecisionWarning] * 2
