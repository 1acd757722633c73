"""A model with a rotation and an output: in files, scores, C and the native library."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kalmanrt import Model
from tests.export.test_c import SANITIZED
from tests.systems import (
    CART,
    SHARED,
    SPINNER,
    made_model,
    model_bytes,
    model_of,
    needs_shared,
    read_columns,
    write_log,
)

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
DRIVER = """
#include <math.h>
#include <stdio.h>
#include "model.h"
int main(void) {
    model_state state = {0};
    float reading[] = {0.99f, 0, 0, 0.1f, 0.3f, 0.1f, 0.2f, 0.3f, NAN};
    float out[MODEL_NUM_STATES + MODEL_NUM_ERRORS * MODEL_NUM_ERRORS + MODEL_NUM_OUTPUTS];
    int faults = model_reset(&state, MODEL_ESTIMATE_LEVEL, 1.0f, 3.0f);
    for (int k = 0; k < 2; k++) {
        faults += model_step(&state, reading, out, out + MODEL_NUM_STATES);
        model_outputs(&state, out + MODEL_NUM_STATES + MODEL_NUM_ERRORS * MODEL_NUM_ERRORS);
        fwrite(out, sizeof out, 1, stdout);
        faults += model_reset(&state, MODEL_ESTIMATE_LEVEL, 2.0f, 0.5f);
        faults += model_reset(&state, MODEL_ESTIMATE_Q_Z, out[MODEL_ESTIMATE_Q_Z], 0.7f);
        faults += model_reset(&state, 5, 2.0f, 0.5f) != MODEL_BAD_READING;
        faults += model_reset(&state, 0, 9.0f, -1.0f) != MODEL_BAD_READING;
    }
    reading[4] = 1e9f;
    return faults + (model_step(&state, reading, out, NULL) != MODEL_WILD_READING);
}
"""


def turns(columns, name="q"):
    return Rotation.from_quat(np.column_stack([columns[f"{name}_{part}"] for part in "wxyz"]), scalar_first=True)


def test_only_a_model_that_needs_it_has_format_2():
    plain, turning = (made_model(text).description.to_dict() for text in (CART, SPINNER))
    assert (plain["format"], turning["format"]) == (1, 2) and "errors" not in plain
    assert [error["name"] for error in turning["errors"]] == ["level", "q_x", "q_y", "q_z"]


def test_the_estimates_file_and_the_scores_go_by_the_error(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(SPINNER))
    truth = read_columns(write_log(Path("log.csv"), SPINNER, 20, 50).read_text())
    found = read_columns(kalmanrt("run", "model.onnx", "log.csv", "--covariance").out)
    assert {"yaw", "q_x_std", "cov_q_x_q_y"} <= found.keys() and not any("q_w_" in name for name in found)
    (scores,) = json.loads(kalmanrt("evaluate", "model.onnx", "--log", "log.csv", "--json", "--innovations").out)
    angles = (turns(found).inv() * turns(truth)).magnitude()
    assert scores["rmse"]["q"] == pytest.approx(np.sqrt((angles**2).mean()), rel=1e-3)
    assert [scores["nees"], scores["innovations"]["camera_y"]["nis"]] == pytest.approx([1, 1], abs=0.2)


@needs_compiler
def test_the_c_resets_and_gives_outputs_as_python_does(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(SPINNER))
    assert "self-test passes" in kalmanrt("export", "model.onnx", "--format", "c", "-o", ".").err
    Path("driver.c").write_text(DRIVER)
    subprocess.run([*SANITIZED, "driver.c", "model.c", "-lm", "-o", "driver"], check=True)
    track = made_model(SPINNER).track(start={"level": 1}, start_std={"level": 3})
    for found in np.frombuffer(subprocess.check_output(["./driver"]), np.float32).reshape(2, -1):
        estimate = track.step([0.99, 0, 0, 0.1, 0.3, 0.1, 0.2, 0.3])
        np.testing.assert_allclose(found, [*estimate.mean, *estimate.covariance.flat, estimate["yaw"]], atol=1e-5)
        track.reset({"level": 2}, {"level": 0.5, "q_z": 0.7})


@needs_compiler
def test_a_million_float32_steps_through_the_poles(kalmanrt):
    Path("model.onnx").write_bytes(model_bytes(SPINNER))
    kalmanrt("export", "model.onnx", "-o", "model.so")
    model, pitches = Model.load("model.so"), np.arange(1, 10_001) * np.pi / 20
    lap = np.tile([0, 0, 0, 0, np.nan, 0, np.pi / 2, 0, 0.1], (len(pitches), 1))
    lap[:, 0], lap[:, 2] = np.cos(pitches / 2), np.sin(pitches / 2)
    state = np.zeros((1, model.description.state_layout.size), np.float32)
    for _ in range(100):
        found = model.engine.step_log(lap, np.zeros(len(lap), np.intp), state)
        assert not found.refused.any() and np.isfinite(found.outputs).all()
        assert np.abs(np.linalg.norm(found.mean[:, 1:], axis=1) - 1).max() < 1e-6
    assert np.abs((found.mean[:, 1:] * lap[:, :4]).sum(1)).min() > 1 - 1e-6
    assert np.linalg.eigvalsh(found.covariance.astype(np.float64)).min() > 0
    row = [1, 0, 0, 0.1, 0.3, 0.1, 0.2, 0.3]
    assert model.track().step(row).outputs == pytest.approx(made_model(SPINNER).track().step(row).outputs, abs=1e-5)


@needs_shared
def test_a_log_whose_quaternion_changes_its_sign(kalmanrt):
    case = SHARED.parent / "cases/logs/quaternion-sign"
    Path("model.onnx").write_bytes(
        model_bytes("""
        name = "attitude"
        dt = 0.1
        states.q = { rotation = true, rate = 0, start = "m", start_std = 0.04, noise_std = 0.01 }
        observations.m = { rotation = true, model = "q", noise_std = 0.04 }
        """)
    )
    result = kalmanrt("run", "model.onnx", case / "log.csv", *(f"--column=m_{part}=m{part}" for part in "wxyz"))
    expected = {f"q_{name[1:]}": column for name, column in read_columns((case / "expected.csv").read_text()).items()}
    assert not result.err and (turns(read_columns(result.out)).inv() * turns(expected)).magnitude().max() < 2e-3


def test_a_graph_whose_sums_are_gathered_is_smaller_and_computes_the_same(monkeypatch):
    gathered, row = model_bytes(SPINNER, "adaptive"), [1, 0, 0, 0.1, 0.3, 0.1, 0.2, 0.3]
    monkeypatch.setattr("kalmanrt_export.model_file._SMALL", np.inf)
    routed = model_bytes.__wrapped__(SPINNER, "adaptive")
    found, expected = (model_of(content).track().step(row) for content in (gathered, routed))
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-6)
    assert len(gathered) < len(routed)
