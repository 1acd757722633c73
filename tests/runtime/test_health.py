"""A track that is lost says so, and finds itself again."""

import functools
from pathlib import Path

import numpy as np
import pytest

from benchmarks import faults
from kalmanrt import Model, PrecisionWarning, ReadingError, bundled
from kalmanrt_client import Client
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server
from kalmanrt_service.settings import Settings
from tests.runtime.test_trouble import CALM_CAR
from tests.systems import CART, RADAR, WALK, made_model, model_bytes, read_columns, system

INS, ATTITUDE = (load_system(name).text for name in ("ins", "attitude"))
LINE = """
name = "line"
dt = 0.1
states.x = { rate = "v", start = "fix", start_std = 3, noise_std = 0.01 }
states.v = { rate = 0, start_std = 10, noise_std = 0.02 }
observations.fix = { model = "x", noise_std = 0.5, gate = 4 }
"""


@functools.cache
def drives(text, tracks=3, seconds=70):
    made = system(text)
    times = made.dt * np.arange(1, round(seconds / made.dt) + 1)
    drawn = simulate(made, tracks, len(times), np.random.default_rng(1))
    return [faults.Drive(times, *track) for track in zip(*drawn, strict=True)]


def assert_says_so_and_recovers(text, drive, judged):
    """The judged axes include the heading."""
    errors, healthy, _ = faults.follow(made_model(text), drive, judged)
    assert errors[drive.times > drive.ends + 30].max() < 5
    assert healthy[drive.times < faults.AT].all() and healthy[drive.times > drive.ends + 30].all()
    return errors, healthy


