"""Maps with conditions, whole vectors, frames and mounts; folders, archives and arrays; and the wrong file."""

import io
import shutil
import tomllib
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kalmanrt import Model, bundled
from kalmanrt_logs.maps import spool
from tests.recordings.making import START, converted, dataflash, ulog, write_bag
from tests.recordings.test_formats import POS, ULOG
from tests.systems import read_columns

OTHER_BODY, OTHER_WORLD = np.diag([1.0, -1, -1]), np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
MOUNT, ATTITUDE = Rotation.from_euler("xyz", [90, 20, -30], degrees=True), Rotation.from_rotvec([0.3, -0.2, 2])


def last(found, *names):
    return [found[name][-1][1] for name in names]


def robot_bag(path="bag"):
    fields = {f"orientation.{part}": value for part, value in zip("xyzw", ATTITUDE.as_quat(), strict=True)}
    fields |= {f"angular_velocity.{part}": value for part, value in zip("xyz", (1.0, 2.0, 3.0), strict=True)}
    fields |= {"angular_velocity_covariance": np.diag([1.0, 4, 9]).ravel(), "header.frame_id": "imu"}
    fix = {"latitude": 48.0, "longitude": 11.0, "position_covariance": np.diag([1.0, 4, 9]).ravel()}
    kinds = {
        "/imu": ("sensor_msgs/msg/Imu", fields),
        "/odom": ("nav_msgs/msg/Odometry", {"twist.covariance": np.diag(np.arange(1.0, 7)).ravel()}),
        "/fix": ("sensor_msgs/msg/NavSatFix", fix | {"position_covariance_type": 2}),
    }
    return write_bag(path, [(topic, kind, START, START, own) for topic, (kind, own) in kinds.items()])


def test_vectors_covariances_and_attitudes_are_turned_as_scipy_turns_them(kalmanrt):
    turned = 'frame = "FLU", mount = [90, 20, -30] }\n'
    text = '[frames]\nbody = "FRD"\nworld = "NED"\n[columns]\n'
    text += f'gyro = {{ field = "/imu.angular_velocity", {turned}rate = {{ field = "/imu.angular_velocity.z", {turned}'
    text += f'var = {{ field = "/imu.angular_velocity_covariance", parts = ["a", "b", "c"], power = 0.5, {turned}'
    for name, field in (("q", "orientation"), ("yaw", "orientation.yaw")):
        text += f'{name} = {{ field = "/imu.{field}", {turned.replace("FLU", "ENU/FLU")}'
    text += 'spread = { field = "/fix.position_covariance", frame = "ENU" }'
    found, _ = converted(kalmanrt, robot_bag(), text)
    body = OTHER_BODY @ MOUNT.as_matrix()
    assert last(found, "gyro_x", "gyro_y", "gyro_z", "rate") == pytest.approx((body @ [1, 2, 3])[[0, 1, 2, 2]])
    assert last(found, *"abc") == pytest.approx(np.sqrt(np.diag(body @ np.diag([1, 4, 9]) @ body.T)))
    attitude = Rotation.from_matrix(OTHER_WORLD @ ATTITUDE.as_matrix() @ body.T)
    assert (Rotation.from_quat(last(found, "q_x", "q_y", "q_z", "q_w")).inv() * attitude).magnitude() < 1e-12
    assert last(found, "yaw") == pytest.approx([attitude.as_euler("xyz")[2]])
    assert last(found, "spread_x", "spread_y", "spread_z") == [4, 1, 9]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{ field = "/fix.latitude", frame = "FLU" }', "no part of a vector"),
        ('{ field = "/imu.orientation", frame = "FLU" }', "an attitude has two frames"),
        ('{ field = "/imu.orientation.x", frame = "up" }', "is not one of FLU"),
        ('{ field = "/fix.latitude", when = "status.statu > 0" }', "but 'status.status'"),
        ('{ field = "/fix.latitude", when = "__import__(1)" }', "neither a field"),
        ('["/fix.latitude", "/imu.orientation.x"]', "not of one group"),
    ],
)
def test_a_line_that_cannot_hold_is_named(kalmanrt, line, message):
    assert message in converted(kalmanrt, robot_bag(), f"[columns]\na = {line}", status=1)[1]


