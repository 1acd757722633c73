"""The functions for notebooks give what the commands give."""

import html
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kalmanrt_export
import kalmanrt_models
from kalmanrt import KalmanrtError, Model, bundled
from tests.systems import CART, made_model, read_columns

KINDS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "mapping": dict}


@pytest.fixture
def columns(kalmanrt):
    Path("cart.toml").write_text(CART)
    found = kalmanrt_models.simulate("cart.toml", tracks=12, steps=20, seed=3)
    found["place"][::3] = np.nan
    pd.DataFrame(found).to_csv("log.csv", index=False)
    return found


def test_simulate_draws_what_the_command_does(kalmanrt, columns):
    written = read_columns(kalmanrt("simulate", "cart.toml", "--tracks", 12, "--steps", 20, "--seed", 3).out)
    assert list(written) == list(columns)
    assert all(written[name] == pytest.approx(columns[name], rel=1e-8) for name in ("track", "time", "mixed", "x"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_is_trained_on_run_smoothed_and_scored_as_its_file_is(kalmanrt, columns, kind):
    frame = KINDS[kind](columns)
    trained = kalmanrt_models.train("cart.toml", [frame], filter="ekf", updates=3, seed=1, warn=print)
    trained.save("ours")
    assert (
        repr(trained)
        in kalmanrt("train", "cart.toml", "log.csv", "--filter", "ekf", "--updates", 3, "--seed", 1, "-o", "c").out
    )
    assert Path("ours").read_bytes() == Path("c").read_bytes()
    model = kalmanrt_export.export(trained, "cart.onnx")
    results = {
        "run": model.run(frame, covariance=True),
        "smooth": kalmanrt_models.smooth(trained, frame, covariance=True),
    }
    for (command, found), source in zip(results.items(), ("cart.onnx", "c"), strict=True):
        written = read_columns(kalmanrt(command, source, "log.csv", "--covariance").out)
        assert type(found) is type(frame) and list(getattr(found, "columns", found)) == list(written)
        assert all(np.asarray(found[name]) == pytest.approx(written[name], rel=1e-6) for name in written)
    report = kalmanrt_models.evaluate(model, frame)
    assert (
        report.scores[0]["rmse"]
        == json.loads(kalmanrt("evaluate", "cart.onnx", "--log", "log.csv", "--json").out)[0]["rmse"]
    )
    assert report.html() in html.unescape(report._repr_html_()) and "RMSE x" in repr(report)


def test_going_on_leaves_the_first_result_as_it_was(columns):
    first = kalmanrt_models.train("cart.toml", columns, updates=2, warn=print)
    before = first.to_bytes()
    kalmanrt_models.train("cart.toml", columns, start=first, updates=12, warn=print)
    assert first.to_bytes() == before == first.copy().to_bytes()


def test_pandas_keeps_its_index_and_may_have_dates_and_nullable_columns(kalmanrt):
    moments = pd.date_range("2024-03-31 01:59:59", periods=3, freq="500ms", tz="Europe/Berlin")
    frame = pd.DataFrame(
        {"place": pd.array([1, None, 3], "Int64"), "mixed": None, "push": [True, False, True]}, moments
    )
    model = made_model(CART)
    wanted = model.run({"time": [0, 0.5, 1], "place": [1, None, 3], "mixed": [np.nan] * 3, "push": [1, 0, 1]})
    found = model.run(frame)
    assert found.index.equals(frame.index) and found["x"].tolist() == wanted["x"].tolist()
    frame.reset_index(names="time").to_parquet("log.parquet")
    assert model.run("log.parquet")["x"].tolist() == wanted["x"].tolist()


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (np.zeros((3, 3)), "got ndarray"),
        ({"place": [1], "mixed": [1, 2], "push": [1]}, "'mixed' is not a column of the same length"),
        ({"plaec": [1], "mixed": [1], "push": [1]}, "Did you mean 'plaec'"),
        ({"place": [1, "x"], "mixed": [1, 1], "push": [1, 1]}, "line 2, column place: 'x' is not a number"),
    ],
)
def test_a_bad_frame_is_named(log, message):
    with pytest.raises(KalmanrtError, match=message):
        made_model(CART).run(log)


def test_running_a_mapping_loads_no_heavy_library():
    code = f"""import sys, kalmanrt, kalmanrt_models
kalmanrt.Model.load({str(bundled.MODELS[0])!r}).run(dict.fromkeys({Model.load(bundled.MODELS[0]).inputs}, [1.0]))
print(*{{"pandas", "polars", "pyarrow", "torch", "rosbags", "pymap3d"}} & sys.modules.keys())"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"
