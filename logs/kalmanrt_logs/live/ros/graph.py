"""The ROS graph as a recording: a group is a topic whose type has become known."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from kalmanrt.errors import LogError
from kalmanrt_logs.live.sources import Live
from kalmanrt_logs.recordings import ros_messages
from kalmanrt_logs.recordings.recording import Context, Datum, Void
from kalmanrt_logs.recordings.senders import kind_of_group

_FIELD_TYPE = re.compile(r"(sequence<)?([\w/]+)(?:<\d+>)?(?:, ?\d+)?>?(?:\[(\d+)\])?")


@contextmanager
def ros_node() -> Iterator[Any]:
    """rclpy takes any `--ros-args` from the command line itself."""
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        remedy = "Run `source /opt/ros/$ROS_DISTRO/setup.bash` first, and use a kalmanrt in that installation's Python."
        raise LogError(f"ros2:// needs rclpy ({error.msg.splitlines()[0]}). {remedy}") from None
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node("kalmanrt")
    except Exception as error:  # its errors have no common class
        raise LogError(f"Cannot start the ROS node: {' '.join(str(error).split())[:300]}") from None
    try:
        yield node
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def message_class(message_type: str) -> Any:
    """None if its package is not installed."""
    if not (parts := re.fullmatch(r"(\w+)/(?:msg/)?(\w+)", message_type)):
        return None
    try:
        return getattr(import_module(f"{parts[1]}.msg"), parts[2])
    except (ImportError, AttributeError):
        return None


class Graph(Live):
    title, has_senders = "a ROS graph", True

    def __init__(self, context: Context) -> None:
        super().__init__("ros2://", context)
        self._types: dict[str, str] = {}
        self._fields: dict[str, dict[str, str]] = {}

    def add(self, topic: str, message_type: str) -> None:
        self._types[topic] = message_type
        self._fields[topic] = {path: ros_messages.unit_of(message_type, path) for path in _paths(message_type)}

    def groups(self) -> Mapping[str, str]:
        return self._types

    def fields(self, group: str) -> Mapping[str, str]:
        return self._fields[kind_of_group(group)]

    def has(self, group: str, path: str) -> bool:
        return ros_messages.is_listed(path, self.fields(group))

    def voids(self, group: str) -> list[Void]:
        return ros_messages.voids_of(self._types[kind_of_group(group)])

    def datum(self, group: str, path: str) -> Datum | None:
        return ros_messages.datum_of(self._types[kind_of_group(group)], path)


def _paths(message_type: str) -> Iterator[str]:
    for name, spelt in message_class(message_type).get_fields_and_field_types().items():
        if (kind := _FIELD_TYPE.fullmatch(spelt)) and "string" not in kind[2]:
            count = length if (length := int(kind[3] or 1)) <= ros_messages.LONGEST_LISTED else 1
            for path in [f"{name}[{at}]" for at in range(count)] if kind[1] or kind[3] else [name]:
                yield from (f"{path}.{inner}" for inner in _paths(kind[2])) if "/" in kind[2] else [path]
