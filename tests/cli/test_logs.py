"""Logs through `run`, `stream` and `evaluate`."""

import json
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from kalmanrt_logs.reading import reader
from tests.systems import CART, ROBOT, made_model, model_bytes, read_columns, write_log

LOG = "time,place,mixed,push,note\n1,1.5,,0.5,a\n2,,NaN,,b\n2.5,2.5,1,0,c\n"


@pytest.fixture(autouse=True)
def _files(kalmanrt):
    Path("cart.onnx").write_bytes(model_bytes(CART))
    Path("log.csv").write_text(LOG)


def test_the_estimates_file(kalmanrt):
    found = read_columns(kalmanrt("run", "cart.onnx", "log.csv", "--covariance").out)
    assert list(found) == ["time", "x", "v", "x_std", "v_std", "cov_x_x", "cov_x_v", "cov_v_v"]
    track = made_model(CART).track()
    for row, (time, values) in enumerate([(1, [1.5, None, 0.5]), (2, [None] * 3), (2.5, [2.5, 1, 0])]):
        estimate = track.step(values, time)
        expected = [time, *estimate.mean, *estimate.std, *estimate.covariance[np.triu_indices(2)]]
        assert [np.float32(column[row]) for column in found.values()] == expected


def test_interleaved_tracks_across_blocks_and_through_the_service(kalmanrt, server, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_ROWS", 7)
    Path("robot.onnx").write_bytes(model_bytes(ROBOT, "adaptive"))
    header, *rows = write_log(Path("apart.csv"), ROBOT, 3, 20).read_text().splitlines()
    rows[0] = "0,0.2" + "," * 7
    Path("apart.csv").write_text("\n".join([header, *rows]))
    order = np.argsort([float(row.split(",")[1]) for row in rows], kind="stable")
    Path("mixed.csv").write_text("\n".join([header, *(rows[at] for at in order)]))
    apart = read_columns(kalmanrt("run", "robot.onnx", "apart.csv").out)
    assert np.isnan(apart["north"]).tolist() == [True] + [False] * 59
    for command in (["run", "robot.onnx"], ["stream", server.stream_url("robot")]):
        mixed = read_columns(kalmanrt(*command, "mixed.csv").out)
        assert list(mixed) == list(apart)
        for name, column in apart.items():
            np.testing.assert_allclose(mixed[name], column[order], atol=1e-4)


@pytest.mark.parametrize("through", ["run", "stream"])
def test_a_refused_reading_leaves_an_empty_row_and_the_rest_as_without_it(kalmanrt, server, through):
    command = ["run", "cart.onnx"] if through == "run" else ["stream", server.stream_url("cart")]
    lines = kalmanrt(*command, "log.csv").out.splitlines()
    Path("log.csv").write_text(LOG.replace("\n2,", "\n1.5,3e38,-3e38,3e38,z\n2,"))
    result = kalmanrt(*command, "log.csv")
    assert result.out.splitlines() == [*lines[:2], "1.5,,,,", *lines[2:]]
    assert "log.csv, line 3" in result.err


def test_other_headers_and_time_units(kalmanrt):
    expected = read_columns(kalmanrt("run", "cart.onnx", "log.csv").out)
    Path("log.csv").write_text(
        "t,GPS (m),mixed,push\r\n1000,1.5,,0.5\r\n2000,,,\r\n2500,2.5,1,0\r\n,,,\r\n\r\n", "utf-8-sig"
    )
    options = ["--column", "time=t", "--column", "place=GPS (m)", "--time-unit", "ms"]
    found = read_columns(kalmanrt("run", "cart.onnx", "log.csv", *options).out)
    assert found["time"].tolist() == [1000, 2000, 2500] and found["x"].tolist() == expected["x"].tolist()


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("place", "plase", "no column 'place'. Did you mean 'plase'"),
        ("note", "push", "more than one column named 'push'"),
        ("2.5,1,0", "2.5,one,0", "line 4, column mixed: 'one' is not a number"),
        ("2.5,1,0", "2.5,1_0,0", "line 4, column mixed: '1_0' is not a number"),
        ("2.5,1,0", "inf,1,0", "line 4, column place: 'inf' is infinite"),
        ("2.5,1,0", "1e39,1,0", "line 4, column place: '1e39' is too large"),
        (",,b", ",b", "line 3: 4 cells under 5"),
        (",,b", ',,"b', "broken CSV"),
        (LOG, "", "is empty"),
        (LOG, "place,mixed,push\n", "no rows"),
    ],
)
def test_a_bad_log_gets_one_message_and_harms_no_output(kalmanrt, old, new, expected):
    Path("log.csv").write_text(LOG.replace(old, new))
    Path("out.csv").write_text("earlier")
    *_, error, engine = kalmanrt("run", "cart.onnx", "log.csv", "-o", "out.csv", status=1)
    assert not engine and error.startswith("error: log.csv") and expected in error and error.count("\n") == 1
    assert Path("out.csv").read_text() == "earlier" and len(list(Path().iterdir())) == 3


