import math
import tomllib

import numpy as np
import pytest
import scipy.stats

from kalmanrt import Model, bundled
from kalmanrt.description import Quantity
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system
from kalmanrt_report.scoring.calibration import LEVELS, chi_square_points
from kalmanrt_report.scoring.scores import Scorer


@pytest.mark.parametrize("degrees", [1, 2, 3, 9, 32])
def test_the_chi_square_point(degrees):
    assert chi_square_points(degrees) == pytest.approx(scipy.stats.chi2.ppf(LEVELS, degrees))


def test_scores_worked_by_closed_form_with_an_angle_and_partial_truth():
    scorer = Scorer([Quantity("x"), Quantity("heading", angle=True), Quantity("hidden")])
    truth = np.array([[3, 3.1, np.nan], [4, np.nan, np.nan], [np.nan] * 3, [1, 1, np.nan]])
    mean = np.array([[0, -3.1, 0], [0, 0, 0], [0, 0, 0], [np.nan] * 3])
    scorer.add(truth, mean, np.tile(np.diag([4.0, 1, 1]), (4, 1, 1)))
    scores, turn = scorer.scores(), math.tau - 6.2
    assert scores.rmse == pytest.approx({"x": 12.5**0.5, "heading": turn})
    assert scores.mse_db == pytest.approx(10 * math.log10((25 + turn**2) / 3))
    assert (scores.rows, scores.nees, scores.coverage) == pytest.approx((2, (25 / 4 + turn**2) / 3, 0.5))


def test_an_honest_covariance_scores_as_one_whatever_its_scale():
    covariance = np.array([[1, 0.9], [0.9, 1]]) * np.outer([1e6, 1e-4], [1e6, 1e-4])
    errors = np.random.default_rng(0).standard_normal((20_000, 2)) @ np.linalg.cholesky(covariance).T
    scorer = Scorer([Quantity("large"), Quantity("small")])
    scorer.add(errors, 0 * errors, np.tile(covariance, (len(errors), 1, 1)))
    assert (scorer.scores().nees, scorer.scores().coverage) == pytest.approx((1, 0.95), rel=0.015)


def test_both_bundled_networks_beat_the_tuned_ekf_on_fresh_drives():
    vehicle = load_system("vehicle")
    values, truth = simulate(vehicle, 100, 600, np.random.default_rng(77))
    errors = {}
    for model in map(Model.load, bundled.MODELS):
        assert tomllib.loads(model.description.system) == tomllib.loads(vehicle.text), "run `make bundled`"
        batch, scorer = model.batch(100), Scorer(model.description.states)
        for step in range(600):
            estimates = batch.step(values[:, step])
            assert not estimates.refused.any()
            scorer.add(truth[:, step], estimates.mean, estimates.covariance)
        scores = scorer.scores()
        errors[model.description.filter] = math.hypot(scores.rmse["north"], scores.rmse["east"])
        assert 0.85 < scores.coverage < 0.99
    assert max(errors["rkn"], errors["adaptive"]) < 0.8 * errors["ekf"]
