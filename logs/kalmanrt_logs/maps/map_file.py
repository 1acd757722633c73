"""Reading and checking a map file."""

import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from kalmanrt.description import Origin
from kalmanrt.errors import LogError, check_format, quoted, suggestion
from kalmanrt.units import SECONDS
from kalmanrt_logs.axes import BODIES, WORLDS, Frames
from kalmanrt_logs.recordings.conditions import Condition
from kalmanrt_logs.recordings.recording import DbcFile, TimeRule

FORMAT = 1
AXES = ("north", "east", "down", "up")
POSE = ("position", "attitude", "heading", "velocity", "angular_velocity")
ALL, TRUTH = "*", "truth"  # as keys of [times]
_ENTRY_KEYS = ("field", "unit", "scale", "offset", "power", "truth", "when", "frame", "mount", "parts")
_FRAMES = (*BODIES, *WORLDS, *(f"{world}/{body}" for world in WORLDS for body in BODIES))
_MOST_BYTES = 1_000_000


class Entry(NamedTuple):
    """value ** power × scale + offset, which is then in `unit`. It is turned into the system's axes before that."""

    key: str  # for messages
    field: str | tuple[str, ...]  # or the fields of a vector's parts
    unit: str | None = None
    scale: float | None = None
    offset: float = 0.0
    is_truth: bool = False
    when: str = ""
    frame: str = ""
    mount: tuple[float, ...] = ()
    power: float = 1.0
    parts: tuple[str, ...] = ()  # the columns that a vector makes
    part: int | None = None  # which of them this is, once `fields.with_parts` has told them apart


class RosOptions(NamedTuple):
    frame_id: str = "odom"
    child_frame_id: str = "base_link"
    publish_tf: bool = True


class Position(NamedTuple):
    latitude: Entry
    longitude: Entry
    height: Entry | None
    names: dict[str, str]  # the column for each axis that is wanted
    is_truth: bool = False


@dataclass(frozen=True)
class Map:
    name: str = "the map"
    columns: Mapping[str, Entry] = field(default_factory=dict)
    positions: tuple[Position, ...] = ()
    origin: Origin | None = None
    estimates: Mapping[str, str] = field(default_factory=dict)  # the state for each axis
    times: Mapping[str, TimeRule] = field(default_factory=dict)
    track: str | None = None
    dbc: tuple[DbcFile, ...] = ()
    frames: Frames = field(default_factory=Frames)
    pose: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by each key of `POSE`, a name or its parts
    ros: RosOptions = field(default_factory=RosOptions)
    velocity_frame: str = ""  # BODY or WORLD, where the system does not tell

    @property
    def names(self) -> list[str]:
        """The columns that it makes."""
        return [*self.columns, *(name for position in self.positions for name in position.names.values())]

    @property
    def entries(self) -> list[Entry]:
        return [*self.columns.values(), *(entry for position in self.positions for entry in position[:3] if entry)]

    def rule(self, group: str, whole: str = ALL) -> TimeRule:
        return (whole == ALL and self.times.get(group)) or self.times.get(whole) or TimeRule()


MapSource = str | os.PathLike[str] | Mapping[str, Any] | Map  # a file, or what one would hold


