"""The node's latency beside that of an rclpy node that only republishes, and whether it keeps up with 1,000 Hz."""

import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.commands import kalmanrt
from benchmarks.ros_sandbox import isolated, started

_MAP = """[columns]
odom_velocity = "/wheels.twist.twist.linear"
odom_velocity_var = "/wheels.twist.covariance"
odom_yaw_rate = "/wheels.twist.twist.angular.z"
odom_yaw_rate_var = "/wheels.twist.covariance[35]"
[estimates]
position = "position"
heading = "yaw"
velocity = "velocity"
angular_velocity = "yaw_rate"
[ros]
publish_tf = false
"""
_ROUNDS, _EACH, _BURST = 15, 100, 10_000


def republish() -> None:
    import rclpy
    from nav_msgs.msg import Odometry

    rclpy.init()
    node = rclpy.create_node("echo")
    node.create_subscription(Odometry, "/echo/in", node.create_publisher(Odometry, "/echo/out", 1000).publish, 2000)
    rclpy.spin(node)


def measure(model: str, map_: str) -> None:
    import rclpy
    from nav_msgs.msg import Odometry
    from rclpy.executors import SingleThreadedExecutor

    rclpy.init()
    node, message, replies, executor = rclpy.create_node("probe"), Odometry(), list[float](), SingleThreadedExecutor()
    executor.add_node(node)
    message.twist.twist.linear.x, message.twist.covariance[::7] = 1.0, 0.01
    topics = {"echo": ("/echo/in", "/echo/out"), "node": ("/wheels", "/odometry/filtered")}
    publishers = {name: node.create_publisher(Odometry, sent, 2000) for name, (sent, _) in topics.items()}
    for _, heard in topics.values():
        node.create_subscription(Odometry, heard, lambda _: replies.append(time.perf_counter()), 2000)

    def send(publisher: Any, seconds: float) -> float:
        """Gives when it was sent, after listening for so long."""
        message.header.stamp = node.get_clock().now().to_msg()
        sent = time.perf_counter()
        publisher.publish(message)
        while (left := sent + seconds - time.perf_counter()) > 0:
            executor.spin_once(left)
        return sent

    def latency(publisher: Any) -> float:
        replies.clear()
        sent = [send(publisher, 0.004) for _ in range(_EACH)]
        executor.spin_once(0.1)
        return statistics.median(reply - own for reply, own in zip(replies, sent, strict=False))

    ours = "-m", "kalmanrt_cli", "run", model, "ros2://", "--map", map_, "-o", "ros2:///odometry/filtered"
    with started("-m", "benchmarks.ros", "republish"), started(*ours):
        while not all(publisher.get_subscription_count() for publisher in publishers.values()):
            executor.spin_once(0.1)
        time.sleep(1)
        rounds = [[latency(publisher) for publisher in publishers.values()] for _ in range(_ROUNDS)]
        replies.clear()
        began = time.perf_counter()
        for count in range(1, _BURST + 1):
            send(publishers["node"], began + count / 1000 - time.perf_counter())
        rate = _BURST / (time.perf_counter() - began)
        while len(replies) < _BURST and time.perf_counter() < replies[-1] + 1:
            executor.spin_once(0.1)
    echo, own = (1e6 * statistics.median(column) for column in zip(*rounds, strict=True))
    ratio = statistics.median(ours / theirs for theirs, ours in rounds)
    print(f"median latency: {own:.0f} µs, and {echo:.0f} µs through the republisher: {ratio:.2f} times")
    print(f"at {rate:.0f} messages a second, {_BURST - len(replies)} of {_BURST:,} were dropped")
    print(f"the last estimate came {1000 * max(replies[-1] - began - _BURST / rate, 0):.0f} ms after the last message")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (map_ := Path(folder, "map.toml")).write_text(_MAP)
        kalmanrt("export", "robot-2d", "-o", model := Path(folder, "robot.so"))
        result = isolated("-m", "benchmarks.ros", "measure", model, map_)
    print(result.stdout or result.stderr, end="")


if __name__ == "__main__":
    roles: dict[str, Any] = {"main": main, "measure": measure, "republish": republish}
    roles[(sys.argv[1:] or ["main"])[0]](*sys.argv[2:])
