"""Map files: positions and the way back, truth from another recording, guesses, and mistakes."""

import json
import tomllib
from pathlib import Path

import gpxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmanrt import LogError, Model, bundled
from kalmanrt.description import Origin
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import load_map
from kalmanrt_logs.maps.timing import interpolated
from tests.recordings.making import START, converted, fix, gga, imu, odometry, sentence, write_bag
from tests.recordings.test_formats import POS, ULOG
from tests.systems import read_columns

PLACE = """name = "place"
dt = 1
states.position = { parts = ["north", "east"], unit = "m", next = "position", start = "gps", noise_std = 1000 }
observations.gps = { parts = ["gps_north", "gps_east"], unit = "m", model = "position", noise_std = 1e-3 }
"""
POSITIONS = """[[positions]]
latitude = "lat"
longitude = "lon"
north = "gps_north"
east = "gps_east"
[estimates]
north = "north"
east = "east"
"""


def test_a_position_agrees_with_the_ellipsoids_radii():
    frame, sine = LocalFrame(Origin(60, 10), None, print), np.sin(np.radians(60))
    found = frame.local(np.array([60.001, 60.0]), np.array([10, 10.001]), None)
    squeeze = 1 - 0.00669437999014 * sine**2
    radii = 6378137 * (1 - 0.00669437999014) / squeeze**1.5, 6378137 / squeeze**0.5 * 0.5
    assert (found["north"][0], found["east"][1]) == pytest.approx(np.radians(0.001) * np.array(radii), abs=1e-4)


@given(
    st.floats(-85, 85),
    st.floats(-180, 180),
    st.floats(-0.3, 0.3),
    st.floats(-0.3, 0.3),
    st.floats(-400, 9000),
    st.booleans(),
)
def test_a_position_goes_back_within_a_millimetre(latitude, longitude, north, east, height, has_up):
    frame, point = (
        LocalFrame(Origin(latitude, longitude), None, print),
        np.array([[latitude + north], [longitude + east], [height]]),
    )
    local = frame.local(*point)
    back = frame.geodetic(local["north"], local["east"], local["up"] if has_up else None)
    misses = (np.ravel(back[:2]) - point[:2, 0] + 180) % 360 - 180
    assert np.abs(misses).max() * 111_700 < 1e-3


