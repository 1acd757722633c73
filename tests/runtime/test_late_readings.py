import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kalmanrt import KalmanrtError, ReadingError, recent
from tests.systems import CART, ROBOT, gappy_track, made_model


@settings(max_examples=25)
@given(st.integers(0, 1000), st.booleans())
def test_after_each_late_reading_the_track_is_that_of_the_sorted_stream(seed, is_resumed):
    model, random = made_model(ROBOT, "adaptive"), np.random.default_rng(seed)
    values, times = gappy_track(ROBOT, 16)
    order = np.argsort(times + random.uniform(0, 1, len(times))).tolist()
    track = model.track(max_delay=1.0)
    for count, row in enumerate(order, 1):
        found = track.step(values[row], times[row])
        if is_resumed:
            track = model.track(resume=track.save())
        in_order = model.track()
        for earlier in sorted(order[:count], key=times.__getitem__):
            expected = in_order.step(values[earlier], times[earlier])
        assert found.time == expected.time
        np.testing.assert_array_equal(found.mean, expected.mean)
        np.testing.assert_array_equal(found.covariance, expected.covariance)


@pytest.mark.parametrize(
    ("values", "time", "code"), [([1, 1, 1], 11.99, "too_late"), ([3e38, -3e38, 3e38], 12.1, "result_not_finite")]
)
def test_a_refused_late_reading_changes_nothing(values, time, code):
    track = made_model(CART).track(max_delay=0.3)
    for now in (11, 12, 12.3):
        track.step([1, 2, 0], now)
    saved = track.save()
    with pytest.raises(ReadingError) as refusal:
        track.step(values, time)
    assert refusal.value.code == code and track.save() == saved
    assert track.step([1, 2, 0], 12).time == 12.3


def test_what_a_track_keeps_is_bounded(monkeypatch):
    model = made_model(CART)
    track, sizes = model.track(max_delay=5), []
    for now in range(40):
        track.step([1, 2, 0], now)
        sizes.append(len(track.save()))
    assert sizes[-1] == sizes[5] > sizes[4]
    monkeypatch.setattr(recent, "MOST_KEPT", 2)
    track.step([1, 2, 0], 40)
    with pytest.raises(ReadingError, match="has not kept"):
        track.step([1, 2, 0], 37)


def test_a_track_that_was_saved_with_no_delay_can_be_given_one():
    model = made_model(CART)
    track = model.track()
    track.step([1, 2, 0], 10)
    assert track.save()[4:6] == b"\1\0"
    track = model.track(resume=track.save(), max_delay=5)
    with pytest.raises(ReadingError, match="has not kept"):
        track.step([1, 2, 0], 9)
    track.step([1, 2, 0], 12)
    assert track.step([1, 2, 0], 11).time == 12


@pytest.mark.parametrize("delay", [-1, float("nan"), float("inf"), "2"])
def test_a_bad_delay_is_refused(delay):
    with pytest.raises(KalmanrtError, match="max_delay"):
        made_model(CART).track(max_delay=delay)
