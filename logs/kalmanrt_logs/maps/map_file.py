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
from kalmanrt_logs.recordings.recording import TimeRule

FORMAT = 1
AXES = ("north", "east", "down", "up")
ALL, TRUTH = "*", "truth"  # as keys of [times]
_MOST_BYTES = 1_000_000


class Entry(NamedTuple):
    """value × scale + offset, which is then in `unit`"""

    key: str  # for messages
    field: str
    unit: str | None = None
    scale: float | None = None
    offset: float = 0.0
    is_truth: bool = False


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
    dbc: tuple[Path, ...] = ()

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
        self._table(tables, "", ("format", "dbc", "columns", "positions", "origin", "estimates", "times"))
        columns = dict(self._table(tables.get("columns", {}), "columns"))
        times = {
            key: self._rule(rule, f"times.{key}") for key, rule in self._table(tables.get("times", {}), "times").items()
        }
        if "time" in columns:
            times[ALL] = self._rule(columns.pop("time"), "columns.time")
        track = self._text(columns.pop("track"), "columns.track") if "track" in columns else None
        estimates = self._table(
            tables.get("estimates", {}), "estimates", AXES, ("north", "east") * ("estimates" in tables)
        )
        found = Map(
            self._name,
            {name: self._entry(entry, f"columns.{name}") for name, entry in columns.items()},
            tuple(map(self._position, _listed(tables.get("positions", [])))),
            self._origin(tables["origin"]) if "origin" in tables else None,
            self._axes(estimates, "estimates"),
            times,
            track,
            tuple(self._folder / self._text(path, "dbc") for path in _listed(tables.get("dbc", []))),
        )
        for name in found.names:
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

    def _number(self, table: Mapping[str, Any], key: str, name: str, default: float = 0.0, most: float = 1e30) -> float:
        value = table.get(name, default)
        if isinstance(value, bool) or not isinstance(value, int | float) or not -most <= value <= most:
            fault = f"it should be a number between {-most:g} and {most:g}, and is {quoted(value)}."
            raise self._error(f"{key}.{name}".lstrip("."), fault)
        return float(value)

    def _is_truth(self, table: Mapping[str, Any], key: str) -> bool:
        if not isinstance(is_truth := table.get("truth", False), bool):
            raise self._error(f"{key}.truth", "it should be true or false.")
        return is_truth

    def _entry(self, value: Any, key: str) -> Entry:
        if not isinstance(value, Mapping):
            return Entry(key, self._text(value, key))
        self._table(value, key, ("field", "unit", "scale", "offset", "truth"), ("field",))
        return Entry(
            key,
            self._text(value["field"], f"{key}.field"),
            self._text(value["unit"], f"{key}.unit") if "unit" in value else None,
            self._number(value, key, "scale") if "scale" in value else None,
            self._number(value, key, "offset"),
            self._is_truth(value, key),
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
            value, "positions", ("latitude", "longitude", "height", *AXES, "truth"), ("latitude", "longitude")
        )
        if not (names := self._axes(table, "positions")):
            raise self._error("positions", "it names no column. Give north and east, and perhaps down or up.")
        if (has_vertical := bool(names.keys() & {"down", "up"})) and "height" not in table:
            raise self._error("positions", "down and up need a height.")
        latitude, longitude = (self._entry(table[name], f"positions.{name}") for name in ("latitude", "longitude"))
        height = self._entry(table["height"], "positions.height") if has_vertical else None
        return Position(latitude, longitude, height, names, self._is_truth(table, "positions"))

    def _origin(self, value: Any) -> Origin:
        table = self._table(value, "origin", ("latitude", "longitude", "height"), ("latitude", "longitude"))
        limits = {"latitude": 90.0, "longitude": 360.0, "height": 1e7}
        return Origin(*(self._number(table, "origin", name, most=most) for name, most in limits.items()))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
