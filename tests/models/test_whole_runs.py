"""Training is judged on whole runs from their start, and through the outages that matter."""

from pathlib import Path

import numpy as np
import pytest
import torch

from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.training.descent import Descent
from kalmanrt_models.training.outages import outage_seconds, regular_gaps
from tests.models.test_training import trained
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
    assert outcome.trained.scores.rmse["x"] == pytest.approx(np.sqrt((errors[1700:] ** 2).mean()), rel=1e-2)
    assert outcome.trained.scores.rmse["x"] < 0.6 * outcome.plain_ekf.scores.rmse["x"]


def test_weights_that_suit_the_held_out_rows_but_harm_the_run_are_dropped(tmp_path, monkeypatch):
    """The sensor is far better on the held-out end than before it, and the update trusts it everywhere."""
    random, log = np.random.default_rng(0), tmp_path / "log.csv"
    level = random.normal(0, 0.3, 1000).cumsum()
    gauge = level + random.normal(0, np.where(np.arange(1000) < 850, 1, 0.01))
    np.savetxt(log, np.column_stack([gauge, level]), delimiter=",", header="gauge,level", comments="")

    def trusting(self, windows, progress):
        with torch.no_grad():
            self._filter.system.log_observation_scale.fill_(-3)

    monkeypatch.setattr(Descent, "update", trusting)
    monkeypatch.setattr("kalmanrt_models.training.transplant._PLENTIFUL", 2)
    monkeypatch.setattr("kalmanrt_models.training.transplant._SCARCE", 1)
    assert trained(WALK, log, updates=2)[0].system.observation_std().item() == 1


def test_outages_come_from_the_file_and_the_option_and_last_as_long_as_asked():
    seconds = outage_seconds(system(SPINNER + "training.outages = { camera = 3, dip = 9 }"), {"dip": 0})
    gaps = regular_gaps(np.full((600, 5), 0.1), seconds, np.random.default_rng(0))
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
