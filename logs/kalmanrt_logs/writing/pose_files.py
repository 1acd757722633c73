"""Poses as files: TUM for evo, and MCAP with the messages of the live node. Neither needs ROS."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal, InvalidOperation
from typing import Any, BinaryIO

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import KalmanrtError
from kalmanrt.fleet import Estimates
from kalmanrt_logs.block import Block
from kalmanrt_logs.libraries import importing
from kalmanrt_logs.maps.map_file import RosOptions
from kalmanrt_logs.output import PathLike, file_output
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.recordings.recording import SECOND
from kalmanrt_logs.writing.poses import Pose, Poses

ODOMETRY_TOPIC = "/odometry/filtered"
_FLUSH_EVERY = 1.0  # seconds, of a live source


@contextmanager
def pose_output(
    target: PathLike, suffix: str, log: Log, model: Description, inputs: Sequence[PathLike | None]
) -> Iterator["PoseWriter"]:
    poses = Poses(log.map, model, str(target))
    with file_output(target, *inputs, is_direct=log.is_live) as path, path.open("wb") as file:
        writer = PoseWriter(
            poses, _Tum(file) if suffix == ".tum" else _Mcap(file, log.map.ros), log, model, str(target)
        )
        try:
            yield writer
        finally:
            writer.close()


class PoseWriter:
    """A pose for each time at which the track has an estimate: that of the last row with this time."""

    def __init__(self, poses: Poses, file: "_Tum | _Mcap", log: Log, model: Description, name: str) -> None:
        self._poses, self._file, self._log, self._dt, self._name = poses, file, log, model.dt, name
        self._waiting: tuple[int, Any, Any] | None = None
        self._track: int | None = None
        self._rows, self._flushed = 0, 0.0

    def write(self, block: Block, estimates: Estimates) -> None:
        values = np.column_stack([estimates.mean, *estimates.outputs.values()]).astype(np.float64)
        rows = np.flatnonzero(~np.isnan(values[:, 0]))
        for row in rows[np.argsort(block.sort_times[rows], kind="stable")].tolist():
            if self._track not in (None, track := int(block.tracks[row])):
                raise KalmanrtError(f"{self._name} holds one track, and {self._log.path} has several.")
            stamp, self._track = _nanoseconds(block, row, (self._rows + row) * self._dt), track
            if self._waiting and stamp > self._waiting[0]:
                self._put()
            if not self._waiting or stamp == self._waiting[0]:
                self._waiting = stamp, values[row], None if estimates.covariance is None else estimates.covariance[row]
        self._rows += len(block.lines)
        if self._log.is_live and time.monotonic() > self._flushed + _FLUSH_EVERY * isinstance(self._file, _Mcap):
            self._file.flush()
            self._flushed = time.monotonic()

    def _put(self) -> None:
        if self._waiting:
            self._file.add(self._waiting[0], self._poses.of(*self._waiting[1:]))
        self._waiting = None

    def close(self) -> None:
        self._put()
        self._file.close()


def _nanoseconds(block: Block, row: int, if_untimed: float) -> int:
    """With every digit, where the log has its times in seconds."""
    seconds = if_untimed if np.isnan(block.times[row]) else float(block.times[row])
    try:
        if float(exact := Decimal(block.time_texts[row])) == seconds:
            return round(exact * SECOND)
    except InvalidOperation:
        pass
    return round(Decimal(repr(seconds)) * SECOND)


class _Tum:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.flush, self.close = file, file.flush, file.flush
        file.write(b"# time x y z qx qy qz qw\n")

    def add(self, stamp: int, pose: Pose) -> None:
        numbers = " ".join(f"{number:.12g}" for number in (*pose.position, *pose.attitude[1:], pose.attitude[0]))
        self._file.write(f"{Decimal(stamp).scaleb(-9):f} {numbers}\n".encode())


class _Mcap:
    def __init__(self, file: BinaryIO, options: RosOptions) -> None:
        with importing("A .mcap file"):
            from mcap.writer import Writer
            from rosbags.typesys import Stores, get_typestore
        self._options, self._store, self._writer = options, get_typestore(Stores.ROS2_JAZZY), Writer(file)
        self._writer.start("ros2", "kalmanrt")
        self.flush, self.close = self._writer.flush, self._writer.finish
        topics = {ODOMETRY_TOPIC: "nav_msgs/msg/Odometry"} | (
            {"/tf": "tf2_msgs/msg/TFMessage"} if options.publish_tf else {}
        )
        self._channels = {}
        for topic, kind in topics.items():
            definition = self._store.generate_msgdef(kind, ros_version=2)[0].encode()
            schema = self._writer.register_schema(kind, "ros2msg", definition)
            self._channels[kind] = self._writer.register_channel(topic, "cdr", schema, {"offered_qos_profiles": ""})

    def _made(self, kind: str, *fields: Any) -> Any:
        package, _, name = kind.rpartition("/")
        return self._store.types[f"{package or 'geometry_msgs'}/msg/{name}"](*fields)

    def add(self, stamp: int, pose: Pose) -> None:
        if not 0 <= stamp < 2**31 * SECOND:
            raise KalmanrtError(f"A ROS stamp is from 0 to 2³¹ s, and the log has {stamp / SECOND:g}.")
        made, child = self._made, self._options.child_frame_id
        header = made(
            "std_msgs/Header", made("builtin_interfaces/Time", *divmod(stamp, SECOND)), self._options.frame_id
        )
        turn = made("Quaternion", *pose.attitude[1:], pose.attitude[0])
        placed = made(
            "PoseWithCovariance", made("Pose", made("Point", *pose.position), turn), pose.covariance[:6, :6].ravel()
        )
        twist = made("Twist", made("Vector3", *pose.twist[:3]), made("Vector3", *pose.twist[3:]))
        moving = made("TwistWithCovariance", twist, pose.covariance[6:, 6:].ravel())
        transform = made("TransformStamped", header, child, made("Transform", made("Vector3", *pose.position), turn))
        for message in (
            made("nav_msgs/Odometry", header, child, placed, moving),
            made("tf2_msgs/TFMessage", [transform]),
        ):
            if (kind := message.__msgtype__) in self._channels:
                self._writer.add_message(
                    self._channels[kind], stamp, bytes(self._store.serialize_cdr(message, kind)), stamp
                )
