"""The other end of the node's tests. It runs inside their network namespace, and prints what it heard as JSON."""

import functools
import json
import subprocess
import sys
import time

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, NavSatFix

from benchmarks.ros_sandbox import started
from kalmanrt import Model
from kalmanrt_logs.live.ros.subscribing import Subscriptions
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import load_map
from kalmanrt_logs.maps.merging import Request
from tests.ros.robot import messages

# There is no wheel of tf2_msgs. And the node is made not to know NavSatFix, when that is asked for.
NODE = """import json, os, sys, types, rclpy.node, sensor_msgs.msg
sys.modules["tf2_msgs.msg"] = types.SimpleNamespace(TFMessage=types.SimpleNamespace)
def show(message):
    (own,) = message.transforms
    json.dump([own.header.frame_id, own.child_frame_id, own.transform.translation.x], open("tf", "w"))
make, stand_in = rclpy.node.Node.create_publisher, types.SimpleNamespace(publish=show)
rclpy.node.Node.create_publisher = lambda *a, **k: stand_in if a[2] == "/tf" else make(*a, **k)
if "use_sim_time:=true" in sys.argv:
    del sensor_msgs.msg.NavSatFix
from kalmanrt_cli.main import main
main()"""

rclpy.init()
node, heard, diagnosed = rclpy.create_node("test"), [], []
node.create_subscription(Odometry, "/renamed", heard.append, 1000)
node.create_subscription(DiagnosticArray, "/diagnostics", lambda own: diagnosed.append(own.status[0]), 100)
qualities = {"/imu": QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)}
kinds = {"/imu": Imu, "/odom": Odometry, "/fix": NavSatFix, "/set_pose": PoseWithCovarianceStamped, "/clock": Clock}
publishers = {topic: node.create_publisher(kind, topic, qualities.get(topic, 100)) for topic, kind in kinds.items()}


def until(condition, each=lambda: None):
    deadline = time.monotonic() + 40
    while not condition():
        assert time.monotonic() < deadline
        each()
        rclpy.spin_once(node, timeout_sec=0.02)


def publish(topic, _, recorded, stamp, fields):
    message = kinds[topic]()
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
    for field, value in fields.items():
        *parents, last = field.split(".")
        setattr(functools.reduce(getattr, parents, message), last, value)
    publishers[topic].publish(message)


def send(topic, *message):
    count = len(heard)
    publish(topic, *message)
    until(lambda: topic == "/set_pose" or len(heard) > count)


def is_ready(*topics):
    return node.count_publishers("/renamed") and all(publishers[topic].get_subscription_count() for topic in topics)


def replay():
    until(lambda: is_ready("/imu", "/odom", "/fix", "/set_pose") and diagnosed)
    time.sleep(0.5)
    stream = list(messages(5, has_gps=True))
    stream[50:52] = stream[51], stream[50]  # one comes late
    for message in stream[:-3]:
        send(*message)
    send("/set_pose", "", 0, 0, {"pose.pose.position.x": 100.0, "pose.pose.orientation.w": 1.0})
    time.sleep(0.3)
    send(*stream[-2])


def lack():
    clock = Clock()

    def tick():
        clock.clock.sec += 1
        publishers["/clock"].publish(clock)

    until(lambda: diagnosed and "/odom is silent" in diagnosed[-1].message, tick)


def backlog():
    """The stamps that are taken, when two seconds of messages have arrived before the first is."""
    stamps, model = [], Model.load("robot.onnx").description
    request = Request(load_map("map.toml"), LocalFrame(None, None, print), lambda _: None, model)
    spinning = Subscriptions(rclpy.create_node("busy"), request, lambda _, stamp: stamps.append(stamp)).spinning()
    while not all(publishers[topic].get_subscription_count() for topic in ("/imu", "/odom", "/fix")):
        next(spinning)
    time.sleep(0.5)
    for message in (stream := list(messages(2, has_gps=True))):
        publish(*message)
    time.sleep(0.5)
    while len(stamps) < len(stream):
        next(spinning)
    return stamps


scenario, *more = sys.argv[1:]
if scenario == "backlog":
    sys.exit(print(json.dumps(backlog())))
command = "run", "robot.onnx", "ros2://", "--map", "map.toml", "-o", "ros2:///odometry/filtered"
with started(
    "-c", NODE, *command, "--ros-args", "-r", "/odometry/filtered:=/renamed", *more, stderr=subprocess.PIPE
) as run:
    {"replay": replay, "lack": lack}[scenario]()
    run.terminate()
    said = run.communicate(timeout=30)[1]
poses = [[own.pose.pose.position.x, own.pose.pose.position.y, own.pose.covariance[0]] for own in heard]
status = {pair.key: pair.value for pair in diagnosed[-1].values} | {"at": diagnosed[-1].message}
print(json.dumps({"poses": poses, "status": status, "said": said, "exit": run.returncode}))