def test_an_output_never_replaces_an_input(kalmanrt):
    assert "also an input" in kalmanrt("run", "cart.onnx", "log.csv", "-o", "./log.csv", status=1).err
    assert Path("log.csv").read_text() == LOG


def test_a_track_name_is_never_a_formula(kalmanrt):
    Path("log.csv").write_text('track,place,mixed,push\n=1+1,1,,\n-3,1,,\n"a,b",1,,\na;=1,1,,\n')
    lines = kalmanrt("run", "cart.onnx", "log.csv").out.splitlines()
    assert [line.rsplit(",", 4)[0] for line in lines] == ["track", "'=1+1", "-3", '"a,b"', '"a;=1"']


def test_the_kalman_filter_of_the_true_system_scores_as_honest(kalmanrt):
    logs = [write_log(Path(f"{seed}.csv"), CART, 100, 50, seed) for seed in (1, 2)]
    (result,) = json.loads(kalmanrt("evaluate", "cart.onnx", "--log", *logs, "--json").out)
    assert (result["rows"], result["nees"], result["coverage"]) == pytest.approx((10_000, 1, 0.95), rel=0.03)
    errors = read_columns(kalmanrt("run", "cart.onnx", logs[1]).out)["v"] - read_columns(logs[1].read_text())["v"]
    assert result["logs"][1]["rmse"]["v"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert f"{result['mse_db']:.2f}" in kalmanrt("evaluate", "--log", *logs, "cart.onnx").out


def test_without_truth_evaluate_gives_the_innovations_of_filterpy(kalmanrt):
    lines = write_log(Path("full.csv"), CART, 2, 400).read_text().splitlines()
    Path("log.csv").write_text("\n".join(line.rsplit(",", 2)[0] for line in lines) + "\n")
    log, innovations, scaled = read_columns(Path("log.csv").read_text()), [], []
    for track in (0, 1):
        kalman = KalmanFilter(dim_x=2, dim_z=2, dim_u=1)
        kalman.x, kalman.P, kalman.B = np.array([1, -0.5]), np.diag([4.0, 1]), np.array([0.125, 0.5])
        kalman.F, kalman.H = np.array([[1, 0.5], [0, 1]]), np.array([[1, 0], [0.5, 2]])
        kalman.Q, kalman.R = np.diag([0.1, 0.2]) ** 2, np.diag([0.7, 1.5]) ** 2
        for row in np.flatnonzero(log["track"] == track):
            kalman.predict(log["push"][row])
            kalman.update([log["place"][row], log["mixed"][row]])
            innovations.append(kalman.y[1])
            scaled.append(kalman.y[1] ** 2 / kalman.S[1, 1])
    (result,) = json.loads(kalmanrt("evaluate", "cart.onnx", "--log", "log.csv", "--json").out)
    found = result["innovations"]["mixed"]
    assert (result["rmse"], result["nees"], found["count"]) == ({}, None, 800)
    expected = np.mean(innovations), np.sqrt(np.mean(np.square(innovations))), np.mean(scaled)
    assert (found["mean"], found["rms"], found["nis"]) == pytest.approx(expected, abs=1e-3)
    assert abs(found["correlation"]) < 0.1 and found["coverage"] == pytest.approx(0.95, abs=0.02)
    Path("gain.onnx").write_bytes(model_bytes(CART, "kalmannet2", settled=True))
    printed = kalmanrt("evaluate", "cart.onnx", "gain.onnx", "--log", "log.csv", "full.csv").out
    assert "NEES" in printed and f"{found['rms']:#.4g}" in printed
