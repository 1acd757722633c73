"""Logs that read well, and could mean something else."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants

from kalmanrt import LogError
from kalmanrt.description import Description, Quantity, StateLayout
from kalmanrt.units import conversion
from kalmanrt_logs.reading import reader
from kalmanrt_logs.reading.reader import Log, LogOptions
from tests.systems import SHARED, needs_shared, read_columns

MODEL = Description(
    "", "", 0.1, (Quantity("x"),), (Quantity("y", "m/s"),), (), True, "float64", StateLayout(6, 0, 1), ""
)


def read(text, model=MODEL, **options):
    warnings = []
    block = Log("log", model, LogOptions(**options, warn=warnings.append), content=text.encode()).whole()
    return block, " ".join(warnings)


@pytest.mark.parametrize(
    ("theirs", "ours", "expected"),
    [
        ("km/h", "m/s", constants.kmh),
        ("Knots", "Meters/second", constants.knot),
        ("mph", "m s^-1", constants.mph),
        ("g", "m/s²", constants.g),
        ("mG", "m/s/s", constants.g / 1000),
        ("G", "µT", 100),
        ("km/h/s", "m/s^2", constants.kmh),
        ("°/s", "rad/s", constants.degree),
        ("rpm", "deg/s", 6),
        ("ft/min", "m/s", constants.foot / 60),
        ("psi", "hPa", constants.psi / 100),
        ("°F", "degC", constants.convert_temperature(1, "F", "C")),
    ],
)
def test_a_unit_is_converted(theirs, ours, expected):
    model = replace(MODEL, controls=(Quantity("u", ours),), observations=(Quantity("y", ours),))
    block, said = read(f"y ({theirs}),U [{theirs}]\n1,1\n", model)
    assert block.values[0] == pytest.approx([expected] * 2) and not said


@given(st.text("mskghdera/^2-1°. ", max_size=9), st.sampled_from(["m/s", "rad", "g", "K"]))
def test_any_unit_converts_there_and_back_or_not_at_all(one, other):
    there, back = conversion(one, other), conversion(other, one)
    assert (there is None) == (back is None)
    if there:
        assert (3 * there.scale + there.offset) * back.scale + back.offset == pytest.approx(3)


@pytest.mark.parametrize(
    ("header", "column", "value", "warned"),
    [
        ("Speed (km/h)", "Speed", 10, False),
        ("Speed (km/h)", "Speed (km/h)", 10, False),
        ("y (km/h)", "y (km/h)", 36, True),
        ("speed_kmh", "speed_kmh", 36, True),
        ("Speed (deg)", "Speed", 36, True),
    ],
)
def test_a_unit_under_another_name(header, column, value, warned):
    block, said = read(f"{header}\n36\n", columns={"y": column})
    assert block.values[0, 0] == pytest.approx(value) and (header in said) == warned


def test_an_odd_unit_is_named_where_the_system_states_none():
    assert "'u (deg/s)' is in deg/s" in read("y,u (deg/s)\n1,1\n", replace(MODEL, controls=(Quantity("u"),)))[1]


@pytest.mark.parametrize("courses", [[31.4, 31.3, 31.8, 32.5, 32.3, 33.0], [31, 32, 35, 35, 41, 47]])
def test_a_course_is_not_taken_for_the_names_of_tracks(courses):
    text = "time,latitude,track,y\n" + "".join(f"{k / 10},50,{course},1\n" for k, course in enumerate(courses))
    with pytest.raises(LogError, match=r"'track' looks like a course.*track=none"):
        read(text)
    assert not read(text, columns={"track": "none"})[0].tracks.any()
    assert read(text, columns={"track": "track"})[0].tracks.max() >= 4


def test_numbered_tracks_pass():
    assert not read("time,latitude,track,y\n" + "".join(f"{k // 3 / 10},50,{17 + k % 3},1\n" for k in range(9)))[1]


@pytest.mark.parametrize("header", ["Device Time", "UnixTimeMillis", "gps_time_s", "header.stamp", "Zeit [s]", "iTOW"])
def test_a_time_under_another_name_is_named(header):
    assert f"time={header}" in read(f"{header},y\n0,1\n")[1]
    assert header in read(f'{{"{header}": 0, "y": 1}}\n')[1]


@pytest.mark.parametrize("first", [10 * 3600 + 14 * 60 + 58, 9 * 3600 - 2, 86398])
@pytest.mark.parametrize("block_rows", [7, 1000])
def test_times_as_hhmmss(first, block_rows, monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK_ROWS", block_rows)
    tenths = (10 * first + np.arange(700)) % 864_000
    text = "time y\n" + "".join(f"{t // 36000:02}{t // 600 % 60:02}{t % 600 / 10:05.2f} 1\n" for t in tenths)
    block, said = read(text)
    np.testing.assert_allclose(np.diff(block.times), 0.1, atol=1e-6)
    assert "HHMMSS" in said and np.abs(np.diff(read(text, time_unit="s")[0].times)).max() > 40


def test_seconds_of_the_day_stay_seconds():
    times = 36_000 + np.arange(3000) / 10
    block, said = read("time,y\n" + "".join(f"{time:.1f},1\n" for time in times))
    assert block.times == pytest.approx(times) and not said


def test_a_vbo_file_with_its_sections_and_units():
    text = "Made today\n\n[header]\ntime\ny kmh\n\n[column names]\ntime y\n\n[data]\n101459.90 036.0\n101500.00 072.0\n"
    block, _ = read(text)
    assert block.values[:, 0] == pytest.approx([10, 20]) and np.diff(block.times) == pytest.approx([0.1])


def test_of_tagged_records_only_the_right_kind_is_read():
    text = "# Raw,time,a\n#\n# Fix,time,y\n#\nRaw,0,7\nFix,0,1\nNav,1,2,3,4\nRaw,0.1,7\nFix,0.1,2\n"
    assert read(text)[0].values[:, 0].tolist() == [1, 2]


def test_a_quaternion_that_changes_its_sign_is_warned_of():
    model = replace(MODEL, observations=tuple(map(Quantity, "abcd")))
    rows = [f"{abs(w := math.cos(t))},0,0,{math.copysign(math.sin(t), w)}\n" for t in np.arange(1.4, 1.7, 0.05)]
    assert "line 6: a, b, c, d look like a quaternion" in read("a,b,c,d\n" + "".join(rows), model)[1]
    assert not read("a,b,c,d\n" + "".join(rows[:4]), model)[1]


CASES = {
    "track-is-course": ["--column", "time=timestamp", "--column", "track=none"],
    "time-by-another-name": ["--column", "time=Device Time"],
    "unit-with-column": ["--column", "wheel_speed=Vehicle speed"],
    "tagged-records": ["--column", "time=UnixTimeMillis", "--time-unit", "ms"],
    **{name: [] for name in ("unit-g", "angle-in-degrees", "time-hhmmss", "time-hhmmss-whole-vbo", "long-step")},
}


@needs_shared
@pytest.mark.parametrize("name", CASES)
def test_the_cases_from_real_files(kalmanrt, name):
    folder = SHARED.parent / "cases" / "logs" / name
    kalmanrt("export", folder / "system.toml", "-o", "model.onnx")
    printed = kalmanrt("run", "model.onnx", next(folder.glob("log.*")), *CASES[name]).out
    found, expected = (
        read_columns("\n".join(line.partition(",")[2] for line in text.splitlines()))
        for text in (printed, (folder / "expected.csv").read_text())
    )
    for key, column in expected.items():
        np.testing.assert_allclose(found[key], column, rtol=2e-4, atol=2e-4)