def test_a_model_keeps_the_origin_that_it_was_trained_through(kalmanrt):
    Path("place.toml").write_text(PLACE)
    Path("map.toml").write_text(POSITIONS)
    for name, first in (("a", 48.0), ("b", 48.001), ("far", 52.0)):
        rows = (f"{'<&>' * (name == 'b')},{1.7e9 + k},{first + k * 1e-5},11\n" for k in range(40))
        Path(f"{name}.csv").write_text("track,time,lat,lon\n" + "".join(rows))
    kalmanrt("train", "place.toml", "a.csv", "b.csv", "--map", "map.toml", "--filter", "ekf", "--updates", 1, "-o", "c")
    kalmanrt("export", "c", "-o", "place.onnx")
    assert Model.load("place.onnx").description.origin == (48, 11, 0)
    found = Model.load("place.onnx").run("b.csv", map="map.toml")
    assert found["north"][0] == pytest.approx(111.19, abs=0.01)
    assert found["latitude"] == pytest.approx(48.001 + np.arange(40) * 1e-5, abs=5e-9)
    for suffix in ("gpx", "geojson"):
        kalmanrt("run", "place.onnx", "b.csv", "--map", "map.toml", "-o", f"track.{suffix}")
    (track,) = gpxpy.parse(Path("track.gpx").read_text()).tracks
    last = track.segments[0].points[-1]
    assert (track.name, last.time.timestamp(), last.latitude) == ("<&>", 1.7e9 + 39, pytest.approx(48.00139, abs=1e-8))
    (feature,) = json.loads(Path("track.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"][0] == pytest.approx([11, 48.001], abs=1e-8)
    assert "445 km from the model's origin" in kalmanrt("run", "place.onnx", "far.csv", "--map", "map.toml").err
    assert "[estimates]" in kalmanrt("run", bundled.MODELS[0], bundled.DRIVE, "-o", "x.gpx", status=1).err


def test_a_guessed_map_runs_the_model_as_its_converted_log_does(kalmanrt):
    times = [START + k * 10**8 for k in range(50)]
    messages = [
        own
        for k, t in enumerate(times)
        for own in (imu(t, 0.0), odometry(t + 10**7, 11.1), fix(t + 10**7 * 2, 48 + k * 1e-5, 11.0))
    ]
    bag, model = write_bag("drive", messages), bundled.MODELS[-1]
    kalmanrt("init", "--map", bag, "--system", model, "-o", "map.toml")
    assert tomllib.loads(Path("map.toml").read_text())["columns"] == {
        "wheel_speed": {"field": "/odom.twist.twist.linear.x", "frame": "FLU"},
        "yaw_rate": {"field": "/imu/data.angular_velocity.z", "frame": "FLU"},
    }
    kalmanrt("convert", bag, "--map", "map.toml", "-o", "drive.csv")
    direct, plain = (
        read_columns(kalmanrt("run", model, *more).out) for more in ([bag, "--map", "map.toml"], ["drive.csv"])
    )
    np.testing.assert_array_equal(direct["north"], plain["north"])
    assert direct["latitude"][-1] == pytest.approx(48.00049, abs=2e-5)
    assert "init --map" in kalmanrt("run", model, bag, status=1).err
    assert "also an input" in kalmanrt("convert", "drive.csv", "--map", "map.toml", "-o", "drive.csv", status=1).err


def test_a_guess_leaves_open_what_it_cannot_tell(kalmanrt):
    Path("log").write_bytes(ULOG)
    result = kalmanrt("init", "--map", "log", "--system", "ins")
    guess = tomllib.loads(result.out)
    assert (
        guess["positions"][0]["down"] == "gnss_down" and guess["positions"][0]["latitude"] == "vehicle_gps_position.lat"
    )
    assert '# gyro_x = ""' in result.out and "gyro_x" not in guess["columns"] and "gyro_x" in result.err


def test_a_unit_in_the_map_reaches_the_model_directly_and_through_convert(kalmanrt):
    Path("log.csv").write_text("ms,V,yaw_rate,gps_north,gps_east\n500,36,0,0,0\n1000,36,0,5,0\n")
    columns = "\n".join(f'{name} = "{name}"' for name in ("yaw_rate", "gps_north", "gps_east"))
    text = (
        f'[columns]\ntime = {{ field = "ms", unit = "ms" }}\nwheel_speed = {{ field = "V", unit = "km/h" }}\n{columns}'
    )
    converted(kalmanrt, "log.csv", text)
    kalmanrt("convert", "log.csv", "--map", "map.toml", "-o", "plain.csv")
    model = Model.load(bundled.MODELS[-1])
    wanted = model.run(
        {"time": [0.5, 1], "wheel_speed": [10, 10], "yaw_rate": [0, 0], "gps_north": [0, 5], "gps_east": [0, 0]}
    )
    for found in (model.run("log.csv", map="map.toml"), model.run("plain.csv")):
        assert found["speed"] == pytest.approx(wanted["speed"])


@pytest.mark.parametrize("recording", ["dated", "undated", "since boot"])
def test_truth_in_gps_time_meets_readings_on_another_clock(kalmanrt, recording):
    Path("truth.pos").write_text(
        POS["dates"].replace("42.500", "42.000") + "2020/12/24 21:28:44.000 -0.5 90.0 14.0 1\n"
    )
    date = sentence("GPZDA,212824.00,24,12,2020,,") * (recording == "dated")
    Path("log").write_bytes(
        ULOG if recording == "since boot" else (gga("212824") + date + gga("212825") + gga("212827")).encode()
    )
    field = "vehicle_gps_position.alt" if recording == "since boot" else "GGA.altitude"
    found, _ = converted(kalmanrt, "log", f'[columns]\nseen = "{field}"\nup = "height"', "--truth", "truth.pos")
    assert [value for _, value in found["up"]] == [10, 12]


def test_truth_is_scored_and_trained_on(kalmanrt):
    lines = Path(bundled.DRIVE).read_text().splitlines()[:200]
    Path("whole.csv").write_text("\n".join([*lines, ""]))
    Path("readings.csv").write_text("".join(line.rsplit(",", 5)[0] + "\n" for line in lines))
    scores = [
        json.loads(kalmanrt("evaluate", bundled.MODELS[-1], "--json", "--log", *more).out)[0]["rmse"]
        for more in (["whole.csv"], ["readings.csv", "--truth", "whole.csv"])
    ]
    assert scores[0] == pytest.approx(scores[1])
    assert (
        "RMSE north"
        in kalmanrt(
            "train", "vehicle", "readings.csv", "--truth", "whole.csv", "--filter", "ekf", "--updates", 1, "-o", "c"
        ).out
    )


def test_truth_goes_the_short_way_round_and_not_across_a_gap():
    times, at = np.array([0, 10, 20, 30, 500]), np.array([-1, 5, 30, 100])
    angles = interpolated(at, times, np.array([[350.0], [10], [20], [30], [40]]), 360, 10)[:, 0]
    np.testing.assert_allclose(angles, [np.nan, 360, 30, np.nan])
    turn = np.array([[1, 0, 0, 0], [-np.cos(0.1), 0, 0, -np.sin(0.1)]])
    np.testing.assert_allclose(interpolated(at[1:2], times[:2], turn, 0, 10)[0], [np.cos(0.05), 0, 0, np.sin(0.05)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "map format 2.*Upgrade"),
        ("[colums]", "Did you mean 'columns'"),
        ('columns.a = { field = "x", scale = "2" }', "columns.a.scale: it should be a number"),
        ('columns."=1+1" = "x"', "letters, digits"),
        (POSITIONS.replace("gps_east", "gps_north"), "gps_north: this column is made twice"),
        (POSITIONS.replace('east = "gps', 'up = "gps'), "need a height"),
        ("origin = { latitude = 91, longitude = 0 }", "between -90 and 90"),
        ("[columns", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_map_is_named(text, message, tmp_path):
    (tmp_path / "map.toml").write_text(text)
    with pytest.raises(LogError, match=message):
        load_map(tmp_path / "map.toml")


WORDS = "format dbc columns positions origin estimates times time track field unit scale latitude longitude north east"
WORDS += " when frame mount parts power frames body FRD ros position heading Q>1"
KEYS = st.sampled_from([*WORDS.split(), "a"])


@given(
    st.dictionaries(
        KEYS,
        st.recursive(
            KEYS | st.floats() | st.booleans(),
            lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner),
            max_leaves=8,
        ),
    )
)
def test_any_tables_give_a_map_or_a_message(tables):
    try:
        assert all(name.isidentifier() for name in load_map(tables).names)
    except LogError as error:
        assert str(error).startswith("the map")
