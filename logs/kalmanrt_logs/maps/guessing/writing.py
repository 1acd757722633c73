"""The text of a guessed map."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.units import conversion
from kalmanrt_logs.axes import ANGLES, WORLDS, Frames
from kalmanrt_logs.maps.fields import all_fields, nearest, usual_parts
from kalmanrt_logs.maps.guessing import sensors
from kalmanrt_logs.maps.guessing.matching import Match, Spread, matches_of, spreads_of, words_of
from kalmanrt_logs.maps.guessing.sensors import Sensor, sensors_in
from kalmanrt_logs.maps.map_file import FORMAT
from kalmanrt_logs.recordings.recording import Recording
from kalmanrt_logs.text.headers import is_spelling_of
from kalmanrt_logs.variables import Variable

_COMPASS = {"NED": ("north", "east", "down"), "ENU": ("east", "north", "up")}
_STATES = {  # by the key in [estimates]: a pattern for its variable's name, or one for each part's
    "position": ("pos|position", "(pos(ition)?_)?x", "(pos(ition)?_)?y", "(pos(ition)?_)?z"),
    "heading": ("heading|yaw|theta|psi",),
    "velocity": ("v|vel|velocity|speed", "v_?x", "v_?y", "v_?z"),
    "angular_velocity": ("angular_velocity|omega|rate|(yaw|turn)_?rate",),
}


class Guess(NamedTuple):
    text: str
    open_names: list[str]
    checks: list[str]  # what the user must check


def _text(value: Any) -> str:
    """As TOML. A string's line ends are escaped, so it is safe in a comment too."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_text(own)}' for key, own in value.items())} }}"
    if not isinstance(value, str):
        return f"[{', '.join(map(_text, value))}]" if isinstance(value, list) else f"{value:g}"
    return json.dumps(value.encode(errors="replace").decode(), ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if name.isascii() else _text(name)


def _parts(variable: Variable, size: int) -> dict[str, Any]:
    """`convert` knows no system, and must be told the names that it would not give to a whole of this size."""
    return {} if {*variable.names} <= {*usual_parts(variable.name, size)} else {"parts": variable.names}


def frames_of(system: str, states: Sequence[Variable]) -> Frames | None:
    """As its comments say, or as its states are named."""
    names = [word for state in states for word in words_of(*state.names) if word in ("north", "east")]
    said = re.search(r"\b(FRD|NED|FLU|ENU)\b", system[max(system.find("Frames:"), 0) :])
    if not said and not names:
        return None
    return Frames("FRD", "NED") if (said[1] in ("FRD", "NED") if said else names[0] == "north") else Frames()


class _Guessing:
    def __init__(self, recording: Recording, frames: Frames) -> None:
        self._recording, self._frames, self._mounts = recording, frames, recording.mounts()
        self.unknown_frames: list[str] = []
        self.used: dict[str, Sensor] = {}

    def by_own_name(self, name: str) -> str | None:
        recording = self._recording
        groups = [group for group, about in recording.groups().items() if not about]
        return next(
            (recording.spelt(g, p) for g in groups for p in recording.fields(g) if is_spelling_of(p, name)), None
        )

    def is_measured(self, match: Match) -> bool:
        """A driver that has no such value sends a constant, or marks it as absent."""
        sensor = match.sensor
        if sensor.kind not in (sensors.WHEEL_PLACE, sensors.ATTITUDE):
            return True
        fields = sensor.parts if sensor.kind is sensors.ATTITUDE else [sensor.parts[axis] for axis in match.axes]
        paths, seen = [place[1] for field in fields if (place := self._recording.locate(field))], set[float]()
        for series in self._recording.read({sensor.group: paths}):
            seen.update(
                value for path in paths for value in np.unique(series.values[path])[:9].tolist() if value == value
            )
            if len(seen) > (0 if sensor.kind is sensors.ATTITUDE else 1):
                return True
        return False

    def _turning(self, sensor: Sensor, frame: str) -> dict[str, Any]:
        mount = [round(angle, 4) + 0.0 for angle in self._mounts.get(sensor.group, ())[:3]]
        has_mount = any(mount) and frame not in WORLDS
        is_ours = {*frame.split("/")} <= {*self._frames, "", "?"}
        return ({"frame": frame} if not is_ours or has_mount else {}) | ({"mount": mount} if has_mount else {})

    def _theirs(self, frame: str, axis: int) -> int:
        """The recording's axis that becomes the system's."""
        return 1 - axis if frame in WORLDS and frame != self._frames.world and axis < 2 else axis

    def lines(self, variable: Variable, matches: Sequence[Match]) -> Iterator[str]:
        (sensor, axes), first = matches[0], variable.parts[0]
        self.used[variable.name] = sensor
        self.unknown_frames += [variable.name] * (sensor.frame == "?")
        way = conversion(sensor.unit, first.unit) if first.unit else None
        more = ({"unit": sensor.unit} if way and way.scale != 1 else {}) | self._turning(sensor, sensor.frame)
        fields = {variable.name: sensor.whole or sensor.parts}
        if sensor.kind.unit == "rotation" and not first.rotation:
            fields = {name: f"{sensor.whole}.{ANGLES[axis]}" for name, axis in zip(variable.names, axes, strict=True)}
        elif len(axes) == 1 or axes != [*range(len(axes))]:
            # A turned part names its place in the result.
            fields = {name: sensor.parts[axis] for name, axis in zip(variable.names, axes, strict=True)}
            if not sensor.whole and "frame" in more:
                signs = [-1.0 if axis == 2 else 1.0 for axis in axes]
                for name, axis, sign in zip(variable.names, axes, signs, strict=True):
                    entry = {"field": sensor.parts[self._theirs(sensor.frame, axis)], "scale": sign}
                    yield f"{_key(name)} = {_text(entry)}"
                return
        else:
            more |= _parts(variable, len(sensor.parts))
        others = ", ".join(dict.fromkeys(_text(own.sensor.whole or own.sensor.parts[0]) for own in matches[1:3]))
        for name, field in fields.items():
            yield f"{_key(name)} = {_text({'field': field} | more if more else field)}{others and f'  # or {others}'}"

    def spread_line(self, name: str, spread: Spread, match: Match, whole: Variable | None = None) -> str | None:
        sensor, axes = match.sensor, [match.axes[min(part, len(match.axes) - 1)] for part in spread.parts]
        frame = sensor.frame.rpartition("/")[2]
        if sensor.covariance:
            field, side, first = sensor.covariance
            index = f"[{(first + axes[0]) * side + first + axes[1]}]" * (not whole)
            entry = {"field": field + index} | self._turning(sensor, frame) | (_parts(whole, side) if whole else {})
            entry |= {} if spread.is_variance else {"power": 0.5}
        elif axes[0] == axes[1] and len(sensor.deviations) > (axis := self._theirs(frame, axes[0])):
            entry = {"field": sensor.deviations[axis]} | ({"power": 2} if spread.is_variance else {})
        else:
            return None
        return f"{_key(name)} = {_text(entry if len(entry) > 1 else entry['field'])}"

    def variances_line(
        self, variable: Variable, spreads: dict[str, Spread], matches: dict[str, list[Match]]
    ) -> str | None:
        """One line for a vector that is the start of a covariance's diagonal."""
        first = spreads.get(variable.names[0])
        if not (first and variable.names[1:] and first.of.name in matches):
            return None
        match, count = matches[first.of.name][0], len(variable.names)
        is_diagonal = [spreads.get(name) for name in variable.names] == [
            first._replace(parts=(k, k)) for k in range(count)
        ]
        is_first = match.sensor.covariance and not match.sensor.covariance[2] and match.axes[:count] == [*range(count)]
        return self.spread_line(variable.name, first, match, variable) if is_diagonal and is_first else None

    def position_lines(self, placed: Sequence[tuple[Variable, Sequence[Match]]]) -> Iterator[str]:
        for sensor in {id(matches[0].sensor): matches[0].sensor for _, matches in placed}.values():
            own = [(variable, matches) for variable, matches in placed if matches[0].sensor is sensor]
            names = {axis: name for v, matches in own for axis, name in zip(matches[0].axes, v.names, strict=True)}
            others = ", ".join(
                _text(match.sensor.parts[0]) for match in own[0][1][1:3] if match.sensor.kind is sensors.FIX
            )
            yield from ("", "[[positions]]", f"latitude = {_text(sensor.parts[0])}{others and f'  # or {others}'}")
            yield f"longitude = {_text(sensor.parts[1])}"
            yield from [f"height = {_text(sensor.parts[-1])}"] * (2 in names)
            yield from (f"{_COMPASS[self._frames.world][axis]} = {_text(names[axis])}" for axis in sorted(names))


def guess_map(recording: Recording, system: str, variables: Sequence[Variable], dbc: Sequence[Path] = ()) -> Guess:
    """`system` is the text of its file."""
    states = [variable for variable in variables if variable.section == "states"]
    inputs = [variable for variable in variables if variable.section in ("observations", "controls")]
    frames = frames_of(system, states)
    guessing, spreads, known = _Guessing(recording, frames or Frames()), spreads_of(inputs), all_fields(recording)
    own = {name: field for v in inputs for name in v.names if (field := guessing.by_own_name(name))}
    unnamed = [variable for variable in inputs if not {*variable.names} <= own.keys() | spreads.keys()]
    logged = [state for state in states if state.parts[0].rotation][:1]  # ground truth, if no input reads it
    matches = matches_of(unnamed, found := sensors_in(recording), frames or Frames())
    matches = {name: kept for name, each in matches.items() if (kept := [*filter(guessing.is_measured, each[:3])])}
    columns, open_names, placed = list[str](), list[str](), []
    for variable in inputs:
        if variable.name in matches and matches[variable.name][0].sensor.kind is sensors.FIX:
            placed.append((variable, matches[variable.name]))
        elif variable.name in matches:
            columns += guessing.lines(variable, matches[variable.name])
        elif line := guessing.variances_line(variable, spreads, matches):
            columns.append(line)
            continue
        for name in variable.names if variable.name not in matches else ():
            spread = spreads.get(name)
            match = matches[spread.of.name][0] if spread and spread.of.name in matches else None
            if (
                line := f"{_key(name)} = {_text(own[name])}"
                if name in own
                else spread and match and guessing.spread_line(name, spread, match)
            ):
                columns.append(line)
            elif variable.entry.get("optional"):
                columns.append(f'# {_key(name)} = ""  # optional, and not found')
            else:
                open_names.append(name)
                hints = ", ".join(map(_text, nearest(name, known)))
                columns.append(f'# {_key(name)} = ""  # OPEN{hints and ": perhaps "}{hints}')
    checks = list(_checks(recording, guessing, frames))
    spare = [sensor for sensor in found if sensor.kind is sensors.ATTITUDE and sensor not in guessing.used.values()]
    for state in logged:
        if truth := next(filter(guessing.is_measured, (Match(sensor, [0, 1, 2]) for sensor in spare)), None):
            columns += [
                "# Ground truth, for `train` and `evaluate`. It is the device's own estimate.",
                *guessing.lines(state, [truth]),
            ]
    lines = [
        f"# A first guess for {_text(recording.path.name)}, {recording.title}. `kalmanrt inspect` lists its fields."
    ]
    lines += [f"format = {FORMAT}", *[f"dbc = {_text([str(file) for file in dbc])}"] * bool(dbc), ""]
    body, world = frames or Frames()
    lines += ["[frames]  # the system's own", f'body = "{body}"', f'world = "{world}"', "", "[columns]"]
    lines += [*(f"# {part}" for check in checks for part in re.split(r"(?<=\.) ", check)), *columns]
    lines += guessing.position_lines(placed)
    lines += _estimates(states, frames or Frames(), bool(placed))
    return Guess("\n".join(lines) + "\n", open_names, checks)


def _checks(recording: Recording, guessing: _Guessing, frames: Frames | None) -> Iterator[str]:
    if guessing.unknown_frames:
        names = ", ".join(guessing.unknown_frames)
        yield f'Check the frame of {names}. The recording does not tell its axes: add frame = "FLU" or "FRD".'
    if not frames and any(len(sensor.parts) > 1 for sensor in guessing.used.values()):
        yield "Check [frames]. The system does not tell its axes, and is taken to have those of ROS."
    mounts = recording.mounts()
    for group in dict.fromkeys(
        own.group for own in guessing.used.values() if own.kind.device == "imu" and own.frame == "FLU"
    ):
        if group not in mounts:
            remedy = "If it is turned, add mount = [roll, pitch, yaw] to its lines."
            yield f"Check how {_text(group)} is mounted. The bag has no transform to it. {remedy}"


def _estimates(states: Sequence[Variable], frames: Frames, has_origin: bool) -> Iterator[str]:
    names, found = [name for state in states for name in state.names], dict[str, Any]()
    for key, (whole, *parts) in _STATES.items():
        if key == "position":
            parts = [f"{part}|(pos(ition)?_)?{axis}" for part, axis in zip(parts, _COMPASS[frames.world], strict=True)]
        listed = [name for part in parts for name in names if re.fullmatch(part, name)]
        if state := next((state for state in states if re.fullmatch(whole, state.name)), None):
            found[key], listed = state.name, state.names
        elif len(listed) > 1:
            found[key] = listed
        if key == "position" and has_origin and 1 < len(listed) < 4:
            found |= dict(zip(_COMPASS[frames.world], listed, strict=False))
    if rotation := next((state.name for state in states if state.parts[0].rotation), None):
        found = {key: value for key, value in found.items() if key != "heading"} | {"attitude": rotation}
    if found.keys() & {"position", "attitude"}:
        yield from ("", "[estimates]  # for latitude and longitude, and for poses")
        yield from (f"{key} = {_text(value)}" for key, value in found.items())
