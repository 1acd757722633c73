"""The live node, on a real rclpy, in a network namespace with only `lo`."""

import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.ros_sandbox import can_isolate, isolated
from kalmanrt import Model
from tests.ros.robot import messages, robot_bag
from tests.ros.test_poses import preset


@pytest.fixture
def driven(kalmanrt):
    if not can_isolate():
        pytest.skip("needs rclpy and a network namespace")
    Path("robot.onnx").write_bytes(preset("robot-2d"))
    kalmanrt("init", "--map", robot_bag("bag", 5, has_gps=True), "--system", "robot.onnx", "-o", "map.toml")

    def drive(*arguments):
        result = isolated("-m", "tests.ros.driving", *arguments)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return drive


def test_a_bags_messages_give_the_node_the_estimates_that_run_gives_from_the_bag(driven):
    found, wanted = driven("replay"), Model.load("robot.onnx").run("bag", map="map.toml")
    poses, offline = np.array(found["poses"]), np.column_stack([wanted["x"], wanted["y"], wanted["x_std"] ** 2])[:-3]
    np.testing.assert_allclose(np.delete(poses[:-1], 50, 0), np.delete(offline, 50, 0), atol=1e-9)
    assert poses[-1, 0] == pytest.approx(100, abs=0.1)  # after set_pose
    assert json.loads(Path("tf").read_text())[:3] == ["odom", "base_link", poses[-1, 0]]
    assert (found["status"]["healthy"], found["status"]["refused"], found["exit"]) == ("true", "0", 0)


def test_a_topic_that_is_silent_on_the_simulated_clock_or_of_an_unknown_type_is_named(driven):
    found = driven("lack", "-p", "use_sim_time:=true")
    assert "/odom is silent" in found["said"] and "/fix has the unknown type sensor_msgs/msg/NavSatFix" in found["said"]


def test_messages_that_wait_are_taken_in_the_order_of_their_stamps_whatever_their_topics_rates(driven):
    assert driven("backlog") == [stamp for *_, stamp, _ in messages(2, has_gps=True)]