@pytest.mark.parametrize("seconds", [10, 20, 30])
def test_an_inertial_filter_is_right_again_after_rows_were_lost(seconds):
    for drive in drives(INS, seconds=95)[seconds // 10 - 1 :][:2]:
        assert_says_so_and_recovers(INS, faults.without_rows(drive, seconds), 9)


@pytest.mark.parametrize("axis", ["gyro_x", "gyro_z"])
@pytest.mark.parametrize(("text", "judged"), [(INS, 9), (ATTITUDE, 3)], ids=["ins", "attitude"])
def test_one_absurd_gyro_sample_is_told_and_overcome(text, judged, axis):
    drive = faults.with_error(drives(text)[0], made_model(text).inputs.index(axis), 327)
    errors, healthy = assert_says_so_and_recovers(text, drive, judged)
    assert (errors > 10).sum() > 100 and healthy[errors > 10].mean() < 0.1


def write_fixes(fixes, dt=0.1):
    Path("log.csv").write_text("time,fix\n" + "".join(f"{dt * k:.1f},{x}\n" for k, x in enumerate(fixes, 1)))


def with_a_burst():
    """3 s of false fixes, from the 71st row on."""
    return 0.1 * np.arange(1, 101) + np.random.default_rng(0).normal(0, 0.5, 100) - 140 * (np.arange(100) >= 70)


def test_a_gate_that_gives_way_is_told(kalmanrt):
    write_fixes(with_a_burst())
    Path("model.onnx").write_bytes(model_bytes(LINE))
    result = kalmanrt("run", "model.onnx", "log.csv")
    assert read_columns(result.out)["x"][-1] == pytest.approx(-130, abs=1)
    gate, stretch = result.err.splitlines()
    assert "the gate of fix left out 15 of 100 readings, and gave way at line 87" in gate and "`patience`" in gate
    assert (
        "lines 74 to " in stretch
        and "(time 7.3 to " in stretch
        and "unhealthy, with large innovations of fix" in stretch
    )


@pytest.mark.parametrize(("patience", "left_out"), [(0.45, 5), (2.05, 21), (10, 30), ("inf", 30)])
def test_patience_is_the_seconds_until_a_sensor_is_believed(kalmanrt, patience, left_out):
    write_fixes(with_a_burst())
    Path("model.onnx").write_bytes(model_bytes(LINE.replace("4 }", f"{{ sigmas = 4, patience = {patience} }} }}")))
    result = kalmanrt("run", "model.onnx", "log.csv", "--diagnostics")
    columns = read_columns(result.out)
    assert np.flatnonzero(columns["fix_gated"]).tolist() == [*range(70, 70 + left_out)]
    assert columns["x"][-1] == pytest.approx(10 if left_out == 30 else -130, abs=1)
    assert ("gave way" in result.err) == (left_out < 30) and f"left out {left_out} of 100" in result.err


def test_endless_patience_holds_off_a_restart_too():
    track = made_model(LINE.replace("4 }", "{ sigmas = 4, patience = inf } }").replace("0.02", "0")).track()
    estimates = [track.step([1e5 * (k > 300)], k) for k in range(700)]
    assert abs(estimates[-1]["x"]) < 1 and not estimates[-1].healthy and not track.restarts


@pytest.mark.parametrize("kind", ["ekf", "ukf", "adaptive", "rkn"])
def test_a_sensor_that_is_wrong_for_a_minute_restarts_nothing_but_a_stuck_filter_is_restarted(kind):
    """It is so sure of itself that it would take hours to follow."""
    stuck = WALK.replace("start = 0.0, start_std = 1.0, noise_std = 0.3", 'start = "gauge", noise_std = 1e-4')
    track = made_model(stuck, kind).track()
    errors = np.random.default_rng(0).normal(size=2300) + 30 * np.repeat([0, 1, 0, 1], [1900, 60, 140, 200])
    estimates = [track.step([error]) for error in errors]
    assert [k for k, estimate in enumerate(estimates) if estimate.restarted] == [pytest.approx(2203, abs=3)]
    healthy = np.array([estimate.healthy for estimate in estimates])
    assert healthy[:1900].all() and not healthy[1903:1960].any() and healthy[1975:2100].all() and healthy[2210:].all()
    assert estimates[-1]["level"] == pytest.approx(30, abs=0.5)


def test_a_restart_gives_up_a_bias_and_keeps_what_has_moved():
    model = made_model("""
        name = "three"
        dt = 1
        states.seen = { next = "seen", start = "gauge", noise_std = 0 }
        states.bias = { next = "bias", start = 2, noise_std = 1e-5 }
        states.driven = { next = "driven + dt", start_std = 3, noise_std = 0 }
        observations.gauge = { model = "seen", noise_std = 1, gate = 4 }
    """)
    track = model.track(start={"bias": 7})
    for count in range(1, 1000):
        estimate = track.step([100.0 * (count // 2) ** 2])
        if estimate.restarted:
            break
    assert count < 60 and estimate.mean == pytest.approx([100 * (count // 2) ** 2, 2, count])
    assert estimate.std == pytest.approx([0.5**0.5, 1, 3], rel=1e-3) and estimate.healthy


def test_every_way_of_running_tells_the_same_health_and_restarts(kalmanrt):
    fixes = np.random.default_rng(0).normal(0, 0.5, 200) + 50 * np.maximum(np.arange(200) - 40, 0) ** 1.5 * (
        np.arange(200) < 130
    )
    model, times = made_model(LINE, name="line"), np.arange(1, 201) / 10
    track, batch = model.track(), model.batch(2)
    alone = [track.step([fix], time) for fix, time in zip(fixes, times, strict=True)]
    expected = [(estimate.healthy, estimate.restarted) for estimate in alone]
    assert {*expected} >= {(True, False), (False, False), (True, True)}
    together = [batch.step([[0], [fix]], time) for fix, time in zip(fixes, times, strict=True)]
    assert [(own.healthy[1], own.restarted[1]) for own in together] == expected and together[60].healthy[0]
    with Server(create_app([model]), port=0).in_background() as server, Client(server.stream_url("line")) as client:
        replies = [client.step({"fix": fix}, time) for fix, time in zip(fixes, times, strict=True)]
    assert [(reply.healthy, reply.restarted) for reply in replies] == expected
    write_fixes(fixes)
    Path("model.onnx").write_bytes(model_bytes(LINE))
    kalmanrt("export", "model.onnx", "--format", "native", "-o", "model.so")
    for name in ("model.onnx", "model.so"):
        assert f"at line {2 + [own for _, own in expected].index(True)}." in kalmanrt("run", name, "log.csv").err
        found = read_columns(kalmanrt("run", name, "log.csv", "--diagnostics").out)["healthy"]
        assert found.tolist() == [own for own, _ in expected]


def test_several_objects_with_no_track_column_are_no_healthy_track():
    ranges = np.tile([50.0, 80, 110], 60) + np.random.default_rng(0).normal(0, 0.5, 180)
    log = {"time": np.repeat(np.arange(60.0), 3), "range": ranges, "bearing": np.tile([2.5, 2.7, 2.9], 60)}
    with pytest.warns(UserWarning, match="unhealthy.*give the log a `track` column"):
        found = made_model(RADAR).run(log, diagnostics=True)
    assert not found["healthy"][5:].any()


@pytest.mark.filterwarnings("ignore::kalmanrt.PrecisionWarning")
@pytest.mark.parametrize("source", ["released", "new", "service"])
def test_a_wild_first_fix_is_given_up_though_every_fix_is_late(source):
    released = next(path for path in bundled.MODELS if path.stem == "vehicle-ekf")
    model = Model.load(released) if source == "released" else made_model(CALM_CAR, name="car")
    drive = drives(CALM_CAR)[0]
    readings, far = [], 1e8 if source == "released" else 1e6  # its tuned noises are larger
    for time, (north, east, wheel, turn) in zip(drive.times[:40], drive.values, strict=False):
        fix = {"gps_north": north + far * (not readings), "gps_east": east}
        readings += [({"wheel_speed": wheel, "yaw_rate": turn}, time + 0.25), (fix, time)]

    def followed(step):
        for reading in readings:
            try:
                yield step(*reading)
            except Exception as error:
                assert error.code == "wild_reading"

    if source == "service":
        app = create_app([model], Settings(max_delay=2))
        with Server(app, port=0).in_background() as server, Client(server.stream_url("car")) as client:
            estimates = list(followed(client.step))
    else:
        estimates = list(followed(model.track(max_delay=2).step))
    assert len(readings) - len(estimates) == 9 and sum(estimate.restarted for estimate in estimates) == 1
    assert not estimates[6].healthy and estimates[-1].healthy and estimates[-1].time == 20.25
    assert estimates[-1].mean[:2] == pytest.approx(drive.truth[39, :2], abs=8)


@pytest.mark.parametrize("apart", [1e-3, 9e-3])
def test_readings_from_a_buffer_are_only_refused(apart):
    track = made_model(CART).track()
    track.step({"place": 1}, 100)
    for count in range(10):
        with pytest.raises(ReadingError, match="backwards"):
            track.step({"place": 1}, 99.905 + count * apart)
    assert track.healthy and not track.step({"place": 1}, 100.5).restarted


@pytest.mark.parametrize("way", ["track", "batch", "log"])
def test_float32_far_from_the_origin_is_warned_of_by_the_accuracy_that_is_reported(way):
    model, drive = made_model(INS), drives(INS)[0]
    values = drive.values[:300].copy()
    values[:, 0] += 2e5
    values[:, model.inputs.index("gnss_north_std") :][:, :3] = 0.01
    values[:, :3] = np.where(np.isnan(values[:, :3]), np.nan, drive.truth[:300, :3] + [2e5, 0, -0.5])
    with pytest.warns(PrecisionWarning, match='north is about 20.*its std of.*precision = "float64"'):
        if way == "log":
            model.run(dict(zip(model.inputs, values.T, strict=True)))
        stepper = model.track() if way == "track" else model.batch(1)
        for row in values[: len(values) * (way != "log")]:
            stepper.step(row if way == "track" else row[None])
