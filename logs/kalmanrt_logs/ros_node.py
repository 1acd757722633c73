"""The live node: a message in, a step, and odometry out, in one callback."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanrt.errors import KalmanrtError, ReadingError
from kalmanrt.model import Model
from kalmanrt_logs.live.ros.graph import message_class, ros_node
from kalmanrt_logs.live.ros.subscribing import Subscriptions
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.merging import Request
from kalmanrt_logs.reading.opening import LogOptions, with_columns
from kalmanrt_logs.recordings.recording import SECOND
from kalmanrt_logs.running.replay import RESTARTED, UNHEALTHY
from kalmanrt_logs.writing.pose_files import ODOMETRY_TOPIC
from kalmanrt_logs.writing.poses import Poses
from kalmanrt_logs.writing.ros_topics import Publishers


def run_node(model: Model, target: str, options: LogOptions, max_delay: float, on_start: Callable[[], None]) -> None:
    """Until it is stopped. `target` is ros2:///TOPIC, or ros2://TOPIC within the node's namespace."""
    mapping, description = with_columns(options), model.description
    request = Request(mapping, LocalFrame(mapping.origin, description.origin, options.warn), options.warn, description)
    with ros_node() as node:
        filtering = _Filtering(node, model, request, target.removeprefix("ros2://") or ODOMETRY_TOPIC[1:], max_delay)
        on_start()
        deque(filtering.subscriptions.spinning(), 0)


class _Filtering:
    def __init__(self, node: Any, model: Model, request: Request, topic: str, max_delay: float) -> None:
        self.subscriptions = Subscriptions(node, request, self._take)
        self._graph, self._frame_id = self.subscriptions.graph, request.mapping.ros.frame_id
        self._poses = Poses(request.mapping, model.description, "A ROS topic")
        self._publishers = Publishers(node, topic, request.mapping.ros, self._graph.warn)
        self._model, self._track = model, model.track(max_delay=max_delay)
        self._stamp, self._is_healthy, self._readings, self._refused = 0, True, 0, 0
        self.subscriptions.on_look = self._diagnose
        node.create_subscription(
            message_class("geometry_msgs/PoseWithCovarianceStamped"), "set_pose", self._set_pose, 1
        )

    def _take(self, row: list[float], stamp: int) -> None:
        track, restarts, time = self._track, self._track.restarts, stamp / SECOND
        try:
            raw = track.take(self._model.build_row(row), time)
        except ReadingError as error:
            self._refused += 1
            self._graph.losses.add(f"at {time:.3f} s", f"a reading is refused as {error.code}", error.message)
        else:
            self._readings += 1
            if track.time == time:  # else it was late, and the estimate is for the latest time
                self._stamp = stamp
            if pose := self._poses.of_raw(np.frombuffer(raw, self._model.dtype)):
                self._publishers.publish(self._stamp, pose)
        if track.restarts > restarts:
            self._graph.warn(f"at {time:.3f} s: {RESTARTED}")
        if track.healthy != self._is_healthy:
            self._is_healthy = not self._is_healthy
            self._diagnose()
            if not self._is_healthy:
                self._graph.warn(f"at {time:.3f} s: {UNHEALTHY}")

    def _diagnose(self) -> None:
        faults = [f"{topic} {fault}" for topic, fault in self.subscriptions.faults.items()]
        facts = {"readings": self._readings, "refused": self._refused, "restarts": self._track.restarts}
        self._publishers.diagnose(self._is_healthy, faults, facts)

    def _set_pose(self, message: Any) -> None:
        at, turn, frame = message.pose.pose.position, message.pose.pose.orientation, message.header.frame_id.lstrip("/")
        position, attitude = (at.x, at.y, at.z), (turn.w, turn.x, turn.y, turn.z)
        try:
            if frame not in ("", self._frame_id.lstrip("/")):
                raise KalmanrtError(f"it is in the frame {frame}, and the estimates are in {self._frame_id}.")
            if not (np.isfinite([*position, *attitude, *message.pose.covariance]).all() and any(attitude)):
                raise KalmanrtError("it is not finite, or has no orientation.")
            self._track.reset(*self._poses.states_at(position, attitude, np.reshape(message.pose.covariance, (6, 6))))
        except KalmanrtError as error:
            self._graph.warn(f"the pose on set_pose is ignored: {error}")
