"""The exported EKF against FilterPy."""

import math

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

from tests.systems import CART, RADAR, gappy_track, made_model


def assert_same(estimate, reference):
    np.testing.assert_allclose(estimate.mean, reference.x, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(estimate.covariance, reference.P, rtol=1e-3, atol=1e-5)


def test_a_linear_system_with_gaps_controls_and_uneven_steps():
    values, times = gappy_track(CART, 80)
    sensors, noises = np.array([[1, 0], [0.5, 2]]), np.array([0.7, 1.5]) ** 2
    reference, track, push = KalmanFilter(2, 2), made_model(CART).track(), 0.0
    reference.x, reference.P = np.array([1, -0.5]), np.diag([4.0, 1.0])
    for row, time, dt in zip(values, times, [0.5, *np.diff(times)], strict=True):
        push = push if np.isnan(row[2]) else row[2]
        noise = np.diag([0.1**2, 0.2**2]) * dt / 0.5
        reference.predict(np.array([push]), np.array([[dt**2 / 2], [dt]]), np.array([[1, dt], [0, 1]]), noise)
        if (seen := ~np.isnan(row[:2])).any():
            update = KalmanFilter(2, int(seen.sum()))
            update.x, update.P = reference.x, reference.P
            update.update(row[:2][seen], np.diag(noises[seen]), sensors[seen])
            reference.x, reference.P = update.x, update.P
        assert_same(track.step(row, time), reference)


def test_range_and_bearing_with_the_bearing_crossing_pi():
    def sensors(state):
        return np.array([math.hypot(*state[:2]), math.atan2(state[1], state[0])])

    def jacobian(state):
        x, y, r = *state[:2], math.hypot(*state[:2])
        return np.array([[x / r, y / r, 0, 0], [-y / r**2, x / r**2, 0, 0]])

    def residual(a, b):
        return np.array([a[0] - b[0], math.remainder(a[1] - b[1], math.tau)])

    reference, track, random = ExtendedKalmanFilter(4, 2), made_model(RADAR).track(), np.random.default_rng(0)
    reference.x, reference.P = np.array([-50.0, 20, 0, -1]), np.diag([9, 9, 0.09, 0.09])
    reference.F, reference.Q = np.eye(4) + np.eye(4, k=2), np.diag([0.1, 0.1, 0.02, 0.02]) ** 2
    reference.R = np.diag([0.5, 0.02]) ** 2
    bearings = []
    for step in range(120):
        seen = residual(sensors([-50, 20 - step / 3]) + random.normal(0, [0.5, 0.02]), [0, 0])
        bearings.append(seen[1])
        reference.predict()
        reference.update(seen, jacobian, sensors, residual=residual)
        assert_same(track.step(seen), reference)
    assert max(bearings) > 3.1 and min(bearings) < -3.1


def test_a_range_at_zero_does_not_stop_the_track():
    track = made_model(RADAR).track(start={"x": 0, "y": 0, "vy": 0})
    assert np.isfinite(track.step({}).covariance).all()


def test_a_start_far_vaguer_than_the_sensor_keeps_its_precision():
    text = CART.replace("start_std = 2.0", "start_std = 1e5").replace("noise_std = 0.7", "noise_std = 0.05")
    estimate = made_model(text).track().step({"place": 3.0})
    np.testing.assert_allclose([estimate["x"], estimate.std[0]], [3.0, 0.05], rtol=0.02)
