"""Steps that a motion cannot take, and noises that are not above 0."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import kalmanrt_models
from kalmanrt import KalmanrtError, StepWarning
from kalmanrt_models.systems.catalogue import BUILT_IN
from kalmanrt_models.systems.system import load_system
from tests.systems import WALK, made_model, model_bytes, read_columns, system

CELL = """
name = "cell"
dt = 1.0
controls = ["current"]
states.drop = { rate = "(0.03 * current - drop) / 0.3", start_std = 0.01, noise_std = 1e-4 }
observations.voltage = { model = "3.9 - drop", noise_std = 0.005 }
"""
DISCRETE = """
name = "discrete"
dt = 1.0
states.x = { next = "x + v", start_std = 5, noise_std = 0.01 }
states.v = { next = "v", start_std = 5, noise_std = 0.01 }
observations.a = { model = "x", noise_std = 0.1 }
"""
REPORTING = """
name = "reporting"
dt = 1.0
controls = ["accuracy"]
states.x = { rate = "v", start = "fix", start_std = 3, noise_std = 0.01 }
states.v = { rate = 0, start_std = 10, noise_std = 0.3 }
observations.fix = { model = "x", noise_std = "accuracy" }
"""


def test_a_usual_step_of_several_time_constants_is_cut_into_parts():
    track = made_model(CELL).track(start={"drop": 0.06})
    estimates = [track.step({"current": 0}) for _ in range(10)]
    assert estimates[0]["drop"] == pytest.approx(0.06 * np.exp(-1 / 0.3), rel=0.05)
    assert abs(estimates[-1]["drop"]) < 1e-9 and estimates[-1].std[0] == pytest.approx(1e-4, rel=0.01)


def test_a_time_constant_that_no_count_of_parts_can_follow_is_refused():
    with pytest.raises(KalmanrtError, match=r"motion.substeps: .* time constant of about 0\.00[12].*exp\(-dt / tau\)"):
        system(CELL.replace("0.3", "0.002"))


@pytest.mark.parametrize("motion", ['rate = "-drop / 3"', 'next = "drop - dt * drop / 3"'])
def test_a_step_beyond_the_motions_stability_is_named_with_its_cure(kalmanrt, motion):
    text = CELL.replace('rate = "(0.03 * current - drop) / 0.3"', motion)
    track = made_model(text).track()
    with warnings.catch_warnings(action="error"):
        assert track.step({}, 0).healthy and track.step({}, 4).healthy
    with pytest.warns(StepWarning, match="a step is 12 s. The motion is unstable.*substeps"):
        assert not track.step({}, 16).healthy
    Path("cell.onnx").write_bytes(model_bytes(text))
    kalmanrt("export", "cell.onnx", "--format", "c", "-o", ".")
    assert "The motion is unstable over a step" in Path("cell.h").read_text()
    assert system(f"{text}motion.substeps = 4").longest_stable_step > 20


def test_an_exact_motion_has_no_limit():
    exact = CELL.replace('rate = "(0.03 * current - drop) / 0.3"', 'next = "drop * exp(-dt / 0.3)"')
    assert system(exact).longest_stable_step == np.inf


def test_no_built_in_system_is_given_more_substeps():
    for name in BUILT_IN:
        assert (own := load_system(name)).motion.substeps == own.equations.file.motion.substeps


@pytest.mark.parametrize("last", [3, 6])
def test_a_motion_that_ignores_dt_is_named_at_uneven_times(kalmanrt, last):
    Path("log.csv").write_text(f"time,a\n1,2\n2.1,4\n3,6\n{last},6\n")
    Path("even.csv").write_text("time,a\n1,2\n2.1,4\n3,6\n")
    Path("model.onnx").write_bytes(model_bytes(DISCRETE))
    assert f"a step is {last - 3} s. The motion of x ignores dt" in kalmanrt("run", "model.onnx", "log.csv").err
    assert not kalmanrt("run", "model.onnx", "even.csv").err
    assert not made_model(WALK).description.untimed


@pytest.mark.parametrize("accuracy", [-1, 0])
def test_a_reading_whose_reported_noise_is_not_above_0_is_absent_and_told(kalmanrt, accuracy):
    rows = [(8.8, accuracy), *((5 * k, 4) for k in range(1, 10)), (8.8, accuracy), (8.8, "")]
    Path("log.csv").write_text("fix,accuracy\n" + "".join(f"{fix},{own}\n" for fix, own in rows))
    Path("absent.csv").write_text("fix,accuracy\n" + "".join(f"{fix if own == 4 else ''},4\n" for fix, own in rows))
    Path("model.onnx").write_bytes(model_bytes(REPORTING))
    found, expected = (kalmanrt("run", "model.onnx", name, "--diagnostics") for name in ("log.csv", "absent.csv"))
    np.testing.assert_allclose(*([*read_columns(own.out).values()] for own in (found, expected)), rtol=1e-4, atol=1e-4)
    assert "3 of 12 readings of fix were left out, as their noise_std is not above 0" in found.err
    Path("system.toml").write_text(REPORTING)
    smoothed = [kalmanrt_models.smooth("system.toml", name, engine="torch")["x"] for name in ("log.csv", "absent.csv")]
    np.testing.assert_allclose(*smoothed, rtol=1e-5)
