"""Tracks that would refuse or spoil every later reading. Each must be right again within 20 good ones."""

import functools
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from kalmanrt import Model, ReadingError, bundled
from kalmanrt_models.systems.simulation import simulate
from tests.runtime.test_trouble import CALM_CAR
from tests.systems import CART, made_model, model_bytes, read_columns, system

pytestmark = pytest.mark.filterwarnings("ignore::kalmanrt.PrecisionWarning")
BEFORE, GOOD, WEEK = 300, 20, 604_800.0
MODELS = ["ekf", "rkn", "adaptive", "cart"]


@functools.cache
def case(name):
    """(model, its file, values, truth, the error allowed in the first state)"""
    drawn = simulate(system(CART if name == "cart" else CALM_CAR), 1, BEFORE + 1 + GOOD, np.random.default_rng(3))
    if name == "cart":  # it does not start from an observation, and by now is far from its start
        return made_model(CART), model_bytes(CART), drawn.values[0], drawn.truth[0], 2
    path = next(path for path in bundled.MODELS if path.stem == f"vehicle-{name}")
    return Model.load(path), path.read_bytes(), drawn.values[0], drawn.truth[0], 8


def troubled(name, fault):
    """(values, times), with the fault at row BEFORE."""
    values = case(name)[2].copy()
    times = 1000 + 0.5 * np.arange(len(values))
    if fault == "future":
        times[BEFORE] = 4e9
    elif fault == "reset":
        times[BEFORE + 1 :] -= times[BEFORE + 1]
    elif fault == "week":
        times[BEFORE + 1 :] += WEEK
    elif fault == "first":
        values[: BEFORE + 1, :2] = np.nan
        values[BEFORE, :2] = 1e20
    else:
        values[BEFORE, fault[0]] = fault[1]
    return values, times


FAULTS = ["future", "reset", "week", "first", (0, 1e20), (1, -1e9), (2, 1e12), (0, 3e38)]


def follow(model, values, times, is_resumed=False):
    """Each row's first state, or NaN if it was refused; and whether it restarted the track."""
    track, found = model.track(), np.full((len(values), 2), [np.nan, 0])
    for row, (given, time) in enumerate(zip(values, times, strict=True)):
        with suppress(ReadingError):
            estimate = track.step(given, time)
            found[row] = estimate.mean[0], estimate.restarted
        if is_resumed:
            track = model.track(resume=track.save(with_refusals=True))
    return found


