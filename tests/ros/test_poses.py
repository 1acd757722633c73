"""The robot presets, and poses in files."""

import re
import runpy
import shlex
import sys
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from kalmanrt import Model, bundled
from kalmanrt_logs.maps.map_file import load_map
from kalmanrt_logs.writing.poses import Poses
from kalmanrt_models.systems.catalogue import built_in_text
from tests.recordings.making import START
from tests.ros.robot import FIRST_YAW, RATE, place, robot_bag
from tests.systems import made_model, model_bytes


@cache
def preset(name):
    return model_bytes(built_in_text(name))


@pytest.mark.parametrize("has_gps", [False, True])
@pytest.mark.parametrize("name", ["robot-2d", "robot-3d"])
def test_a_preset_follows_a_circle_through_a_guessed_map_and_evo_and_rosbags_read_it(kalmanrt, name, has_gps):
    Path("robot.onnx").write_bytes(preset(name))
    assert not kalmanrt("init", "--map", robot_bag("bag", 20, has_gps), "--system", "robot.onnx", "-o", "map.toml").err
    assert "mount = [90, 0, -90]" in Path("map.toml").read_text()
    for suffix in ("tum", "mcap"):
        assert "unhealthy" not in kalmanrt("run", "robot.onnx", "bag", "--map", "map.toml", "-o", f"poses.{suffix}").err
    path = read_tum_trajectory_file("poses.tum")
    assert path.check()[0] and path.positions_xyz[-1] == pytest.approx([*place(20), 0], abs=0.1)
    assert path.get_orientations_euler()[-1] == pytest.approx([0, 0, FIRST_YAW + 20 * RATE - 2 * np.pi], abs=0.02)
    with AnyReader([Path("poses.mcap")]) as reader:
        last = {link.topic: reader.deserialize(data, link.msgtype) for link, _, data in reader.messages()}
    odometry, (moved,) = last["/odometry/filtered"], last["/tf"].transforms
    assert odometry.header.stamp.nanosec == (START + 10**6 * (1 + has_gps)) % 10**9 and moved.header == odometry.header
    assert moved.transform.translation.x == odometry.pose.pose.position.x == pytest.approx(path.positions_xyz[-1, 0])
    assert (odometry.twist.twist.linear.x, odometry.twist.twist.angular.z) == pytest.approx((1, RATE), abs=0.01)
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("odom", "base_link") and odometry.pose.covariance[
        35
    ] > 0


def test_a_guessed_map_converts_a_bag_to_a_table_that_gives_the_same_estimates(kalmanrt):
    Path("robot.onnx").write_bytes(preset("robot-2d"))
    kalmanrt("init", "--map", robot_bag("bag", 3, True), "--system", "robot.onnx", "-o", "map.toml")
    kalmanrt("convert", "bag", "--map", "map.toml", "-o", "log.csv")
    model = Model.load("robot.onnx")
    np.testing.assert_allclose(model.run("log.csv")["v_x_std"], model.run("bag", map="map.toml")["v_x_std"], rtol=1e-9)


FLYING = """name = "flying"
dt = 1
states.position = { size = 3, unit = "km", rate = "velocity", noise_std = 1 }
states.velocity = { size = 3, rate = 0, noise_std = 1 }
states.attitude = { rotation = true, rate = 0, noise_std = 1 }
observations.fix = { size = 3, model = "position", noise_std = 1 }
"""
AS_NED = {"frames": {"body": "FRD", "world": "NED"}}


