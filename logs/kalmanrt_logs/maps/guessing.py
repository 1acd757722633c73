"""A first guess at a map, from the standard messages and from the system's names."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from kalmanrt.description import Quantity
from kalmanrt.units import conversion
from kalmanrt_logs.maps.fields import all_fields, nearest
from kalmanrt_logs.maps.map_file import FORMAT
from kalmanrt_logs.recordings.recording import Recording
from kalmanrt_logs.text.headers import is_spelling_of

_FLU = "ROS has the body's x forward, y left and z up (FLU), and the world as east, north, up (ENU)."
_FRD = "The autopilot has the body's x forward, y right and z down (FRD), and the world as north, east, down (NED)."
_OTHER_FRAME = "If the system has the other frame (FLU or FRD), y and z change sign: { field = ..., scale = -1.0 }."
_RECEIVER, _FIX = "vehicle_gps_position|sensor_gps", "(?:gps|gnss|fix|rtk)"


class _Known(NamedTuple):
    kind: str  # a pattern for a group's type of message
    paths: str  # for x, y and z, or for the one value; patterns, with spaces between
    frame: str = ""


# By a pattern for the system's name, without any axis at its end. The better sources come first.
_GYROS = [
    _Known(".*/Imu", "angular_velocity.x angular_velocity.y angular_velocity.z", _FLU),
    _Known("sensor_combined", r"gyro_rad\[0\] gyro_rad\[1\] gyro_rad\[2\]", _FRD),
    _Known("IMU", "GyrX GyrY GyrZ", _FRD),
    _Known("", " ".join(f"(?i:(angular_?(rate|velocity)|gyro?(scope)?|w_RS_S)_?{axis})" for axis in "xyz"), "?"),
]
_KNOWN = {
    "gyro?|gyroscope|omega|angular_(rate|velocity)": _GYROS,
    "yaw_?rate|turn_rate": [
        *(gyro._replace(paths=gyro.paths.split()[2]) for gyro in _GYROS),
        _Known(".*/Odometry", "twist.twist.angular.z", _FLU),
    ],
    "acc|accel|acceleration|accelerometer": [
        _Known(".*/Imu", "linear_acceleration.x linear_acceleration.y linear_acceleration.z", _FLU),
        _Known("sensor_combined", " ".join(rf"accelerometer_m_s2\[{at}\]" for at in range(3)), _FRD),
        _Known("IMU", "AccX AccY AccZ", _FRD),
        _Known("", " ".join(f"(?i:(acc(el(eration)?)?|a_RS_S)_?{axis})" for axis in "xyz"), "?"),
    ],
    "mag|magnetometer": [
        _Known(".*/MagneticField", "magnetic_field.x magnetic_field.y magnetic_field.z", _FLU),
        _Known("vehicle_magnetometer|sensor_combined", " ".join(rf"magnetometer_ga\[{at}\]" for at in range(3)), _FRD),
        _Known("MAG", "MagX MagY MagZ", _FRD),
    ],
    "(wheel|odom|odometry|vehicle)_speed|speed": [
        _Known(".*/Odometry", "twist.twist.linear.x"),
        _Known("", "(?i:speed)"),
    ],
    f"({_FIX}|ground)_speed|speed": [
        _Known(_RECEIVER, "vel_m_s"),
        _Known("GPS", "Spd"),
        _Known("RMC", "spd_over_grnd"),
    ],
    f"{_FIX}_(v|vel|velocity)": [_Known(_RECEIVER, "vel_n_m_s vel_e_m_s vel_d_m_s"), _Known("", "vn ve")],
    f"{_FIX}_std": [
        _Known(_RECEIVER, "eph eph epv"),
        _Known("GPA", "HAcc HAcc VAcc"),
        _Known("GST", "std_dev_latitude std_dev_longitude std_dev_altitude"),
        _Known("", "sdn sde sdu"),
    ],
    f"{_FIX}_(v|vel|velocity)_std": [_Known(_RECEIVER, "s_variance_m_s " * 3), _Known("GPA", "SAcc " * 3)],
    "baro(_alt|_altitude|_height)?": [_Known("vehicle_air_data", "baro_alt_meter"), _Known("BARO", "Alt")],
}
_POSITIONS = [
    _Known(".*/(NavSatFix|GPSFix)", "latitude longitude altitude"),
    _Known(_RECEIVER, "lat|latitude_deg lon|longitude_deg alt|altitude_msl_m"),
    _Known("GPS", "Lat Lng Alt"),
    _Known("GGA", "latitude longitude altitude"),
    _Known("RMC|GLL|GNS", "latitude longitude altitude"),
    _Known("", "(?i:lat|latitude) (?i:lon|lng|long|longitude) (?i:ele|height|alt|altitude)"),
]
_AXES = {"x": 0, "y": 1, "z": 2, "north": 0, "east": 1, "down": 2}
_COMPASS = {"north": "north", "n": "north", "east": "east", "e": "east", "down": "down", "up": "up"}


class Guess(NamedTuple):
    text: str
    open_names: list[str]
    frames: list[str]  # what the user must check


class _Match(NamedTuple):
    field: str
    unit: str
    frame: str


def _text(value: str) -> str:
    """As a TOML string. Its line ends are escaped, so it is safe in a comment too."""
    return json.dumps(value.encode(errors="replace").decode(), ensure_ascii=False).replace("\x7f", "\\u007f")


def _matches(recording: Recording, sources: Sequence[_Known], axis: int) -> Iterator[_Match]:
    for kind, paths, frame in sources:
        for group, about in recording.groups().items():
            for pattern in paths.split()[axis : axis + 1] if re.fullmatch(kind, about) else ():
                fields = recording.fields(group).items()
                yield from (_Match(recording.spelt(group, p), u, frame) for p, u in fields if re.fullmatch(pattern, p))


def _sources(recording: Recording, name: str) -> list[_Match]:
    found = [
        _Match(recording.spelt(group, path), unit, "")
        for group in recording.groups()
        if recording.takes_bare_names or not recording.groups()[group]
        for path, unit in recording.fields(group).items()
        if is_spelling_of(path, name)
    ]
    words = name.lower().split("_")
    axes = [_AXES[word] for word in words if word in _AXES]
    stem = "_".join(word for word in words if word not in _AXES)
    for pattern, sources in _KNOWN.items():
        if re.fullmatch(f"(?:imu_)?(?:{pattern})", stem) and len(axes) == (len(sources[0].paths.split()) > 1):
            found += _matches(recording, sources, sum(axes))
    return list({match.field: match for match in found}.values())


def _compass_axis(name: str, stems: str) -> str | None:
    match = re.fullmatch(rf"(?:(?:{stems})_)*({'|'.join(_COMPASS)})(?:_(?:{stems}))?", name.lower())
    return _COMPASS[match[1]] if match else None


def _position_lines(recording: Recording, inputs: Sequence[Quantity]) -> tuple[list[str], list[str]]:
    """The lines of [[positions]], and the names that they give."""
    names = {axis: q.name for q in reversed(inputs) if (axis := _compass_axis(q.name, f"{_FIX}|pos|position"))}
    latitude, longitude, height = ([*_matches(recording, _POSITIONS, axis)] for axis in range(3))
    if not (latitude and longitude):
        return [], []
    lines = ["[[positions]]", f"latitude = {_text(latitude[0].field)}{_others(latitude)}"]
    lines.append(f"longitude = {_text(longitude[0].field)}")
    if not names.keys() >= {"north", "east"}:
        lines = [
            "Which inputs are the position? Name them below, and take away each #.",
            *lines,
            'north = ""',
            'east = ""',
        ]
        return ["", *(f"# {line}" for line in lines)], []
    names = {axis: names[axis] for axis in ("north", "east", *("down", "up") * bool(height)) if axis in names}
    lines += [f"height = {_text(height[0].field)}"] if len(names) > 2 else []
    return ["", *lines, *(f"{axis} = {_text(name)}" for axis, name in names.items())], [*names.values()]


def _others(matches: Sequence[_Match]) -> str:
    return f"  # or {', '.join(_text(match.field) for match in matches[1:4])}" * (len(matches) > 1)


def guess_map(
    recording: Recording, inputs: Sequence[Quantity], states: Sequence[Quantity], dbc: Sequence[Path] = ()
) -> Guess:
    positions, placed = _position_lines(recording, inputs)
    columns, open_names, frames, known = [], [], dict[str, list[str]](), all_fields(recording)
    for quantity in (quantity for quantity in inputs if quantity.name not in placed):
        key = quantity.name if quantity.name.isascii() else _text(quantity.name)
        if not (matches := _sources(recording, quantity.name)):
            open_names.append(quantity.name)
            hints = ", ".join(map(_text, nearest(quantity.name, known)))
            columns.append(f'# {key} = ""  # OPEN{hints and ": perhaps "}{hints}')
            continue
        field, unit, frame = matches[0]
        way = conversion(unit, quantity.unit) if quantity.unit else None
        value = f"{{ field = {_text(field)}, unit = {_text(unit)} }}" if way and way.scale != 1 else _text(field)
        columns.append(f"{key} = {value}{_others(matches)}")
        frames.setdefault(frame, []).append(quantity.name)
    unknown = "The recording does not say which way its axes point."
    checks = [
        f"Check the frame of {', '.join(names)}. {frame.strip('?') or unknown}"
        for frame, names in frames.items()
        if frame
    ]
    lines = [
        f"# A first guess for {_text(recording.path.name)}, {recording.title}. `kalmanrt inspect` lists its fields."
    ]
    lines += [
        f"format = {FORMAT}",
        *[f"dbc = [{', '.join(_text(str(file)) for file in dbc)}]"] * bool(dbc),
        "",
        "[columns]",
    ]
    notes = [*(part for check in checks for part in re.split(r"(?<=\.) ", check)), *[_OTHER_FRAME] * bool(checks)]
    lines += [*(f"# {note}" for note in notes), *columns, *positions]
    axes = {axis: q.name for q in reversed(states) if (axis := _compass_axis(q.name, "pos|position"))}
    if placed and axes.keys() >= {"north", "east"}:
        lines += ["", "[estimates]  # these states go back to latitude and longitude"]
        lines += [f"{axis} = {_text(axes[axis])}" for axis in ("north", "east", "down", "up") if axis in axes][:3]
    return Guess("\n".join(lines) + "\n", open_names, checks)
