import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmanrt import KalmanrtError, Model, ReadingError
from tests.systems import CART, FILTERS, ROBOT, WALK, gappy_track, made_model, model_bytes


def test_importing_the_runtime_loads_nothing_heavy():
    code = "import sys, kalmanrt; print({'torch', 'sympy', 'fastapi', 'onnx', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("kind", FILTERS)
def test_a_resumed_track_continues_bit_for_bit(kind):
    unbroken, saved = made_model(ROBOT, kind).track(), made_model(ROBOT, kind).track().save()
    other_process = made_model(ROBOT, kind)
    for row, time in zip(*gappy_track(ROBOT), strict=True):
        resumed = other_process.track(resume=saved)
        found, expected = resumed.step(row, time), unbroken.step(row, time)
        np.testing.assert_array_equal(found.mean, expected.mean)
        np.testing.assert_array_equal(found.covariance, expected.covariance)
        saved = resumed.save()


def test_a_saved_track_is_refused_by_a_model_of_the_same_shape():
    with pytest.raises(KalmanrtError, match="another model"):
        made_model(CART.replace("0.7", "0.8")).track(resume=made_model(CART).track().save())


def test_a_saved_track_with_any_byte_changed_or_cut_is_refused():
    model = made_model(CART)
    saved = model.track().save()
    for at in range(len(saved)):
        for damaged in (saved[:at], saved[:at] + bytes([saved[at] ^ 4]) + saved[at + 1 :]):
            with pytest.raises(KalmanrtError):
                model.track(resume=damaged)


def test_a_track_waits_for_its_start_and_remembers_controls_meanwhile():
    model = made_model(ROBOT)
    track = model.track()
    for values in ({"turn": 0.5, "compass": 1.0}, {"gps_north": 9.0}):
        waiting = track.step(values)
        assert not waiting.started and np.isnan(waiting.mean).all() and np.isnan(waiting.covariance).all()
    fix = {"gps_north": 70.0, "gps_east": 30.0}
    first = track.step(fix)
    np.testing.assert_array_equal(first.mean, model.track().step(fix | {"turn": 0.5}).mean)
    assert first.mean == pytest.approx([70, 30, 3.1], abs=0.1)


def test_a_given_start_replaces_the_systems():
    assert made_model(CART).track(start={"x": 0.0}).step({}).mean == pytest.approx([-0.25, -0.5])
    robot = made_model(ROBOT)
    assert robot.track(start={"north": 3, "east": 4, "heading": 0}).step({}).mean == pytest.approx([3.4, 4, 0])
    partly = robot.track(start={"north": 3, "heading": 0})
    assert not partly.step({}).started
    assert partly.step({"gps_east": 8}).mean == pytest.approx([3.4, 8, 0])
    with pytest.raises(KalmanrtError, match="Did you mean 'north'"):
        robot.track(start={"nort": 3})


def test_the_step_is_the_usual_one_unless_both_readings_have_a_time():
    track = made_model(WALK).track()
    variances = [track.step({}, time).covariance.item() for time in (1.7e9, 1.7e9 + 0.25, None, 5.0, 5.0, 8)]
    assert np.diff([1, *variances]) / 0.09 == pytest.approx([1, 0.25, 1, 1, 0, 3], abs=1e-4)


@pytest.mark.parametrize(
    "values",
    [[1, None, 2], (1.0, math.nan, 2.0), np.array([1, np.nan, 2], np.float32), {"push": np.int8(2), "place": 1}],
)
def test_values_come_by_name_or_in_order(values):
    model = made_model(CART)
    np.testing.assert_array_equal(model.track().step(values).mean, model.track().step({"place": 1.0, "push": 2.0}).mean)


def test_an_estimate_and_its_track_leave_each_other_alone():
    track, twin = made_model(CART).track(), made_model(CART).track()
    first, expected = track.step({"place": 1.0}), twin.step({"place": 1.0}).mean
    second = track.step({"place": 5.0})
    np.testing.assert_array_equal(first.mean, expected)
    second.mean[:] = 99
    twin.step({"place": 5.0})
    assert track.save() == twin.save()


@pytest.mark.parametrize(
    ("values", "time", "code", "expected"),
    [
        ({"plase": 1.0}, None, "unknown_name", "'plase'. Did you mean 'place'"),
        ({"place": "1.5"}, None, "not_a_number", "place is '1.5'"),
        ({"place": True}, None, "not_a_number", "place"),
        ({"push": -math.inf}, None, "not_finite", "push is infinite"),
        ([1.0, 1e39, 0.0], None, "not_finite", "mixed.*too large"),
        ({"place": 10**400}, None, "not_finite", "place"),
        ([1.0], None, "wrong_length", "3 values in the order place, mixed, push"),
        ("abc", None, "wrong_length", "3 values"),
        ({}, 9.5, "time_backwards", "from 10.0 to 9.5"),
        ({}, math.inf, "not_finite", "time"),
        ({}, "noon", "not_a_number", "time"),
        ({}, 1e30, "result_not_finite", "keeps its last state"),
        ({}, 1e300, "result_not_finite", "keeps its last state"),
    ],
)
def test_a_bad_reading_is_refused_and_harms_nothing(values, time, code, expected):
    track = made_model(CART).track()
    track.step({"place": 1.0}, 10.0)
    before = track.save()
    with pytest.raises(ReadingError, match=expected) as refusal:
        track.step(values, time)
    assert refusal.value.code == code and track.save() == before


@pytest.mark.filterwarnings("ignore::kalmanrt.PrecisionWarning")
@given(st.lists(st.tuples(st.lists(st.floats(), min_size=3, max_size=3), st.none() | st.floats()), max_size=6))
def test_no_reading_gives_a_nan(readings):
    track = made_model(CART, "adaptive").track()
    for values, time in readings:
        before = track.save()
        try:
            estimate = track.step(values, time)
        except ReadingError:
            assert track.save() == before
        else:
            assert np.isfinite(estimate.mean).all() and np.isfinite(estimate.covariance).all()


def test_tracks_of_one_model_run_in_threads():
    model = made_model(WALK)

    def run(level):
        track = model.track()
        return [track.step([level])["level"] for _ in range(300)]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(8))) == list(map(run, range(8)))


def with_metadata(change):
    model = onnx.load_from_string(model_bytes(CART))
    text = change(model.metadata_props.pop().value)
    onnx.helper.set_model_props(model, {"kalmanrt": text} if text else {})
    return model.SerializeToString()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (lambda: model_bytes(CART)[:2000], "cut off"),
        (lambda: b"", "cut off"),
        (lambda: b"time,place\n", "not an ONNX model"),
        (lambda: b"PK\x03\x04 archive/data.pkl", "looks like a checkpoint"),
        (lambda: with_metadata(lambda text: None), "not a kalmanrt model"),
        (lambda: with_metadata(lambda text: text[:50]), "damaged"),
        (lambda: with_metadata(lambda text: text.replace('"size": ', '"size": 1')), "damaged"),
        (lambda: with_metadata(lambda text: '{"format": 3}'), "format 3.*Upgrade"),
    ],
)
def test_a_bad_model_file_is_named_with_its_fault(content, expected, tmp_path):
    (tmp_path / "bad.onnx").write_bytes(content())
    with pytest.raises(KalmanrtError, match=rf"bad\.onnx.*{expected}"):
        Model.load(tmp_path / "bad.onnx")