def test_a_pose_and_its_covariance_come_into_the_axes_of_ros_as_samples_do():
    model, random = made_model(FLYING).description, np.random.default_rng(0)
    poses = Poses(
        load_map(AS_NED | {"estimates": {key: key for key in ("position", "velocity", "attitude")}}), model, ""
    )
    world, body = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
    mean, turn, factor = random.normal(size=6), Rotation.random(rng=random), 1e-6 * random.normal(size=(9, 9))

    def in_ros(error):
        own = Rotation.from_matrix(world @ (turn * Rotation.from_rotvec(error[6:])).as_matrix() @ body)
        return 1000 * world @ (mean + error[:6])[:3], own, own.inv().apply(world @ (mean + error[:6])[3:])

    pose, (position, attitude, velocity) = (
        poses.of([*mean, *np.roll(turn.as_quat(), 1)], factor @ factor.T),
        in_ros(np.zeros(9)),
    )
    assert pose.position + pose.twist[:3] == pytest.approx([*position, *velocity])
    assert (Rotation.from_quat(np.roll(pose.attitude, -1)) * attitude.inv()).magnitude() < 1e-12
    moves = np.array(
        [[*p - position, *(q * attitude.inv()).as_rotvec(), *v - velocity] for p, q, v in map(in_ros, factor.T)]
    )
    np.testing.assert_allclose(pose.covariance[:9, :9], moves.T @ moves, rtol=1e-3)
    values, stds = poses.states_at(pose.position, pose.attitude, pose.covariance[:6, :6] * 1e6)
    assert [values[f"position_{axis}"] for axis in "xyz"] == pytest.approx(mean[:3])
    assert [stds[f"attitude_{axis}"] for axis in "xyz"] == pytest.approx(1e3 * np.linalg.norm(factor[6:], axis=1))


def test_a_heading_from_north_becomes_a_yaw_from_east():
    estimates = {
        "position": ["north", "east"],
        "heading": "heading",
        "velocity": "speed",
        "angular_velocity": "turn_rate",
    }
    poses = Poses(load_map(AS_NED | {"estimates": estimates}), Model.load(bundled.MODELS[0]).description, "")
    pose = poses.of([1, 2, 0.5, 3, 0.1], np.diag([1.0, 2, 3, 4, 5]))
    assert (pose.position, pose.twist) == ([2, 1, 0], [3, 0, 0, 0, 0, -0.1])
    assert 2 * np.arctan2(pose.attitude[3], pose.attitude[0]) == pytest.approx(np.pi / 2 - 0.5)
    assert list(np.diag(pose.covariance)) == [2, 1, 0, 0, 0, 3, 4, 0, 0, 0, 0, 5]
    assert poses.states_at(pose.position, pose.attitude, np.eye(6))[0] == pytest.approx(
        {"north": 1, "east": 2, "heading": 0.5}
    )


def test_what_is_lacking_for_poses_or_for_ros_is_named(kalmanrt):
    assert "[estimates] position" in kalmanrt("run", bundled.MODELS[0], bundled.DRIVE, "-o", "x.tum", status=1).err
    assert "write a .mcap" in kalmanrt("run", bundled.MODELS[0], bundled.DRIVE, "-o", "ros2:///x", status=1).err
    Path("map.toml").write_text("")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "rclpy", None)
        said = kalmanrt(
            "run", bundled.MODELS[0], "ros2://", "-o", "ros2:///x", "--ros-args", "-r", "a:=b", status=1
        ).err
    assert "source /opt/ros/" in said and said.count("\n") == 1


def test_the_launch_files_arguments_reach_the_node(kalmanrt, monkeypatch, capsys):
    package = Path(__file__).parents[2] / "clients" / "ros2"
    launch = ElementTree.parse(package / "launch" / "filter.launch.xml")
    values = {own.get("name"): own.get("default") for own in launch.iter("arg")}
    values |= {"model": str(bundled.MODELS[0]), "map": "my map.toml"}
    words = shlex.split(re.sub(r"\$\(var (\w+)\)", lambda match: values[match[1]], launch.find("node").get("args")))
    Path("my map.toml").write_text("")
    monkeypatch.setattr(sys, "argv", ["filter", *words, "--ros-args", "-r", "__node:=kalmanrt"])
    monkeypatch.setitem(sys.modules, "rclpy", None)
    with pytest.raises(SystemExit):
        runpy.run_path(package / "kalmanrt_ros" / "__init__.py")["main"]()
    assert "needs rclpy" in capsys.readouterr().err
