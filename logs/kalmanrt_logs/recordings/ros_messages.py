"""What ROS's standard messages mean: their units, as REP 103 has them, and their ways of saying "no measurement"."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.recordings.recording import Datum, Void

LONGEST_LISTED = 36  # of an array's entries
RECORDED = "recorded"  # as the field of a rule for times


def _unknown(matrix: str, side: int = 3) -> Void:
    """A covariance of all zeros is unknown, and one that begins with -1 is of nothing."""
    diagonal = " + ".join(f"abs({matrix}[{at * (side + 1)}])" for at in range(side))
    return Void(rf"{re.escape(matrix)}\[\d+\]", f"{matrix}[0] < 0 or {diagonal} == 0")


def _no_rotation(path: str) -> Void:
    return Void(rf"{re.escape(path)}\.[wxyz]", " + ".join(f"abs({path}.{part})" for part in "wxyz") + " == 0")


_IMU = ("orientation", "angular_velocity", "linear_acceleration")
_POSE, _TWIST = (
    [_unknown("pose.covariance", 6), _no_rotation("pose.pose.orientation")],
    [_unknown("twist.covariance", 6)],
)
_VARIANCE = Void("variance", "variance <= 0")
_FIX = [
    Void(r"latitude|longitude|altitude|track|speed|climb|position_covariance\[\d\]", "status.status < 0"),
    Void(r"position_covariance\[\d\]", "position_covariance_type == 0"),
    _unknown("position_covariance"),
]
_VOIDS = {
    "NavSatFix": _FIX,
    "GPSFix": _FIX,
    "Imu": [
        *(Void(rf"{part}\..", f"{part}_covariance[0] < -0.5") for part in _IMU),
        *(_unknown(f"{part}_covariance") for part in _IMU),
        _no_rotation("orientation"),
    ],
    "MagneticField": [_unknown("magnetic_field_covariance")],
    "Odometry": _POSE + _TWIST,
    "PoseWithCovarianceStamped": _POSE,
    "TwistWithCovarianceStamped": _TWIST,
    "AccelWithCovarianceStamped": [_unknown("accel.covariance", 6)],
    "PoseStamped": [_no_rotation("pose.orientation")],
    "Range": [Void("range", "max_range > min_range and (range < min_range or range > max_range)"), _VARIANCE],
    "LaserScan": [Void(r"ranges\[\d+\]", "range_max > range_min and (value < range_min or value > range_max)")],
    **{kind: [_VARIANCE] for kind in ("FluidPressure", "Temperature", "Illuminance", "RelativeHumidity")},
}
_UNITS = {
    r"(angular_velocity|.*twist\.angular)\.[xyz]": "rad/s",
    r"linear_acceleration\.[xyz]": "m/s^2",
    r".*twist\.linear\.[xyz]": "m/s",
    r".*pose\.position\.[xyz]|altitude|(min_|max_)?range|ranges\[\d+\]": "m",
    r"magnetic_field\.[xyz]": "T",
    "latitude|longitude": "deg",
    "fluid_pressure": "Pa",
    "temperature": "degC",
}


def voids_of(message_type: str) -> list[Void]:
    return _VOIDS.get(message_type.rpartition("/")[2], [])


def datum_of(message_type: str, path: str) -> Datum | None:
    return Datum("the ellipsoid") if path == "altitude" and message_type.endswith("/NavSatFix") else None


def unit_of(message_type: str, path: str) -> str:
    is_standard = message_type.startswith(("sensor_msgs/", "nav_msgs/", "geometry_msgs/"))
    return next((unit for form, unit in _UNITS.items() if is_standard and re.fullmatch(form, path)), "")


def is_listed(path: str, listed: Any) -> bool:
    """A list of no fixed length is listed by its first entry, and has any."""
    first, second = (re.sub(r"\[\d{1,9}\]", index, path) for index in ("[0]", "[1]"))
    return first in listed and (path in listed or second not in listed)


def stamp_path(rule: str | None, listed: Any, topic: str) -> str | None:
    """The stamp that a map's `rule` for times asks for, or else the usual one, if the message has it."""
    choices = [] if rule == RECORDED else [rule] if rule else ["header.stamp", "stamp"]
    found = next((path for path in choices if f"{path}.nanosec" in listed), None)
    if rule and choices and not found:
        raise LogError(f"The map's times: {topic} has no stamp {quoted(rule)}. Name one, or {RECORDED!r}.")
    return found


def getter_of_all(paths: Sequence[str]) -> Callable[[Any], Sequence[float]]:
    if len(paths) > 1 and "[" not in "".join(paths):
        return attrgetter(*paths)
    getters = [_getter(path) for path in paths]
    return lambda message: [get(message) for get in getters]


def _getter(path: str) -> Callable[[Any], float]:
    if "[" not in path:
        return attrgetter(path)
    head, index, rest = re.split(r"\[(\d+)\]\.?", path, maxsplit=1)
    of_list, at, of_entry = attrgetter(head), int(index), _getter(rest) if rest else float

    def get(message: Any) -> float:
        entries = of_list(message)
        return of_entry(entries[at]) if at < len(entries) else math.nan

    return get


def frame_getter(listed: Mapping[str, str]) -> Callable[[Any], str]:
    """Of the frame that tells a message's sender."""
    if "transforms[0].transform.rotation.w" in listed:
        return lambda message: message.transforms[0].child_frame_id.lstrip("/") if message.transforms else ""
    if "header.stamp.sec" in listed:
        return lambda message: getattr(message.header, "frame_id", "").lstrip("/")
    return lambda message: ""
