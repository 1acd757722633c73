"""Rows that are out of order, in a file and on a pipe."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kalmanrt_logs.reading import reader
from kalmanrt_logs.running import replay
from tests.systems import CART, model_bytes, read_columns, write_log


@pytest.fixture
def order(kalmanrt):
    """late.csv has the rows of log.csv in this order."""
    Path("cart.onnx").write_bytes(model_bytes(CART))
    Path("cart.toml").write_text(CART)
    header, *rows = write_log(Path("log.csv"), CART, 3, 60).read_text().splitlines()
    times = np.array([float(row.split(",")[1]) for row in rows])
    order = np.argsort(times + np.random.default_rng(0).uniform(0, 3, len(rows)))
    Path("late.csv").write_text("\n".join([header, *(rows[at] for at in order), ""]))
    return order


@pytest.mark.parametrize("command", ["run", "smooth", "stream"])
def test_a_file_is_sorted_and_the_output_keeps_its_order(kalmanrt, server, order, command, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_ROWS", 7)
    monkeypatch.setattr(replay, "_WINDOW", 25)
    model = {"run": "cart.onnx", "smooth": "cart.toml", "stream": server.stream_url("cart")}[command]
    expected, result = read_columns(kalmanrt(command, model, "log.csv").out), kalmanrt(command, model, "late.csv")
    assert "the rows are sorted" in result.err and result.err.count("\n") == 1
    for name, column in read_columns(result.out).items():
        np.testing.assert_allclose(column, expected[name][order], atol=1e-4)


def test_evaluate_and_train_sort_too(kalmanrt, order):
    def figures(log):
        scores = kalmanrt("evaluate", "cart.onnx", "--log", log, "--innovations").out.replace(log, "")
        return scores.split(), kalmanrt("train", "cart.toml", log, "--filter", "ekf", "--updates", 1, "-o", "c").out

    header, *rows = Path("late.csv").read_text().splitlines()
    Path("late.csv").write_text("\n".join([header, *sorted(rows, key=lambda row: row[0]), ""]))
    assert figures("late.csv") == figures("log.csv")


def test_a_row_beyond_the_window_is_an_error(kalmanrt, order, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_ROWS", 7)
    monkeypatch.setattr(replay, "_WINDOW", 25)
    Path("log.csv").write_text(Path("log.csv").read_text() + "0,1.25,1,1,1,1,1\n")
    assert (
        "line 182: time goes backwards, and the row is too far" in kalmanrt("run", "cart.onnx", "log.csv", status=1).err
    )


@pytest.mark.parametrize("log", ["log.csv", "-"])
def test_max_delay(kalmanrt, order, log):
    def run(times, *options):
        Path("log.csv").write_text(text := "time,place,mixed,push\n" + "".join(f"{t},{t * t},,1\n" for t in times))
        command = [sys.executable, "-m", "kalmanrt_cli", "run", "cart.onnx", log, *options]
        return subprocess.run(command, input=text, capture_output=True, text=True)

    found, expected = run([1, 3, 2.5, 1.5, 4], "--max-delay", "1"), run([1, 2.5, 3, 4]).stdout.splitlines()
    lines = found.stdout.splitlines()
    assert lines[4:] == ["1.5,,,,", expected[-1]] and "line 5" in found.stderr
    assert lines[3] == expected[3 if log == "-" else 2]
