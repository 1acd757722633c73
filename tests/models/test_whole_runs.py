"""Training is judged on whole runs from their start, and through the outages that matter."""

from pathlib import Path

import numpy as np
import pytest
import torch

import kalmanrt_models
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import engine_named
from kalmanrt_models.rows import Spans
from kalmanrt_models.training import fit
from kalmanrt_models.training.augmentation import outage_seconds, regular_gaps
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.settings import Plan, TrainingSettings
from tests.models.test_training import rows_of, trained
from tests.systems import CART, SPINNER, WALK, model_of, read_columns, system, write_log

# A slow bias, for which the logs will have no truth.
BIASED = """
name = "biased"
dt = 0.1
controls = ["speed"]
states.x = { next = "x + dt * (speed - bias)", noise_std = 0.01 }
states.bias = { next = "bias", start_std = 0.5, noise_std = 1e-4 }
observations.place = { model = "x", noise_std = 1.0 }
"""


def biased_log(path):
    lines = write_log(path, BIASED, 3, 2000).read_text().splitlines()
    path.write_text("".join(line.rsplit(",", 1)[0] + "\n" for line in lines))
    return path


def test_the_closing_scores_are_those_of_the_exported_model_run_from_the_start(tmp_path):
    log = biased_log(tmp_path / "log.csv")
    filter_, outcome = trained(BIASED.replace("noise_std = 0.01", "noise_std = 0.3"), log, updates=20)
    batch, columns = model_of(export_onnx(filter_)).batch(3), read_columns(log.read_text())
    place, speed, truth = (columns[name].reshape(3, -1).T for name in ("place", "speed", "x"))
    errors = np.array([batch.step(np.column_stack(row))["x"] for row in zip(place, speed, strict=True)]) - truth
    assert outcome.trained.scores.rmse["x"] == pytest.approx(np.sqrt((errors**2).mean()), rel=0.05)
    assert outcome.trained.scores.rmse["x"] < 0.6 * outcome.plain_ekf.scores.rmse["x"]


def test_weights_that_suit_the_held_out_rows_but_harm_the_run_are_dropped(tmp_path, monkeypatch):
    """The sensor is far better on the held-out end than before it, and the update trusts it everywhere."""
    random, log = np.random.default_rng(0), tmp_path / "log.csv"
    level = random.normal(0, 0.3, 1000).cumsum()
    gauge = level + random.normal(0, np.where(np.arange(1000) < 850, 1, 0.01))
    np.savetxt(log, np.column_stack([gauge, level]), delimiter=",", header="gauge,level", comments="")

    def trusting(descent, *_):
        with torch.no_grad():
            descent.filter.system.noises.log_observation_scale.fill_(-3)

    monkeypatch.setattr(fit, "update", trusting)
    settings = TrainingSettings(bootstrap_share=0)
    assert trained(WALK, log, updates=2, settings=settings)[0].system.noises.observation_std().item() == 1


def test_a_window_goes_on_from_the_belief_that_a_whole_run_has_there(tmp_path):
    ekf, engine = build_filter("ekf", system(BIASED)), engine_named()
    rows = rows_of(ekf.system, write_log(tmp_path / "log.csv", BIASED, 1, 60))
    sampler, spans = Sampler(rows, ekf, np.zeros(1), Plan()), Spans(np.array([0, 40]), np.array([60, 60]))
    with torch.no_grad():
        means = sampler.batch(spans, spans.starts, np.random.default_rng(0)).by_row(ekf, engine)[1]
    assert means[19, 1].numpy() == pytest.approx(means[59, 0].numpy(), abs=1e-4)


def test_a_run_that_is_cut_short_says_so_and_gives_no_verdict(kalmanrt):
    Path("walk.toml").write_text(WALK)
    log = write_log(Path("log.csv"), WALK, 3, 400)
    said = kalmanrt("train", "walk.toml", log, "--minutes", 0.001, "-o", "c")
    assert "cut short" in said.out and "adds nothing" not in said.out and "no better" not in said.err


def test_a_log_with_no_observations_is_refused(kalmanrt):
    Path("walk.toml").write_text(WALK)
    Path("log.csv").write_text("gauge,level\n" + ",1\n" * 50)
    assert "log.csv has no observations" in kalmanrt("train", "walk.toml", "log.csv", "-o", "c", status=1).err


