"""What the node publishes: odometry, its transform, and diagnostics."""

from collections.abc import Callable, Mapping
from typing import Any

from kalmanrt.errors import LogError
from kalmanrt_logs.live.ros.graph import message_class
from kalmanrt_logs.maps.map_file import RosOptions
from kalmanrt_logs.recordings.recording import SECOND
from kalmanrt_logs.writing.poses import Pose

_DEPTH = 1000


class Publishers:
    """Making a message costs more than a step of the filter, so each is made once, and filled anew."""

    def __init__(self, node: Any, topic: str, options: RosOptions, warn: Callable[[str], None]) -> None:
        def made(kind: str, name: str, is_wanted: bool = True) -> Any:
            if is_wanted and not message_class(kind):
                warn(f"{kind.partition('/')[0]} is not installed, so nothing is published on {name}.")
            return node.create_publisher(own, name, _DEPTH) if is_wanted and (own := message_class(kind)) else None

        if not (odometry := message_class("nav_msgs/Odometry")):
            raise LogError("The node needs nav_msgs, which this ROS installation lacks.")
        try:
            self._odometry = made("nav_msgs/Odometry", topic)
        except Exception as error:  # its errors have no common class
            raise LogError(f"Cannot publish on {topic}: {str(error).splitlines()[0]}") from None
        self._transforms = made("tf2_msgs/TFMessage", "/tf", options.publish_tf)
        self._diagnostics = made("diagnostic_msgs/DiagnosticArray", "/diagnostics")
        self._node, self._message, self._stamp = node, odometry(), -1
        self._message.header.frame_id, self._message.child_frame_id = options[:2]
        self._spreads = [part.covariance.reshape(6, 6) for part in (self._message.pose, self._message.twist)]
        if self._transforms:
            self._moved = message_class("geometry_msgs/TransformStamped")()
            self._moved.header, self._moved.child_frame_id = self._message.header, options.child_frame_id
            self._moved.transform.rotation = self._message.pose.pose.orientation
            self._moves = message_class("tf2_msgs/TFMessage")(transforms=[self._moved])

    def publish(self, stamp: int, pose: Pose) -> None:
        message = self._message
        time, place, twist = message.header.stamp, message.pose.pose, message.twist.twist
        at, turn, linear, angular = place.position, place.orientation, twist.linear, twist.angular
        time.sec, time.nanosec = divmod(stamp, SECOND)
        at.x, at.y, at.z = pose.position
        turn.w, turn.x, turn.y, turn.z = pose.attitude
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = pose.twist
        self._spreads[0][:], self._spreads[1][:] = pose.covariance[:6, :6], pose.covariance[6:, 6:]
        self._odometry.publish(message)
        if self._transforms and stamp != self._stamp:  # tf warns of a stamp that it has had
            moved, self._stamp = self._moved.transform.translation, stamp
            moved.x, moved.y, moved.z = pose.position
            self._transforms.publish(self._moves)

    def diagnose(self, is_healthy: bool, faults: list[str], facts: Mapping[str, object]) -> None:
        if not self._diagnostics:
            return
        array, status, pair = (
            message_class(f"diagnostic_msgs/{own}") for own in ("DiagnosticArray", "DiagnosticStatus", "KeyValue")
        )
        values = [pair(key=key, value=str(value).lower()) for key, value in {"healthy": is_healthy, **facts}.items()]
        said = ["The readings disagree with the track"] * (not is_healthy) + faults
        level = status.ERROR if not is_healthy else status.WARN if faults else status.OK
        name = f"{self._node.get_name()}: filter"
        message = array(status=[status(level=level, name=name, message="; ".join(said) or "healthy", values=values)])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(message)