ROBOT = """name = "robot"
dt = 0.1
[controls]
w = { size = 3, unit = "rad/s", noise_std = 0.1 }
a = { size = 3, unit = "m/s^2" }
twist_var = { size = 2 }
hacc = {}
[states]
position = { parts = ["north", "east"], unit = "m", rate = 0 }
velocity = { size = 2, unit = "m/s", rate = 0 }
attitude = { rotation = true, rate = "w" }
[observations]
wheels = { size = 2, unit = "m/s", model = "velocity", noise_std = "sqrt(twist_var)" }
ahrs = { rotation = true, model = "attitude", noise_std = 0.1 }
fix = { parts = ["fix_north", "fix_east"], unit = "m", model = "position", noise_std = "hacc" }
"""


def test_a_guess_goes_by_the_systems_units_and_models(kalmanrt):
    Path("robot.toml").write_text(ROBOT)
    result = kalmanrt("init", "--map", robot_bag(), "--system", "robot.toml")
    found, _ = converted(kalmanrt, "bag", result.out)
    assert "open" not in result.err and "is mounted" in result.err
    assert last(found, "w_x", "w_y", "twist_var_x", "twist_var_y", "hacc", "fix_north") == [1, -2, 1, 2, 2, 0]
    assert {"a_z", "wheels_y", "ahrs_w"} < found.keys()


def test_a_logged_attitude_is_guessed_as_ground_truth(kalmanrt):
    Path("log").write_bytes(ulog({("vehicle_attitude", 0): ("float[4] q;", "4f", [(5, 1, 0, 0, 0)])}))
    guess = tomllib.loads(kalmanrt("init", "--map", "log", "--system", "attitude").out)
    assert guess["columns"]["attitude"] == {"field": "vehicle_attitude.q", "frame": "NED/FRD"}


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_folder_mixes_formats_and_clocks_and_names_what_it_leaves_out(kalmanrt, is_zipped):
    Path("set").mkdir()
    Path("set/px4.ulg").write_bytes(ULOG)
    Path("set/rtk.pos").write_text(POS["dates"] + "2020/12/24 21:28:43.000 -0.5 90.0 14.0 2\n")
    Path("set/imu.csv").write_text("time,gx,gy,gz\n1608845304.75,1,2,3\n")
    Path("set/cover.png").write_bytes(b"\x89PNG\r\n")
    text = '[columns]\nh = { field = "rtk.height(m)", when = "Q == 1" }\na = "px4.sensor_accel.a"\n'
    text += 'g = { field = ["imu.gx", "imu.gy", "imu.gz"], frame = "FRD" }'
    found, warned = converted(kalmanrt, shutil.make_archive("set", "zip", ".", "set") if is_zipped else "set", text)
    assert (found["h"], found["g_y"]) == ([("1608845304.5", 10)], [("1608845304.75", -2)]) and "cover.png" in warned
    assert found["a_y"] == [("1608845303", 2), ("1608845305", 4)]
    assert "given twice" in kalmanrt("convert", "set", "--map", "map.toml", "--map=b.toml", status=2).err


