"""Training on logs with no truth, with sensors at different rates, in other units, and with wild values."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

from benchmarks.multi_rate import fast_vehicle, write_drives
from benchmarks.scaling import axes
from kalmanrt import Model
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading
from kalmanrt_models.training import fit
from kalmanrt_models.training.loss import forecast_nll
from tests.models.test_training import trained
from tests.systems import CART, WALK, model_bytes, read_columns, system, write_log

GUESS = WALK.replace("noise_std = 0.3", "noise_std = 3.0").replace("noise_std = 1.0", "noise_std = 0.1")


def without_truth(log, states=1):
    log.write_text("".join(line.rsplit(",", states)[0] + "\n" for line in log.read_text().splitlines()))
    return log


def mse_db(kalmanrt, model, log):
    return json.loads(kalmanrt("evaluate", model, "--log", log, "--json").out)[0]["mse_db"]


@pytest.mark.parametrize(
    ("name", "updates", "mixed"), [("ekf", 90, False), ("ekf", 90, True), ("adaptive", 250, False)]
)
def test_without_truth_it_nears_the_filter_that_knows_the_noise(kalmanrt, name, updates, mixed):
    Path("guess.toml").write_text(GUESS)
    Path("best.onnx").write_bytes(model_bytes(WALK))
    logs = [without_truth(write_log(Path("no-truth.csv"), WALK, 400, 20))]
    logs += [write_log(Path("seen.csv"), WALK, 1, 5, seed=1)] * mixed
    kalmanrt("train", "guess.toml", *logs, "--filter", name, "--updates", updates, "-o", "trained")
    kalmanrt("export", "trained", "-o", "trained.onnx")
    test = write_log(Path("test.csv"), WALK, 200, 50, seed=2)
    assert mse_db(kalmanrt, "trained.onnx", test) < mse_db(kalmanrt, "best.onnx", test) + 0.3


def test_a_filter_that_needs_truth_names_one_that_does_not(kalmanrt):
    Path("walk.toml").write_text(WALK)
    log = without_truth(write_log(Path("log.csv"), WALK, 2, 20))
    error = kalmanrt("train", "walk.toml", log, "--filter", "rkn", "-o", "trained", status=1).err
    assert "log.csv has no ground truth, and rkn needs" in error and "--filter adaptive" in error


@pytest.mark.parametrize("present", [[1.0, 1], [0.0, 1]])
def test_the_loss_without_truth_is_the_likelihood_of_the_observations(present):
    mean, covariance, seen = np.array([1.0, 2]), np.array([[2.0, 0.5], [0.5, 1]]), np.array([3.0, 4])
    motion, sensors, known = np.array([[1, 0.5], [0, 1]]), np.array([[1, 0], [0.5, 2]]), np.array(present) > 0
    prior = motion @ covariance @ motion.T + np.diag([0.1, 0.2]) ** 2
    innovations = sensors @ prior @ sensors.T + np.diag([0.7, 1.5]) ** 2
    forecast = scipy.stats.multivariate_normal((sensors @ motion @ mean)[known], innovations[known][:, known])
    tensors = [torch.tensor(np.array(p)[None]).float() for p in (mean, covariance, seen, present, [0], [0.5], [], [])]
    found = forecast_nll(system(CART), Belief(*tensors[:2]), Reading(*tensors[2:])).item()
    units = np.log(np.array([0.7, 1.5]) * np.sqrt(2 * np.pi))[known].sum()
    assert found + units == pytest.approx(-forecast.logpdf(seen[known]), rel=1e-5)


def test_windows_cover_sixty_fixes_however_many_rows_lie_between(tmp_path, monkeypatch):
    seconds, update = [], fit.update

    def watched(descent, optimizer, windows, plan):
        seconds.append(windows.readings.dt.sum(0).median().item())
        update(descent, optimizer, windows, plan)

    monkeypatch.setattr(fit, "update", watched)
    text = fast_vehicle(0.04)
    _, outcome = trained(text, write_drives(tmp_path / "log.csv", text, 2, 120, seed=0), updates=5)
    assert max(seconds) == pytest.approx(60, rel=0.05) and outcome.trained.scores.rmse["speed"] < 3


def test_millimetres_and_metres_give_the_same_accuracy(tmp_path):
    found = []
    for unit in (1.0, 1000.0):
        log = write_log(tmp_path / "log.csv", axes([unit]), 60, 20)
        _, outcome = trained(axes([unit]), log, "adaptive", updates=40)
        found.append([error / unit for error in outcome.trained.scores.rmse.values()])
        assert outcome.trained.loss < outcome.tuned_ekf.loss
    assert found[0] == pytest.approx(found[1], rel=0.01)


def test_fifteen_states_of_very_different_sizes(tmp_path):
    text = axes([0.001, 1000, 1, 0.01, 100])
    _, outcome = trained(text, write_log(tmp_path / "log.csv", text, 40, 15), "adaptive", updates=30)
    assert outcome.trained.loss <= outcome.tuned_ekf.loss < outcome.plain_ekf.loss


def test_an_absurd_value_spoils_neither_training_nor_the_trained_track(kalmanrt):
    Path("cart.toml").write_text(CART)
    lines = write_log(Path("log.csv"), CART, 20, 20).read_text().splitlines()
    cells = lines[30].split(",")
    lines[30] = ",".join([*cells[:2], "1e9", cells[3], "-1e9", *cells[5:]])
    Path("log.csv").write_text("\n".join([*lines, ""]))
    assert "line 31, column push: -1e+09" in kalmanrt("train", "cart.toml", "log.csv", "--updates", 10, "-o", "c").err
    kalmanrt("export", "c", "-o", "cart.onnx")
    errors = read_columns(kalmanrt("run", "cart.onnx", "log.csv").out)["x"] - read_columns("\n".join(lines))["x"]
    assert np.abs(errors).max() < 3
    wild, absent = (Model.load("cart.onnx").track() for _ in range(2))
    for track, value in ((wild, 1e9), (absent, None)):
        track.step([1, 1, 0.5])
        track.step([1, 1, value])
    assert wild.step({}).mean == pytest.approx(absent.step({}).mean)