@pytest.mark.parametrize("fault", FAULTS, ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_a_track_is_right_again_and_says_that_it_started_afresh(name, fault):
    model, _, _, truth, allowed = case(name)
    found = follow(model, *troubled(name, fault))
    assert abs(found[-1, 0] - truth[-1, 0]) < allowed and not found[:BEFORE, 1].any()
    if fault in ("reset", "week") or (fault == "future" and not np.isnan(found[BEFORE, 0])):
        assert found[:, 1].any()
    np.testing.assert_array_equal(follow(model, *troubled(name, fault), is_resumed=True), found)


def test_a_lone_wild_value_is_refused_and_costs_nothing():
    model, _, values, *_ = case("ekf")
    track = model.track()
    for row in values[:50]:
        track.step(row)
    before = track.save()
    for _ in range(30):
        with pytest.raises(ReadingError) as refusal:
            track.step({"gps_north": 1e20})
        assert refusal.value.code == "wild_reading" and track.save() == before
        assert not track.step(values[49], 0).restarted
        before = track.save()


def test_another_sensor_that_agrees_does_not_hold_up_a_true_jump():
    track = case("ekf")[0].track()
    track.step({"gps_north": 0, "gps_east": 0}, 0)
    for count in range(1, 13):
        track.step({"wheel_speed": 10}, count / 2)
        with suppress(ReadingError):
            estimate = track.step({"gps_north": 2e6 + 5 * count, "gps_east": 0}, count / 2)
    assert estimate["north"] == pytest.approx(2e6 + 60, abs=10)


@pytest.mark.parametrize("max_delay", [None, 2])
def test_old_readings_that_are_sent_again_restart_nothing(max_delay):
    track = made_model(CART).track(max_delay=max_delay)
    for now in range(100):
        track.step({"place": 1}, now / 2)
    for again in (range(9), [5] * 30, [20, 21, 22] * 10):
        before = track.save()
        for old in again:
            with pytest.raises(ReadingError):
                track.step({"place": 1}, old / 2)
        assert track.save() == before and not track.step({"place": 1}, track.time + 0.5).restarted


@pytest.mark.parametrize("fault", ["reset", "week", (0, 1e20)], ids=str)
def test_a_batch_recovers_as_a_track_does(fault):
    model, (values, times) = case("rkn")[0], troubled("rkn", fault)
    batch, found = model.batch(2), np.full((len(values), 2), [np.nan, 0])
    for row, (given, time) in enumerate(zip(values, times, strict=True)):
        with suppress(ReadingError):
            estimates = batch.step([case("rkn")[2][row], given], [row / 2, time])
            found[row] = estimates.mean[1, 0], estimates.restarted[1]
            assert not estimates.restarted[0]
    np.testing.assert_allclose(found, follow(model, values, times), atol=0.05)


@pytest.mark.parametrize(("name", "fault"), [("rkn", "week"), ("ekf", (0, 1e20))], ids=str)
def test_a_log_recovers_with_a_warning(kalmanrt, name, fault):
    model, content, *_ = case(name)
    values, times = troubled(name, fault)
    Path("model.onnx").write_bytes(content)
    header = ",".join(["time", *model.inputs])
    np.savetxt("log.csv", np.column_stack([times, values]), delimiter=",", header=header, comments="")
    result = kalmanrt("run", "model.onnx", "log.csv")
    np.testing.assert_allclose(read_columns(result.out)["north"], follow(model, values, times)[:, 0], atol=1e-3)
    assert ("started afresh" if fault == "week" else f"line {BEFORE + 2}: The reading is wild") in result.err


DRIVER = """
#include <stdio.h>
#include "model.h"
int main(void) {
    static model_state state;
    float reading[MODEL_NUM_READING_VALUES], estimate[MODEL_NUM_STATES];
    double time, last = -1;
    while (fread(&time, sizeof time, 1, stdin) && fread(reading, sizeof reading - sizeof *reading, 1, stdin)) {
        reading[MODEL_READING_DT] = last < 0 ? MODEL_DT : (float)(time - last);
        if (model_step(&state, reading, estimate, NULL) != MODEL_OK) puts("nan 0");
        else printf("%.9g %d\\n", estimate[0], state.restarted), last = time;
    }
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
@pytest.mark.parametrize("name", ["ekf", "rkn", "cart"])
def test_the_c_follows_the_same_rules_and_compiles_as_cpp(kalmanrt, name):
    model, content, *_ = case(name)
    Path("model.onnx").write_bytes(content)
    kalmanrt("export", "model.onnx", "--format", "c", "-o", ".")
    Path("driver.c").write_text(DRIVER)
    command = (
        "c++ -x c++ -Wall -Wextra -Werror -pedantic -DKALMANRT_NO_MAIN driver.c model.c model_selftest.c -o driver"
    )
    subprocess.run(command.split(), check=True)
    for fault in FAULTS:
        values, times = troubled(name, fault)
        given = b"".join(time.tobytes() + row.tobytes() for time, row in zip(times, values.astype("f"), strict=True))
        found = np.loadtxt(subprocess.check_output(["./driver"], input=given).decode().splitlines())
        assert abs(found[-1, 0] - case(name)[3][-1, 0]) < case(name)[4], fault
        if fault in ("reset", (0, 1e20), (1, -1e9)):  # the others go through overflows, which rounding decides
            np.testing.assert_allclose(found, follow(model, values, times), atol=0.05)
