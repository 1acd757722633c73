"""`evaluate --outage`, against a random walk's closed form."""

import json
from pathlib import Path

import numpy as np
import pytest

from kalmanrt import KalmanrtError, evaluate
from tests.systems import SPINNER, WALK, made_model, model_bytes, write_log

EXACT = WALK.replace("noise_std = 1.0", "noise_std = 0.001")


def test_a_random_walk_drifts_by_the_root_of_its_outage(kalmanrt):
    Path("walk.onnx").write_bytes(model_bytes(EXACT))
    arguments = "evaluate", "walk.onnx", "--log", write_log(Path("log.csv"), EXACT, 40, 321), "--outage", "gauge=20"
    (found,) = json.loads(kalmanrt(*arguments, "--json", "--innovations").out)
    assert found["rows"] == 40 * 6 * 20 and found["drift"]["outages"] == 40 * 6
    assert found["drift"]["final_rmse"]["level"] == pytest.approx(0.3 * 20**0.5, rel=0.12)
    assert found["rmse"]["level"] == pytest.approx(0.3 * 10.5**0.5, rel=0.12) and found["nees"] == pytest.approx(
        1, abs=0.2
    )
    assert found["innovations"]["gauge"]["rms"] == pytest.approx(found["rmse"]["level"], rel=0.01)
    assert "final RMSE level" in kalmanrt(*arguments, "--report", "report.html").out
    assert "final RMSE level" in Path("report.html").read_text()


def test_without_truth_or_times_the_withheld_readings_are_the_reference():
    (found,) = evaluate(made_model(EXACT), {"gauge": np.arange(41.0)}, outages={"gauge": 5}).scores
    assert found["drift"] == {"outages": 3, "final_rmse": {}}
    assert found["innovations"]["gauge"]["mean"] == pytest.approx(3, abs=0.01)


def test_a_name_may_be_that_of_a_whole_rotation(tmp_path):
    log, model = write_log(tmp_path / "log.csv", SPINNER, 4, 200), made_model(SPINNER)
    plain, cut = (evaluate(model, log, outages=outages, plots=False).scores[0] for outages in (None, {"camera": 4}))
    assert "drift" not in plain and cut["drift"]["final_rmse"]["q"] > cut["rmse"]["q"] > 1.2 * plain["rmse"]["q"]


@pytest.mark.parametrize(
    ("outages", "message"),
    [({"gage": 1}, "Did you mean 'gauge'"), ({"gauge": 0}, "above 0"), ({"gauge": 9}, "long enough")],
)
def test_an_outage_that_cannot_be_cut_is_refused(outages, message):
    with pytest.raises(KalmanrtError, match=message):
        evaluate(made_model(EXACT), {"gauge": np.arange(8.0)}, outages=outages)