@pytest.mark.parametrize("suffix", [".xlsx", ".mat", ".h5.mat", ".npz", ".zip"])
def test_workbooks_arrays_and_archives_give_what_the_csv_does(kalmanrt, suffix):
    table, path = pd.read_csv(bundled.DRIVE, nrows=50), f"log{suffix}"
    arrays = {name: table[name].to_numpy() for name in table}
    if suffix == ".h5.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.update({name: array[None] for name, array in arrays.items()})
        Path(path).write_bytes(b"MATLAB 7.3 MAT-file" + Path(path).read_bytes()[19:])
    else:
        {
            ".xlsx": lambda: table.to_excel(path, index=False, startrow=2),
            ".mat": lambda: scipy.io.savemat(path, arrays | {"rate": 2}),
            ".npz": lambda: np.savez(path, **arrays),
            ".zip": lambda: table.to_csv(path, index=False, compression={"method": "zip", "archive_name": "a.csv"}),
        }[suffix]()
    wanted = Model.load(bundled.MODELS[0]).run(table)
    assert read_columns(kalmanrt("run", bundled.MODELS[0], path).out)["north"] == pytest.approx(
        wanted["north"], nan_ok=True
    )


def test_the_structs_of_a_mat_file_are_merged_by_their_times(kalmanrt):
    scipy.io.savemat(
        "log.mat", {"imu": {"t": [1, 2.0], "gyro": [[1, 2, 3], [4, 5, 6]]}, "gps": {"t": [1.5, 3], "v": [7, 8]}}
    )
    found, _ = converted(kalmanrt, "log.mat", '[columns]\ng = "imu.gyro"\nv = "gps.v"')
    assert (found["g_z"], found["v"]) == ([("1", 3), ("2", 6)], [("1.5", 7), ("3", 8)])


@given(st.lists(st.lists(st.integers(0, 30), max_size=25), min_size=1, max_size=3))
def test_spools_merge_as_a_stable_sort_does(groups):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "ROWS_AT_ONCE", 3)
        rows = [[(time, 100.0 * index + k) for k, time in enumerate(times)] for index, times in enumerate(groups)]
        spools = [spool.Spool(1, ((np.array([t]), np.array([[v]])) for t, v in own)).in_order() for own in rows]
        merged = spool.merged([(own, [0]) for own in spools], 1)
        found = [pair for times, values in merged for pair in zip(times, values[:, 0], strict=True)]
    assert found == sorted(row for own in rows for row in own)


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, "words")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "a PNG picture"),
        (b"%PDF-1.7\n1 0 obj", "a PDF document"),
        (bundled.MODELS[0].read_bytes(), "an ONNX model"),
        (np.random.default_rng(0).bytes(5000), "is no log"),
        (zipped("letter.docx"), "letter.docx"),
        (b'{"rate": 10, "time": 5}', "no log for this model"),
        (b'{\n  "rate": 10\n}', "one JSON document"),
        (dataflash({"A": ("Qf", "Qf", "TimeUS,B", [(1, 2)])}), "init --map"),
    ],
    ids=range(8),
)
def test_the_wrong_file_is_named(kalmanrt, content, message):
    Path("log").write_bytes(content)
    result = kalmanrt("run", bundled.MODELS[0], "log", status=1)
    assert message in result.err and not result.out


def test_a_spreadsheets_error_in_the_first_row_is_no_header(kalmanrt):
    Path("log.csv").write_text("a,time,b\n#DIV/0!,1,2\n3,2,4\n")
    assert converted(kalmanrt, "log.csv", 'columns.b = "b"')[0]["b"] == [("1", 2), ("2", 4)]


def test_an_output_has_the_format_of_its_extension(kalmanrt):
    for command in (["run", bundled.MODELS[0], bundled.DRIVE], ["simulate", "vehicle"], ["convert", "a", "--map", "b"]):
        assert ".bag is not one of .csv, .parquet" in kalmanrt(*command, "-o", "out.bag", status=1).err
    Path("map.toml").write_text('[columns]\na = "gps_north"')
    for command in (["run", bundled.MODELS[0], bundled.DRIVE], ["convert", bundled.DRIVE, "--map", "map.toml"]):
        kalmanrt(*command, "-o", "out.parquet")
        found, wanted = pd.read_parquet("out.parquet"), pd.read_csv(io.StringIO(kalmanrt(*command).out))
        pd.testing.assert_frame_equal(found.astype({"track": int}), wanted, check_dtype=False)
