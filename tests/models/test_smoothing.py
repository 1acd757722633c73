from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from kalmanrt_models.checkpoint import Checkpoint
from tests.systems import CART, ROBOT, made_filter, model_bytes, read_columns, write_log


def test_the_rts_smoother_agrees_with_filterpy_over_gaps_and_uneven_steps(kalmanrt):
    random = np.random.default_rng(0)
    steps, seen = np.r_[0.5, random.uniform(0.1, 0.75, 39)], random.normal(size=40)
    seen[[3, 10, 11, 12, 39]] = np.nan
    Path("cart.toml").write_text(CART)
    rows = np.column_stack([steps.cumsum(), seen, np.full((40, 2), np.nan)])
    np.savetxt("log.csv", rows, delimiter=",", header="time,place,mixed,push", comments="")
    found = read_columns(kalmanrt("smooth", "cart.toml", "log.csv", "--covariance").out)

    reference = KalmanFilter(2, 1)
    reference.x, reference.P = np.array([1, -0.5]), np.diag([4.0, 1.0])
    reference.H, reference.R = np.array([[1.0, 0]]), np.array([[0.49]])
    models = {"Fs": [np.array([[1, dt], [0, 1]]) for dt in steps], "Qs": [np.diag([0.02, 0.08]) * dt for dt in steps]}
    forward = reference.batch_filter([None if np.isnan(value) else value for value in seen], **models)
    means, covariances, *_ = reference.rts_smoother(*forward[:2], **models)
    np.testing.assert_allclose(np.column_stack([found["x"], found["v"]]), means, atol=1e-4)
    np.testing.assert_allclose(found["v_std"], covariances[:, 1, 1] ** 0.5, rtol=1e-3)
    np.testing.assert_allclose(found["cov_x_v"], covariances[:, 0, 1], atol=1e-4)


@pytest.mark.parametrize("kind", ["ekf", "adaptive"])
def test_smoothing_beats_filtering_with_controls_and_an_angle_at_pi(kalmanrt, kind):
    Path("checkpoint").write_bytes(Checkpoint(made_filter(ROBOT, kind)).to_bytes())
    Path("robot.onnx").write_bytes(model_bytes(ROBOT, kind))
    truth = read_columns(write_log(Path("log.csv"), ROBOT, 40, 60).read_text())
    smoothed = read_columns(kalmanrt("smooth", "checkpoint", "log.csv").out)
    filtered = read_columns(kalmanrt("run", "robot.onnx", "log.csv").out)
    for name in ("north", "heading"):
        after, before = (np.angle(np.exp(1j * (found[name] - truth[name]))) for found in (smoothed, filtered))
        assert after.std() < 0.85 * before.std()
        assert (after / smoothed[f"{name}_std"]).std() == pytest.approx(1, abs=0.25)
        np.testing.assert_allclose(smoothed[name][59::60], filtered[name][59::60], atol=1e-3)


@pytest.mark.parametrize("kind", ["adaptive", "rtsnet"])
def test_tracks_of_uneven_length_are_smoothed_as_each_would_be_alone(kalmanrt, kind):
    Path("checkpoint").write_bytes(Checkpoint(made_filter(ROBOT, kind)).to_bytes())
    header, *rows = write_log(Path("log.csv"), ROBOT, 3, 12).read_text().splitlines()
    tracks = [["0,0.1" + "," * 7, *rows[:7]], rows[12:24], rows[24:25]]

    def smooth(chosen):
        Path("log.csv").write_text("\n".join([header, *chosen]))
        return read_columns(kalmanrt("smooth", "checkpoint", "log.csv").out)["north"]

    alone = np.concatenate([smooth(track) for track in tracks])
    assert np.isnan(alone).tolist() == [True] + [False] * 20
    np.testing.assert_allclose(smooth([row for track in tracks for row in track]), alone, atol=1e-4)


def test_what_cannot_be_smoothed_is_named(kalmanrt):
    Path("cart.toml").write_text(CART)
    Path("log.csv").write_text("time,place,mixed,push\n1,1,1,1\n1e30,1,1,1\n1e30,1,1,1\n")
    assert "line 3: the result is not finite" in kalmanrt("smooth", "cart.toml", "log.csv", status=1).err
    Path("checkpoint").write_bytes(Checkpoint(made_filter(CART, "rkn")).to_bytes())
    assert "rkn has no smoother" in kalmanrt("smooth", "checkpoint", "log.csv", status=1).err
