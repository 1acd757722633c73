import numpy as np
import pytest

from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system
from tests.systems import CART, WALK, system


def test_a_random_walk_has_the_variance_of_its_closed_form():
    values, truth = simulate(system(WALK), 4000, 20, np.random.default_rng(0))
    assert truth[:, -1].var() == pytest.approx(1 + 20 * 0.3**2, rel=0.07)
    assert (values - truth).std() == pytest.approx(1, rel=0.02)


def test_the_logged_controls_are_those_that_drove_the_motion():
    values, truth = simulate(system(CART), 200, 50, np.random.default_rng(0))
    assert (np.diff(truth[:, :, 1]) - 0.5 * values[:, 1:, 2]).std() == pytest.approx(0.2, rel=0.03)


def test_the_vehicle_has_outages_multipath_and_slip():
    values, truth = simulate(load_system("vehicle"), 100, 600, np.random.default_rng(0))
    gps, wheel = values[:, :, 0] - truth[:, :, 0], values[:, :, 2] - truth[:, :, 3]
    assert np.isnan(gps).mean() == pytest.approx(12 / 102, rel=0.2)
    far = np.abs(gps) > 10
    assert 0.03 < far.mean() < 0.15
    assert (far[:, 1:] & far[:, :-1]).sum() > 0.6 * far.sum()  # in stretches
    assert (wheel > 1).mean() > 0.02 > 10 * (wheel < -1).mean()
