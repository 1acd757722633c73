"""`ukf`, `kalman-mle` and `can-mle`."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform

from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.checkpoint import load_checkpoint
from kalmanrt_models.filters.kalman import cholesky
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.catalogue import built_in_text
from kalmanrt_report import evaluate
from tests.models.test_training import trained
from tests.systems import CART, ROBOT, gappy_track, made_model, model_bytes, model_of, read_columns, system, write_log

PENDULUM = """
name = "pendulum"
dt = 0.2
states.a = { next = "a + dt * b", start = 1.0, start_std = 0.5, noise_std = 0.02 }
states.b = { next = "0.9 * b - 3 * dt * sin(a)", start = 0.0, start_std = 0.5, noise_std = 0.1 }
observations.across = { model = "sin(a)", noise_std = 0.1 }
observations.energy = { model = "b**2 - cos(a)", noise_std = 0.2 }
"""


@pytest.mark.parametrize("settings", [{}, {"alpha": 0.1, "beta": 3}, {"alpha": 0.7, "kappa": 1}])
def test_the_ukf_is_the_textbook_one_on_filterpys_sigma_points(settings):
    track = model_of(export_onnx(build_filter("ukf", system('precision = "float64"' + PENDULUM), settings))).track()
    points = MerweScaledSigmaPoints(2, **{"alpha": 1, "beta": 2, "kappa": 0} | settings)
    mean, covariance = np.array([1.0, 0]), 0.25 * np.eye(2)
    for row in gappy_track(PENDULUM)[0]:
        a, b = points.sigma_points(mean, covariance).T
        moved = np.column_stack([a + 0.2 * b, 0.9 * b - 0.6 * np.sin(a)])
        mean, covariance = unscented_transform(moved, points.Wm, points.Wc, np.diag([0.02, 0.1]) ** 2)
        a, b = points.sigma_points(mean, covariance).T
        joint = np.column_stack([a, b, np.sin(a), b**2 - np.cos(a)])
        centre, spread = unscented_transform(joint, points.Wm, points.Wc, np.diag([0, 0, 0.1, 0.2]) ** 2)
        seen = 2 + np.flatnonzero(~np.isnan(row))
        gain = spread[:2, seen] @ np.linalg.inv(spread[np.ix_(seen, seen)])
        mean, covariance = mean + gain @ (row[seen - 2] - centre[seen]), covariance - gain @ spread[seen, :2]
        estimate = track.step(row)
        np.testing.assert_allclose(estimate.mean, mean, atol=1e-9)
        np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-9)


@pytest.mark.parametrize("kind", ["ukf", "kalman-mle"])
def test_on_a_linear_system_it_is_the_kalman_filter(kind):
    ours, kalman = made_model(CART, kind).track(), made_model(CART).track()
    for row, time in zip(*gappy_track(CART), strict=True):
        found, expected = ours.step(row, time), kalman.step(row, time)
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-3)
        np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-3)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_the_cholesky_factor_of_a_singular_or_badly_scaled_matrix(rank):
    root = torch.randn(50, 4, rank, generator=torch.Generator().manual_seed(0)) * torch.logspace(-3, 3, 4)[:, None]
    lower, scale = cholesky(root @ root.mT), torch.outer(*[torch.logspace(-3, 3, 4)] * 2)
    assert torch.equal(lower, lower.tril())
    torch.testing.assert_close(lower @ lower.mT / scale, root @ root.mT / scale, atol=1e-4, rtol=1e-4)


def test_the_ukf_tunes_its_noises(tmp_path):
    """The start stays short of the fold of sin(a). Beyond it tracks get lost, and the true noises are not the best."""
    true = PENDULUM.replace("start = 1.0, start_std = 0.5", "start = 1.0, start_std = 0.2")
    guess = true.replace('"sin(a)", noise_std = 0.1', '"sin(a)", noise_std = 1.0')
    tuned, _ = trained(guess, write_log(tmp_path / "log.csv", true, 150, 15), "ukf", updates=80)
    models = [model_of(export_onnx(own)) for own in (tuned, *(build_filter("ukf", system(t)) for t in (true, guess)))]
    ours, best, plain = evaluate(models, write_log(tmp_path / "fresh.csv", true, 2000, 15, 1), plots=False).scores
    assert ours["mse_db"] < best["mse_db"] + 0.1 < plain["mse_db"]


def test_kalman_mle_is_the_sample_covariance_of_the_residuals(kalmanrt):
    text = built_in_text("bilateration")
    log = read_columns(write_log(Path("log.csv"), text, 50, 30).read_text())
    write_log(Path("other.csv"), text, 3, 30, seed=1)
    Path("guess.toml").write_text(text.replace("r = 1.0", "r = 9.0"))
    kalmanrt("train", "guess.toml", "log.csv", "--validate", "other.csv", "--filter", "kalman-mle", "-o", "trained")
    states = np.column_stack([log[name] for name in ("x", "vx", "y", "vy")]).reshape(50, 30, 4)
    moves = (states[:, 1:] - states[:, :-1] @ np.kron(np.eye(2), [[1, 0.5], [0, 1]]).T).reshape(-1, 4)
    errors = np.array([log[f"range{k}"] - np.hypot(log["x"] - at, log["y"]) for k, at in ((1, 0), (2, 150))])
    filter_ = load_checkpoint(Path("trained")).filter
    np.testing.assert_allclose(filter_.motion_covariance, moves.T @ moves / len(moves), atol=1e-5)
    np.testing.assert_allclose(filter_.sensor_covariance, errors @ errors.T / errors.shape[1], atol=1e-4)
    noise = json.loads(kalmanrt("inspect", "trained", "--json").out)["observation_noise"]
    assert noise["range1"] == pytest.approx(1, rel=0.05)


def test_kalman_mle_fits_a_constant_and_needs_every_state(kalmanrt):
    log = write_log(Path("log.csv"), ROBOT, 30, 30)
    filter_, _ = trained(ROBOT.replace("value = 2.0", "value = 1.2"), log, "kalman-mle", updates=300)
    assert filter_.system.constants().item() == pytest.approx(2.0, rel=0.02)
    Path("robot.toml").write_text(ROBOT)
    log.write_text(log.read_text().replace("heading", "other"))
    error = kalmanrt("train", "robot.toml", log, "--filter", "kalman-mle", "-o", "trained", status=1).err
    assert "needs ground truth for every state" in error


@pytest.mark.parametrize(("keys", "known"), [("next", "false"), ("model", "true"), ("next|model", "false")])
def test_can_mle_learns_what_the_system_file_leaves_out(kalmanrt, keys, known):
    Path("part.toml").write_text(re.sub(rf'({keys}) = "[^"]*", ', "", PENDULUM))
    Path("best.onnx").write_bytes(model_bytes(PENDULUM, "ukf"))
    logs = [write_log(Path(f"{seed}.csv"), PENDULUM, 200, 20, seed) for seed in (0, 1)]
    for command in (["train", "part.toml", logs[0]], ["export", "part.toml"], ["simulate", "part.toml"]):
        assert "Only --filter can-mle" in kalmanrt(*command, "-o", "refused", status=1).err
    settings = ["--set", "hidden=16", "--set", f"known_noise={known}", "--updates", 800]
    kalmanrt("train", "part.toml", logs[0], "--filter", "can-mle", *settings, "-o", "trained")
    kalmanrt("export", "trained", "-o", "model.onnx")
    ours, best = json.loads(kalmanrt("evaluate", "model.onnx", "best.onnx", "--log", logs[1], "--json").out)
    assert ours["mse_db"] < best["mse_db"] + 0.3 and ours["nees"] == pytest.approx(best["nees"], rel=0.15)
    if keys == "next|model":
        kalmanrt("export", "model.onnx", "--format", "c", "-o", "c")