@pytest.mark.parametrize("name", ["adaptive", "rkn"])
def test_a_network_that_adds_nothing_is_said_to_and_is_left_out(kalmanrt, name):
    """The logs are linear and Gaussian, so nothing beats the Kalman filter."""
    Path("walk.toml").write_text(WALK)
    log = write_log(Path("log.csv"), WALK, 3, 400)
    said = kalmanrt("train", "walk.toml", log, "--filter", name, "--updates", 40, "-o", "c").out
    assert "out of fold in 3 folds" in said and "The network adds nothing" in said
    kalmanrt("export", "c", "-o", "lean.onnx")
    assert Path("lean.onnx").stat().st_size < len(export_onnx(build_filter(name, system(WALK)))) / 2
    estimates, truth = read_columns(kalmanrt("run", "lean.onnx", log).out), read_columns(log.read_text())
    assert np.std(estimates["level"] - truth["level"]) == pytest.approx(0.508, rel=0.15)  # by Riccati's equation


def shaken(seed, tracks, size):
    """A sensor that is near exact, but for one burst of vibration in each track."""
    random, row = np.random.default_rng(seed), np.arange(1000)
    level = 0.002 * random.normal(size=(tracks, 1000)).cumsum(1)
    errors = 0.01 * random.normal(size=level.shape) + size * np.sin(row) * (abs(row - 600) < 100)
    return {"track": np.repeat(np.arange(tracks), 1000), "level": level.ravel(), "gauge": (level + errors).ravel()}


@pytest.mark.parametrize(("trained_on", "noise"), [(3.0, 0.1), (0.0, 3.0)])
def test_a_learned_filter_does_not_take_a_shaken_sensor_for_a_jump(tmp_path, monkeypatch, trained_on, noise):
    """Either the logs show such bursts, or the sensor's noise allows for them."""
    monkeypatch.setattr(fit, "update", lambda *_: ())
    (path := tmp_path / "system.toml").write_text(
        'name = "shaken"\ndt = 1\nstates.level = { next = "level", start_std = 0.01, noise_std = 0.002 }\n'
        f'observations.gauge = {{ model = "level", noise_std = {noise} }}'
    )
    result = kalmanrt_models.train(path, shaken(0, 3, trained_on), updates=2, warn=print)
    fresh = shaken(1, 2, 3.0)
    ours, plain = (
        np.std(model_of(export_onnx(own)).run(fresh)["level"] - fresh["level"])
        for own in (result.filter, build_filter("ekf", system(path.read_text())))
    )
    assert ours < 1.05 * plain


def test_a_covariance_that_no_noise_can_make_honest_is_calibrated(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "update", lambda *_: ())
    sure = WALK.replace("noise_std = 0.3", "noise_std = 0.1").replace("noise_std = 1.0", "noise_std = 0.333")
    filter_, _ = trained(sure, write_log(tmp_path / "log.csv", WALK, 3, 1000), updates=1)
    assert filter_.system.noises.calibration.item() == pytest.approx(3, rel=0.1)
    track, fresh = model_of(export_onnx(filter_)).track(), write_log(tmp_path / "new.csv", WALK, 1, 3000, seed=1)
    columns = read_columns(fresh.read_text())
    estimates = [track.step([gauge]) for gauge in columns["gauge"]]
    inside = [abs(e["level"] - x) < 1.96 * e.std[0] for e, x in zip(estimates, columns["level"], strict=True)]
    assert 0.92 < np.mean(inside) < 0.98


def test_outages_come_from_the_file_and_the_option_and_last_as_long_as_asked(tmp_path):
    text = SPINNER + "training.outages = { camera = 3, dip = 9 }"
    rows = rows_of(system(text), write_log(tmp_path / "log.csv", text, 1, 5))
    seconds = outage_seconds(rows, {"dip": 0}, TrainingSettings())
    gaps = regular_gaps(np.arange(600)[:, None] * 0.1 - 2.95 - np.arange(5), seconds)
    assert seconds.tolist() == [3, 3, 3, 3, 0] and not gaps[:29].any() and not gaps[:, :, 4].any()
    assert set(np.diff(np.flatnonzero(np.diff(gaps[:, 2, 0])))) == {30}


def test_training_scores_through_the_outages_and_names_a_bad_one(kalmanrt):
    Path("cart.toml").write_text(CART)
    command = [
        "train",
        "cart.toml",
        write_log(Path("log.csv"), CART, 20, 100),
        "--filter",
        "ekf",
        "--updates",
        1,
        "-o",
        "c",
    ]
    tables = [kalmanrt(*command, *more).out for more in ([], ["--outage", "place=10", "--outage", "mixed=10"])]
    whole, gappy = (float(table.splitlines()[2].split()[3]) for table in tables)
    assert gappy > 3 * whole
    assert "Did you mean 'place'" in kalmanrt(*command, "--outage", "plaec=10", status=1).err
    assert "0 or more" in kalmanrt(*command, "--outage", "place=nan", status=1).err
