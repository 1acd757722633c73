"""The figures inside a report."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from kalmanrt_report.plots.sightings import Sightings
from tests.systems import CART, RADAR, WALK, made_model, model_bytes, read_columns, write_log


def report_of(kalmanrt, text, *options):
    Path("model.onnx").write_bytes(model_bytes(text))
    kalmanrt("evaluate", "model.onnx", "--log", "log.csv", "--report", "report.html", *options)
    return json.loads(re.search(r'application/json">(.*?)</script>', Path("report.html").read_text())[1])


@pytest.mark.parametrize("has_truth", [True, False])
def test_an_exact_kalman_filter_is_on_the_diagonal(kalmanrt, has_truth):
    log = write_log(Path("log.csv"), CART, 300, 30)
    log.write_text(log.read_text().replace("x,v", "x,v" if has_truth else "a,b"))
    report = report_of(kalmanrt, CART)
    (curve,) = report["calibrations"]
    np.testing.assert_allclose(*np.transpose(curve["points"]), atol=0.025)
    assert curve["isOfTruth"] == has_truth and len(report["tracks"]) == 6


def test_a_long_track_is_thinned_but_keeps_its_worst_error_and_its_outages(kalmanrt):
    gauge = np.where(np.arange(40_000) % 10, np.nan, 0.0)  # a slow sensor is no outage
    gauge[16_000:17_000] = gauge[39_000:] = np.nan
    rows = (f"{k},{value},{50 * (k == 20_003)}\n" for k, value in enumerate(gauge))
    Path("log.csv").write_text("time,gauge,level\n" + "".join(rows))
    (trace,) = report_of(kalmanrt, WALK)["tracks"][0]["traces"]
    assert 1500 < len(trace["time"]) <= 3000 and trace["time"][np.argmax(trace["states"][0]["truth"])] == 20_003
    assert trace["outages"] == [["gauge", [[15_990, 17_000], [38_990, 39_999]]]]


def test_a_short_track_has_the_estimates_of_run(kalmanrt):
    write_log(Path("log.csv"), CART, 1, 20)
    x = report_of(kalmanrt, CART, "--json")["tracks"][0]["traces"][0]["states"][0]
    expected = read_columns(kalmanrt("run", "model.onnx", "log.csv").out)
    np.testing.assert_allclose([x["mean"], x["std"]], [expected["x"], expected["x_std"]], rtol=1e-3)


@pytest.mark.parametrize(("output", "cause"), [("log.csv", "also an input"), ("none/report.html", "none")])
def test_a_report_that_cannot_be_written_loses_nothing(kalmanrt, output, cause):
    before = write_log(Path("log.csv"), WALK, 1, 5).read_text()
    Path("walk.onnx").write_bytes(model_bytes(WALK))
    assert cause in kalmanrt("evaluate", "walk.onnx", "--log", "log.csv", "--report", output, status=1).err
    assert Path("log.csv").read_text() == before and len(list(Path().iterdir())) == 2


def test_a_reading_is_placed_by_a_linear_sensor_or_by_the_start():
    def seen(text, values, **changes):
        for old, new in changes.values():
            text = text.replace(old, new)
        return Sightings(made_model(text))(np.array([values], float))[0]

    np.testing.assert_equal(seen(CART, [3, 9, 0]), [3, np.nan])
    np.testing.assert_allclose(seen(CART, [np.nan, 9, 0], mixed=("0.5 * x + 2 * v", "1 + 2 * v")), [np.nan, 4])
    polar = {"x": ("-50.0", '"range * cos(bearing)"'), "y": ("20.0", '"range * sin(bearing)"')}
    np.testing.assert_allclose(seen(RADAR, [2, np.pi / 6], **polar), [3**0.5, 1, np.nan, np.nan], 1e-5)
    np.testing.assert_equal(seen(RADAR, [2, 1]), [np.nan] * 4)
