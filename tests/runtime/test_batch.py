import numpy as np
import pytest

from kalmanrt import ReadingError
from tests.systems import CART, made_model


def test_columns_by_name_and_a_time_for_each_track():
    model = made_model(CART)
    batch, tracks = model.batch(2), [model.track(), model.track()]
    for places, times in (([1.0, None], [0.0, 5.0]), ([2.0, 3.0], [2.0, 5.5])):
        found = batch.step({"place": places, "push": 0.5}, times)
        expected = [
            track.step({"place": p, "push": 0.5}, t)["x"] for track, p, t in zip(tracks, places, times, strict=True)
        ]
        assert found["x"] == pytest.approx(expected)
    assert batch.track(1).step({}, 7.0).mean == pytest.approx(tracks[1].step({}, 7.0).mean)


def test_a_result_that_is_not_finite_refuses_its_own_track_alone():
    batch = made_model(CART).batch(2)
    batch.step({"place": 1.0}, 0.0)
    before = batch.track(0).save()
    found = batch.step({"place": 2.0}, [1e30, 1.0])
    assert found.refused.tolist() == [True, False] and np.isnan(found["x"]).tolist() == [True, False]
    assert batch.track(0).save() == before != batch.track(1).save()


@pytest.mark.parametrize(
    ("values", "time", "expected"),
    [
        ({"place": np.array([1, np.inf])}, None, "place of track 1 is infinite"),
        ({"place": [1, "2"]}, None, "not a number"),
        ({"plac": 1}, None, "Did you mean 'place'"),
        (np.zeros((3, 3)), None, r"takes \(2, 3\)"),
        ({}, [1, 2, 3], "time has shape"),
        ({}, [9, 3], "Track 1: time goes backwards"),
    ],
)
def test_bad_input_changes_no_track(values, time, expected):
    batch = made_model(CART).batch(2)
    batch.step({}, 5.0)
    before = [batch.track(k).save() for k in (0, 1)]
    with pytest.raises(ReadingError, match=expected):
        batch.step(values, time)
    assert [batch.track(k).save() for k in (0, 1)] == before
