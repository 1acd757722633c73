"""Forecasts, resets, and a start with its own uncertainty."""

import numpy as np
import pytest

from kalmanrt import KalmanrtError, Model, ReadingError, bundled
from tests.systems import CART, ROBOT, SPINNER, made_model


def running(**options):
    track = made_model(CART).track(**options)
    return track, [track.step([place, None, 0.2], time) for time, place in enumerate([1.0, 2.0, 2.5])][-1]


def test_a_forecast_follows_the_motion_and_changes_nothing():
    track, now = running()
    saved, ahead, motion = track.save(), track.forecast(0.6), np.array([[1, 0.6], [0, 1]])
    np.testing.assert_allclose(ahead.mean, motion @ now.mean + 0.2 * np.array([0.18, 0.6]), rtol=1e-5)
    np.testing.assert_allclose(
        ahead.covariance, motion @ now.covariance @ motion.T + np.diag([0.012, 0.048]), rtol=1e-4
    )
    assert ahead.time == 2.6 and track.save() == saved
    for bad in (-1, None, "1", np.inf, 1e30):
        with pytest.raises(ReadingError):
            track.forecast(bad)


def test_a_reset_sets_one_state_and_leaves_the_others():
    track, now = running()
    track.reset({"x": 30.0})
    np.testing.assert_allclose(track.forecast(0).covariance, now.covariance, rtol=1e-5)
    track.reset({"x": 3.0}, std={"x": 0.5})
    after = track.forecast(0)
    np.testing.assert_allclose(after.mean, [3, now["v"]])
    np.testing.assert_allclose(after.covariance, np.diag([0.25, now.covariance[1, 1]]), rtol=1e-5)


def test_no_late_reading_undoes_a_reset():
    track, _ = running(max_delay=5)
    track.reset({"x": 3.0})
    with pytest.raises(ReadingError, match="has not kept"):
        track.step({}, 1.5)


def test_a_rotation_is_reset_whole():
    track = made_model(SPINNER).track()
    track.step({})
    saved = track.save()
    for values, std, cause in (
        ({"q_w": 1}, None, "q takes all its four"),
        (dict.fromkeys(("q_w", "q_x", "q_y", "q_z"), 0), None, "not all 0"),
        ({"level": 1}, {"level": -1}, "below 0"),
        ({"level": 1, "lever": 2}, None, "Did you mean 'level'"),
        ([1], None, "maps names"),
    ):
        with pytest.raises(KalmanrtError, match=cause):
            track.reset(values, std)
    assert track.save() == saved
    track.reset({"q_w": 2, "q_x": 0, "q_y": 0, "q_z": 2}, {"q_z": 0.5})
    assert (track.forecast(0)["yaw"], track.forecast(0).std[3]) == pytest.approx((np.pi / 2, 0.5), rel=1e-4)


def test_a_filter_with_no_covariance_takes_no_std():
    with pytest.raises(KalmanrtError, match="kalmannet2 has no covariance"):
        made_model(CART, "kalmannet2").track(start={"x": 1}, start_std={"x": 1})


@pytest.mark.parametrize("path", [None, *bundled.MODELS], ids=lambda path: path and path.stem)
def test_start_std_holds_while_the_track_waits_and_is_saved(path):
    model = Model.load(path) if path else made_model(ROBOT)
    track = model.track(start={"north": 3.0}, start_std={"north": 0.5})
    assert not track.step({}, 0).started
    track = model.track(resume=track.save())
    assert not track.step({}, 0).started
    estimate = track.step({"gps_east": 7.0}, 0)
    assert (estimate["north"], estimate["east"], estimate.std[0]) == pytest.approx((3, 7, 0.5), rel=0.03)


def test_start_std_goes_with_the_systems_own_start():
    assert made_model(CART).track(start_std={"v": 3}).forecast(0).std == pytest.approx([2, 3])
