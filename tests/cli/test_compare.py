"""`compare`, and the training schemes."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from kalmanrt_cli import comparison
from kalmanrt_models.training import fit, trainer
from tests.systems import WALK, read_columns, write_log

GUESS = WALK.replace("noise_std = 1.0", "noise_std = 5.0")


@pytest.fixture
def seen(monkeypatch):
    """The rows that each filter is trained on. Training is cut to a few updates."""
    seen = []

    def train(filter_, rows, plan):
        seen.append(rows)
        return trainer.train(filter_, rows, comparison.replace(plan, updates=12))

    monkeypatch.setattr(comparison, "train", train)
    return seen


@pytest.mark.parametrize("tracks", [2, 20])
def test_the_table_scores_the_kept_checkpoints_on_rows_that_training_never_saw(kalmanrt, seen, tracks):
    Path("walk.toml").write_text(GUESS)
    log = read_columns(write_log(Path("log.csv"), WALK, tracks, 30).read_text())
    chosen = ["--filter", "ekf", "--filter", "kalman-mle"] * (tracks == 2)
    lines = kalmanrt("compare", "walk.toml", "log.csv", *chosen, "--report", "report.html").out.splitlines()[2:]
    errors = {line.split()[0]: float(line.split()[1]) for line in lines}
    assert sorted(errors) == sorted(chosen[1::2] or set(comparison.SHARES) - {"can-mle"})
    assert list(errors.values()) == sorted(errors.values())
    report = Path("report.html").read_text()
    assert all(
        re.search(f'"name">{name}</td><td[^>]*>{error:#.4g}<', report) and f'"name":"{name}"' in report
        for name, error in errors.items()
    )
    is_unseen = ~np.isin(log["level"], np.concatenate([rows.truth for rows in seen]))
    kalmanrt("export", "compared/kalman-mle.safetensors", "-o", "model.onnx")
    misses = read_columns(kalmanrt("run", "model.onnx", "log.csv").out)["level"] - log["level"]
    assert errors["kalman-mle"] == pytest.approx(np.sqrt(np.mean(misses[is_unseen] ** 2)), rel=1e-3)


def test_without_truth_it_compares_forecasts_and_goes_on_past_a_filter_that_fails(kalmanrt, seen):
    Path("walk.toml").write_text(GUESS)
    log = write_log(Path("log.csv"), WALK, 10, 20)
    log.write_text(log.read_text().replace("level", "other"))
    result = kalmanrt("compare", "walk.toml", log, "--filter", "rkn", "--filter", "ukf", "-o", "out")
    assert "forecast RMS gauge" in result.out and "rkn is left out: it needs ground truth" in result.err
    assert [path.name for path in Path("out").iterdir()] == ["ukf.safetensors"]


@pytest.mark.parametrize(
    ("configuration", "name", "steps", "are_first"),
    [
        ("C1", "kalmannet1", 10, True),
        ("C2", "kalmannet1", 40, True),
        ("C3", "kalmannet1", 10, False),
        ("C4", "kalmannet2", 40, True),
    ],
)
def test_each_configuration_has_its_filter_and_its_scheme(kalmanrt, monkeypatch, configuration, name, steps, are_first):
    windows, update = [], fit.update
    monkeypatch.setattr(fit, "update", lambda *given: (windows.append(given[2]), update(*given)))
    write_log(Path("log.csv"), WALK, 12, 40)
    Path("walk.toml").write_text(WALK)
    kalmanrt(
        "train", "walk.toml", "log.csv", "--configuration", configuration, "--window", 10, "--updates", 3, "-o", "c"
    )
    assert (len(windows[-1].truth), bool(windows[-1].is_first.all())) == (steps, are_first)
    assert json.loads(kalmanrt("inspect", "c", "--json").out)["filter"] == name
