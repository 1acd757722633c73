"""Training the KalmanNets, and `train --from`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from kalmanrt_models.checkpoint import Checkpoint, load_checkpoint
from tests import research_networks as research
from tests.systems import CART, made_filter, read_columns, write_log


@pytest.fixture
def train(kalmanrt):
    Path("system.toml").write_text(CART)
    write_log(Path("log.csv"), CART, 300, 15)
    write_log(Path("fresh.csv"), CART, 300, 15, seed=1)

    def run(name, *options, updates=30):
        kalmanrt("train", "system.toml", "log.csv", "--updates", updates, *options, "-o", name)
        kalmanrt("export", name, "-o", f"{name}.onnx")
        return json.loads(kalmanrt("evaluate", f"{name}.onnx", "--log", "fresh.csv", "--json").out)[0]

    return run


@pytest.mark.parametrize(
    "options",
    ["kalmannet1 --set features=F1,F3,F4 --set layers=2 --set hidden=12", "kalmannet2 --set features=F2,F4", "rtsnet"],
)
def test_a_kalmannet_trains_to_near_the_kalman_filter(kalmanrt, train, options):
    best, ours = train("best", "--filter", "ekf", updates=1), train("ours", "--filter", *options.split(), updates=100)
    assert ours["mse_db"] < best["mse_db"] + 1.5 and ours["nees"] is ours["coverage"] is None
    if options == "rtsnet":
        truth, smoothed = (
            read_columns(Path("fresh.csv").read_text()),
            read_columns(kalmanrt("smooth", "ours", "fresh.csv").out),
        )
        assert (smoothed["x"] - truth["x"]).std() < 0.9 * ours["rmse"]["x"]


def test_a_covariance_is_added_and_the_means_stay(kalmanrt, train):
    train("gain", "--filter", "kalmannet2")
    assert 0.85 < train("both", "--filter", "rkn", "--from", "gain", updates=80)["nees"] < 1.15
    train("again", "--from", "both", updates=3)
    before, *afters = (read_columns(kalmanrt("run", f"{n}.onnx", "fresh.csv").out) for n in ("gain", "both", "again"))
    for after in afters:
        np.testing.assert_allclose([after["x"], after["v"]], [before["x"], before["v"]], atol=1e-4)
        assert "x_std" in after and "x_std" not in before


def test_an_imported_network_goes_on_learning(kalmanrt, train):
    torch.manual_seed(0)
    research.save_as(research.KalmanNet2(False), "KalmanNet_nn", "net.pt")
    Path("system.toml").write_text(research.SYSTEM)
    write_log(Path("log.csv"), research.SYSTEM, 200, 10)
    write_log(Path("fresh.csv"), research.SYSTEM, 200, 10, seed=1)
    first, later = (train(f"after{updates}", "--from", "net.pt", updates=updates) for updates in (1, 80))
    assert later["mse_db"] < first["mse_db"] - 1


def test_going_on_keeps_what_was_learned_and_its_scales(train):
    first = train("first")
    assert train("second", "--from", "first", updates=1)["mse_db"] == pytest.approx(first["mse_db"], abs=0.05)
    systems = [load_checkpoint(Path(name)).filter.system for name in ("first", "second")]
    assert torch.equal(systems[0].statistics.typical_std, systems[1].statistics.typical_std)


@pytest.mark.parametrize(("old", "new"), [("ekf", "adaptive"), ("kalmannet2", "rtsnet")])
def test_a_checkpoint_starts_a_filter_that_holds_it(kalmanrt, train, old, new):
    before = train("old", "--filter", old)
    assert train("new", "--from", "old", "--filter", new, updates=2)["mse_db"] == pytest.approx(
        before["mse_db"], abs=0.2
    )


@pytest.mark.parametrize(
    ("options", "expected"), [("--filter kalmannet1", "adaptive cannot start"), ("--set hidden=3", "cannot change")]
)
def test_what_cannot_be_continued_is_refused(kalmanrt, train, options, expected):
    Path("old").write_bytes(Checkpoint(made_filter(CART, "adaptive")).to_bytes())
    command = f"train system.toml log.csv --from old {options} -o new"
    assert expected in kalmanrt(*command.split(), status=1).err