def load_map(source: MapSource) -> Map:
    if isinstance(source, Map):
        return source
    if isinstance(source, Mapping):
        return _Parser("the map", Path()).parsed(source)
    try:
        with Path(source).open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise LogError(f"{source} is no map: a map may have {_MOST_BYTES:,} bytes.")
        tables = tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise LogError(f"Cannot read the map {source}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise LogError(f"{source} is not valid TOML: {error}.") from None
    return _Parser(str(source), Path(source).parent).parsed(tables)


class _Parser:
    def __init__(self, name: str, folder: Path) -> None:
        self._name, self._folder = name, folder

    def parsed(self, tables: Mapping[str, Any]) -> Map:
        check_format(self._name, "map", int(self._number(tables, "", "format", FORMAT)), FORMAT, LogError)
        self._table(
            tables, "", ("format", "dbc", "columns", "positions", "origin", "estimates", "times", "frames", "ros")
        )
        columns = dict(self._table(tables.get("columns", {}), "columns"))
        times = {
            key: self._rule(rule, f"times.{key}") for key, rule in self._table(tables.get("times", {}), "times").items()
        }
        if "time" in columns:
            times[ALL] = self._rule(columns.pop("time"), "columns.time")
        track = self._text(columns.pop("track"), "columns.track") if "track" in columns else None
        estimates = self._table(tables.get("estimates", {}), "estimates", (*AXES, *POSE, "velocity_frame"))
        if "estimates" in tables and (estimates.keys() & {*AXES} or not estimates):
            self._table(estimates, "estimates", None, ("north", "east"))
        if estimates.keys() >= {"attitude", "heading"}:
            raise self._error("estimates", "give attitude or heading, not both.")
        found = Map(
            self._name,
            {name: self._entry(entry, f"columns.{name}") for name, entry in columns.items()},
            tuple(map(self._position, _listed(tables.get("positions", [])))),
            self._origin(tables["origin"]) if "origin" in tables else None,
            self._axes(estimates, "estimates"),
            times,
            track,
            self._dbc(tables.get("dbc", [])),
            self._frames(tables.get("frames", {})),
            {key: self._texts(estimates[key], f"estimates.{key}") for key in POSE if key in estimates},
            self._ros(tables.get("ros", {})),
            self._choice(estimates["velocity_frame"], "estimates.velocity_frame", ("BODY", "WORLD"))
            if "velocity_frame" in estimates
            else "",
        )
        for name in (*found.names, *(part for entry in found.entries for part in entry.parts)):
            if not name.isidentifier() or name in ("time", "track"):
                raise self._error(quoted(name), "a column has the name of an input or a state: letters, digits and _.")
            if found.names.count(name) > 1:
                raise self._error(name, "this column is made twice.")
        return found

    def _error(self, key: str, fault: str) -> LogError:
        return LogError(f"{self._name}{key and ', '}{key}: {fault}")

    def _table(
        self, value: Any, key: str, known: Collection[str] | None = None, needed: Collection[str] = ()
    ) -> Mapping[str, Any]:
        if not isinstance(value, Mapping):
            raise self._error(key, f"it should be a table, and is {quoted(value)}.")
        if unknown := [name for name in value if known is not None and name not in known]:
            raise self._error(key, f"unknown key {quoted(unknown[0])}. {suggestion(unknown[0], known or ())}")
        if missing := [name for name in needed if name not in value]:
            raise self._error(key, f"{missing[0]} is missing.")
        return value

    def _text(self, value: Any, key: str) -> str:
        if not isinstance(value, str) or not value or "\0" in value:
            raise self._error(key, f"it should be a name in quotes, and is {quoted(value)}.")
        return value

    def _texts(self, value: Any, key: str) -> tuple[str, ...]:
        return tuple(self._text(own, key) for own in _listed(value) or [value])

    def _choice(self, value: Any, key: str, choices: Collection[str]) -> str:
        if (text := self._text(value, key).upper()) not in choices:
            raise self._error(key, f"{quoted(value)} is not one of {', '.join(choices)}.")
        return text

    def _dbc(self, value: Any) -> tuple[DbcFile, ...]:
        by_bus = value.items() if isinstance(value, Mapping) else [(None, value)]
        return tuple(
            DbcFile(self._folder / self._text(own, "dbc"), bus) for bus, files in by_bus for own in _listed(files)
        )

    def _frames(self, value: Any) -> Frames:
        table, choices = self._table(value, "frames", Frames._fields), {"body": BODIES, "world": WORLDS}
        given = {key: self._choice(table[key], f"frames.{key}", choices[key]) for key in table}
        usual = Frames("FRD", "NED") if {*given.values()} & {"FRD", "NED"} else Frames()  # the one goes with the other
        return usual._replace(**given)

    def _ros(self, value: Any) -> RosOptions:
        table = self._table(value, "ros", RosOptions._fields)
        names = (
            self._text(table.get(key, usual), f"ros.{key}")
            for key, usual in zip(RosOptions._fields, RosOptions()[:2], strict=False)
        )
        return RosOptions(next(names), next(names), self._flag(table, "ros", "publish_tf", True))

    def _number(self, table: Mapping[str, Any], key: str, name: str, default: float = 0.0, most: float = 1e30) -> float:
        value = table.get(name, default)
        if isinstance(value, bool) or not isinstance(value, int | float) or not -most <= value <= most:
            fault = f"it should be a number between {-most:g} and {most:g}, and is {quoted(value)}."
            raise self._error(f"{key}.{name}".lstrip("."), fault)
        return float(value)

    def _flag(self, table: Mapping[str, Any], key: str, name: str, default: bool = False) -> bool:
        if not isinstance(flag := table.get(name, default), bool):
            raise self._error(f"{key}.{name}", "it should be true or false.")
        return flag

    def _when(self, table: Mapping[str, Any], key: str) -> str:
        if "when" not in table:
            return ""
        try:
            Condition(text := self._text(table["when"], f"{key}.when"))
            return text
        except ValueError as error:
            raise self._error(f"{key}.when", f"{error}.") from None

    def _mount(self, value: Any, key: str) -> tuple[float, ...]:
        if not isinstance(value, list | tuple) or len(value) != 3:
            raise self._error(f"{key}.mount", "it should be [roll, pitch, yaw], in degrees.")
        return tuple(self._number({"mount": angle}, key, "mount", most=360) for angle in value)

    def _entry(self, value: Any, key: str) -> Entry:
        where, value = (f"{key}.field", value) if isinstance(value, Mapping) else (key, {"field": value})
        self._table(value, key, _ENTRY_KEYS, ("field",))
        fields = self._texts(value["field"], where)
        return Entry(
            key,
            fields if fields[1:] else fields[0],
            self._text(value["unit"], f"{key}.unit") if "unit" in value else None,
            self._number(value, key, "scale") if "scale" in value else None,
            self._number(value, key, "offset"),
            self._flag(value, key, "truth"),
            self._when(value, key),
            self._choice(value["frame"], f"{key}.frame", _FRAMES) if "frame" in value else "",
            self._mount(value["mount"], key) if "mount" in value else (),
            self._number(value, key, "power", 1.0, most=10),
            self._texts(value["parts"], f"{key}.parts") if "parts" in value else (),
        )

    def _rule(self, value: Any, key: str) -> TimeRule:
        if not isinstance(value, Mapping):
            return TimeRule(self._text(value, key))
        self._table(value, key, ("field", "unit", "offset"))
        path, unit = (self._text(value[name], f"{key}.{name}") if name in value else None for name in ("field", "unit"))
        if unit is not None and unit not in SECONDS:
            raise self._error(f"{key}.unit", f"{quoted(unit)} is not one of ns, us, ms, s, min, h and d.")
        return TimeRule(path, unit, self._number(value, key, "offset", most=4e9))

    def _axes(self, table: Mapping[str, Any], key: str) -> dict[str, str]:
        if "down" in table and "up" in table:
            raise self._error(key, "give down or up, not both.")
        return {axis: self._text(table[axis], f"{key}.{axis}") for axis in AXES if axis in table}

    def _position(self, value: Any) -> Position:
        table = self._table(
            value, "positions", ("latitude", "longitude", "height", *AXES, "truth", "when"), ("latitude", "longitude")
        )
        if not (names := self._axes(table, "positions")):
            raise self._error("positions", "it names no column. Give north and east, and perhaps down or up.")
        if (has_vertical := bool(names.keys() & {"down", "up"})) and "height" not in table:
            raise self._error("positions", "down and up need a height.")

        def entry(name: str) -> Entry:
            found = self._entry(table[name], f"positions.{name}")
            if found.frame or found.mount or found.parts or not isinstance(found.field, str):
                raise self._error(found.key, "it is one field, with no frame or mount.")
            return found._replace(when=found.when or self._when(table, "positions"))

        height = entry("height") if has_vertical else None
        return Position(entry("latitude"), entry("longitude"), height, names, self._flag(table, "positions", "truth"))

    def _origin(self, value: Any) -> Origin:
        table = self._table(value, "origin", ("latitude", "longitude", "height"), ("latitude", "longitude"))
        limits = {"latitude": 90.0, "longitude": 360.0, "height": 1e7}
        return Origin(*(self._number(table, "origin", name, most=most) for name, most in limits.items()))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
