"""Sensors as they are: varying noises, gates, delays, constraints and bounds, against filters written out here."""

import numpy as np
import pytest

from kalmanrt import KalmanrtError
from kalmanrt_models.filters.registry import build_filter
from tests.systems import WALK, made_model, system

TROLLEY = """
name = "trolley"
dt = 0.5
precision = "float64"
controls = { push = { noise_std = 0.3 }, accuracy = { unit = "m" } }
states.x = { rate = "v", start_std = 2.0, noise_std = "0.01 + 0.1 * abs(push)" }
states.v = { rate = "push", start_std = 1.0 }
observations.place = { model = "x", noise_std = "accuracy", delay = 0.2 }
observations.steady = { model = "v", value = 1.5, noise_std = 2.0 }
"""
GATED = WALK.replace("noise_std = 1.0", "noise_std = 1.0, gate = 4")


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_late_sensor_with_its_own_accuracy_a_noisy_control_and_a_constraint(kind):
    model, random = made_model(TROLLEY, kind), np.random.default_rng(0)
    assert model.inputs == ("place", "push", "accuracy")
    track, mean, covariance = model.track(), np.zeros(2), np.diag([4.0, 1])
    motion, driven, sensors = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5]), np.array([[1, -0.2], [0, 1]])
    for place, push, accuracy in random.uniform(0.1, 2, (30, 3)):
        mean = motion @ mean + driven * push
        covariance = (
            motion @ covariance @ motion.T + 0.09 * np.outer(driven, driven) + np.diag([(0.01 + 0.1 * push) ** 2, 0])
        )
        gain = covariance @ sensors.T @ np.linalg.inv(sensors @ covariance @ sensors.T + np.diag([accuracy**2, 4]))
        mean = mean + gain @ ([place - 0.02 * push, 1.5] - sensors @ mean)
        covariance = covariance - gain @ sensors @ covariance
        estimate = track.step([place, push, accuracy])
        np.testing.assert_allclose(estimate.mean, mean, atol=1e-6)
        np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-6)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "adaptive", "rkn", "kalmannet2"])
def test_a_gate_leaves_out_an_outlier_and_believes_a_jump(kind):
    model = made_model(GATED, kind, settled=True)
    gated, absent = model.track(), model.track()
    for value in np.random.default_rng(0).normal(size=20):
        gated.step([value])
        absent.step([value])
    assert gated.step([30.0])["level"] == absent.step([None])["level"]
    levels = [gated.step([30.0])["level"] for _ in range(30)]
    assert abs(levels[5]) < 3 and levels[-1] == pytest.approx(30, abs=2)


def test_a_gate_goes_by_the_innovations_deviation():
    limit = 4 * np.sqrt(1 + 0.09 + 1)
    inside, outside = (made_model(GATED).track().step([limit * share])["level"] for share in (0.99, 1.01))
    assert (inside, outside) == pytest.approx((0.99 * limit * 1.09 / 2.09, 0), abs=1e-4)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "adaptive", "kalmannet2"])
def test_an_estimate_stays_within_its_bounds(kind):
    track = made_model(WALK.replace("start = 0.0", "start = 0.0, min = -1, max = 2"), kind, settled=True).track()
    levels = [track.step([value])["level"] for value in [4.0] * 20 + [-4.0] * 20]
    assert (max(levels), min(levels)) == (2, -1)


def test_a_filter_that_takes_no_gate_says_so():
    with pytest.raises(KalmanrtError, match=r"observations.gauge.gate: this kalman-mle takes no gate"):
        build_filter("kalman-mle", system(GATED))
