"""The sensors that a recording is known to hold, by its standard messages and by the usual names of fields."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from kalmanrt_logs.maps.fields import whole_at
from kalmanrt_logs.recordings.recording import Recording


class Kind(NamedTuple):
    unit: str  # "rotation" for an attitude
    words: str  # a pattern for the words that name it
    device: str


DEVICES = {"imu": "imu|ahrs|ins|compass", "wheels": "odom|odometry|odo|wheels?|encoders?", "gps": "gps|gnss|fix|rtk"}
_TURNING, _MOVING = "omega|angular|rates?|turn|yawrate|w|w[xyz]", "speed|vel|velocity|v|v[xyz]|linear|twist|forward"
_FACING, _PLACE = "orientation|attitude|quat|quaternion|q|rotation|heading|yaw|roll|pitch|theta", "pos|position|pose|xy"
GYRO, WHEEL_TURN = Kind("rad/s", f"gyro?|gyroscope|{_TURNING}", "imu"), Kind("rad/s", _TURNING, "wheels")
ACCEL, FIELD = Kind("m/s^2", "a[xyz]?|acc|accel|acceleration|accelerometer", "imu"), Kind("T", "mag|magnet.*", "imu")
ATTITUDE, WHEEL_ATTITUDE = Kind("rotation", f"compass|{_FACING}", "imu"), Kind("rotation", _FACING, "wheels")
WHEELS, WHEEL_PLACE = Kind("m/s", _MOVING, "wheels"), Kind("m", f"{_PLACE}|height|altitude", "wheels")
FIX, FIX_VELOCITY = Kind("m", f"{_PLACE}|{DEVICES['gps']}", "gps"), Kind("m/s", "v|vel|velocity|v[ned]", "gps")
FIX_SPEED, COURSE = Kind("m/s", "speed|sog", "gps"), Kind("rad", "course|cog|track", "gps")
BAROMETER, RANGE = Kind("m", "baro|barometer", ""), Kind("m", "range|sonar|distance|lidar", "")


class _Known(NamedTuple):
    kind: Kind
    about: str  # a pattern for a group's type of message
    paths: str  # a pattern for a whole's name, or one for each part with spaces between
    frame: str = ""  # ? where the recording does not tell
    spread: str = ""  # a covariance, and after a colon its first axis; or TYPE: and a standard deviation for each part


_RECEIVER, _ODOMETRY = "vehicle_gps_position|sensor_gps", ".*/(Odometry|TwistWithCovarianceStamped)"
_POSE, _TWIST = ".*/(Odometry|PoseWithCovarianceStamped)", ".*/TwistStamped"
# Of each kind, the better sources come first.
_KNOWN = [
    _Known(GYRO, ".*/Imu", "angular_velocity", "FLU", "angular_velocity_covariance:0"),
    _Known(GYRO, "sensor_combined", "gyro_rad", "FRD"),
    _Known(GYRO, "IMU", "Gyr", "FRD"),
    _Known(GYRO, "", "(?i:(imu_?)?(angular_?(rate|velocity)|gyro?(scope)?|w_RS_S|g|w))", "?"),
    _Known(WHEEL_TURN, _ODOMETRY, "twist.twist.angular", "FLU", "twist.covariance:3"),
    _Known(WHEEL_TURN, _TWIST, "twist.angular", "FLU"),
    _Known(ACCEL, ".*/Imu", "linear_acceleration", "FLU", "linear_acceleration_covariance:0"),
    _Known(ACCEL, "sensor_combined", "accelerometer_m_s2", "FRD"),
    _Known(ACCEL, "IMU", "Acc", "FRD"),
    _Known(ACCEL, "", "(?i:(imu_?)?(acc(el(eration|erometer)?)?|a_RS_S|a))", "?"),
    _Known(FIELD, ".*/MagneticField", "magnetic_field", "FLU", "magnetic_field_covariance:0"),
    _Known(FIELD, "vehicle_magnetometer|sensor_combined", "magnetometer_ga", "FRD"),
    _Known(FIELD, "MAG", "Mag", "FRD"),
    _Known(FIELD, "", "(?i:mag(netometer)?)", "?"),
    _Known(ATTITUDE, ".*/Imu", "orientation", "ENU/FLU", "orientation_covariance:0"),
    _Known(ATTITUDE, "vehicle_attitude", "q", "NED/FRD"),
    _Known(ATTITUDE, r"XKQ1?|NKQ1?|AHR2", "Q", "NED/FRD"),
    _Known(ATTITUDE, "", "(?i:q|quat|quaternion|orientation|q_RS)", "?"),
    _Known(WHEEL_ATTITUDE, _POSE, "pose.pose.orientation", "ENU/FLU", "pose.covariance:3"),
    _Known(WHEELS, _ODOMETRY, "twist.twist.linear", "FLU", "twist.covariance:0"),
    _Known(WHEELS, _TWIST, "twist.linear", "FLU"),
    _Known(WHEELS, "", "(?i:(wheel_?|vehicle_?)?speed) "),
    _Known(WHEEL_PLACE, _POSE, "pose.pose.position", "ENU", "pose.covariance:0"),
    _Known(FIX, ".*/(NavSatFix|GPSFix)", "latitude longitude altitude", "ENU", "position_covariance:0"),
    _Known(FIX, _RECEIVER, "lat|latitude_deg lon|longitude_deg alt|altitude_msl_m", "NED", "= eph eph epv"),
    _Known(FIX, "GPS", "Lat Lng Alt", "NED", "GPA= HAcc HAcc VAcc"),
    _Known(
        FIX, "GGA|GNS", "latitude longitude altitude", "NED", "GST= std_dev_latitude std_dev_longitude std_dev_altitude"
    ),
    _Known(FIX, "RMC|GLL", "latitude longitude"),
    _Known(
        FIX, "", "(?i:lat|latitude) (?i:lon|lng|long|longitude) (?i:ele|height|alt|altitude)", "NED", "= sdn sde sdu"
    ),
    _Known(FIX_VELOCITY, _RECEIVER, "vel_n_m_s vel_e_m_s vel_d_m_s", "NED", "=" + " s_variance_m_s" * 3),
    _Known(FIX_VELOCITY, "", "ve vn vu", "ENU", "= sdve sdvn sdvu"),
    _Known(FIX_SPEED, _RECEIVER, "vel_m_s ", "", "= s_variance_m_s"),
    _Known(FIX_SPEED, "GPS", "Spd ", "", "GPA= SAcc"),
    _Known(FIX_SPEED, "RMC", "spd_over_grnd "),
    _Known(COURSE, f"{_RECEIVER}|GPS|RMC", "cog_rad|GCrs|true_course "),
    _Known(BAROMETER, "vehicle_air_data|BARO", "baro_alt_meter|Alt "),
    _Known(RANGE, ".*/Range", "range "),
]


class Sensor(NamedTuple):
    kind: Kind
    group: str
    whole: str  # the field that names all parts, if there is one
    parts: list[str]  # fields
    unit: str
    frame: str
    covariance: tuple[str, int, int] | None  # its field, its side, and the first of this sensor's axes in it
    deviations: list[str]  # or the field of each part's standard deviation


def sensors_in(recording: Recording) -> list[Sensor]:
    groups = recording.groups()
    return [
        sensor
        for known in _KNOWN
        for group, about in groups.items()
        if re.fullmatch(known.about, about)
        for sensor in _sensors(recording, group, known)
    ]


def _sensors(recording: Recording, group: str, known: _Known) -> Iterator[Sensor]:
    fields = recording.fields(group)
    whole, paths = "", list[str | None]()
    if " " in known.paths:
        paths = [next((path for path in fields if re.fullmatch(form, path)), None) for form in known.paths.split()]
        paths = paths[:2] if known.kind is FIX and not paths[-1] else paths
    else:
        stems = (match[1] for path in fields if (match := re.fullmatch(rf"({known.paths})[._]?(\[0\]|[xX1])", path)))
        whole = next((recording.spelt(group, stem) for stem in stems), "")
        paths = list(found.paths) if whole and (found := whole_at(recording, whole)) else []
        paths *= len(paths) == 3 + (known.kind.unit == "rotation")
    if not paths or not all(paths):
        return
    matrix, _, first = known.spread.partition(":")
    side = 3 * (f"{matrix}[8]" in fields) + 3 * (f"{matrix}[35]" in fields)
    about, _, names = known.spread.partition("=")
    home = next((other for other, own in recording.groups().items() if own == about), None) if about else group
    has_all = home is not None and all(name in recording.fields(home) for name in names.split())
    yield Sensor(
        known.kind,
        group,
        whole,
        [recording.spelt(group, str(path)) for path in paths],
        fields[str(paths[0])],
        known.frame,
        (recording.spelt(group, matrix), side, int(first)) if side else None,
        [recording.spelt(str(home), name) for name in names.split()] * has_all,
    )
