"""PX4's ULog. A group is a topic, and its further instances are NAME_1, NAME_2 and so on."""

import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pyulog import ULog

from kalmanrt_logs.recordings.recording import Context, Recording, Series, Validity, Wanted

_RECEIVERS = ("vehicle_gps_position", "sensor_gps")
_VALIDITIES = [
    Validity("lat|lon|alt|vel_.*m_s|cog_rad", "fix_type", 2),
    Validity("vel_[ned]_m_s", "vel_ned_valid", 1),
    Validity("[xy]$", "xy_valid", 1),
    Validity("z$", "z_valid", 1),
    Validity("v[xy]$", "v_xy_valid", 1),
    Validity("vz$", "v_z_valid", 1),
]
_UNITS = {  # ULog states none, but PX4 puts most in its names
    r"gyro_rad\[\d\]|.*_rad_s(\[\d\])?": "rad/s",
    r".*_m_s2(\[\d\])?": "m/s^2",
    r".*_m_s": "m/s",
    r".*_ga\[\d\]": "gauss",
    r".*_rad": "rad",
    r".*_deg|lat|lon": "deg",
    r".*_meter|.*_m|ep[hv]|alt|alt_ellipsoid": "m",
    r".*_pa": "Pa",
}
_SCALED = {"lat": "degE7", "lon": "degE7", "alt": "mm", "alt_ellipsoid": "mm"}  # where they are integers


class ULogFile(Recording):
    title = "a PX4 ULog"

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._formats = ULog(str(path), parse_header_only=True, disable_str_exceptions=True).message_formats
        self._data: dict[str, Any] = {}
        self._loaded: set[str] = set()
        self._has_warned = False

    def _load(self, topics: set[str] | None) -> None:
        """None is all of them."""
        if topics is not None and not (topics := topics - self._loaded):
            return
        log = ULog(str(self.path), None if topics is None else sorted(topics), disable_str_exceptions=True)
        if log.file_corruption and not self._has_warned:
            self.warn("parts of it are damaged, and are skipped.")
            self._has_warned = True
        self._loaded |= topics or set(self._formats)
        self._data |= {data.name + f"_{data.multi_id}" * bool(data.multi_id): data for data in log.data_list}

    @cached_property
    def _all(self) -> Mapping[str, str]:
        self._load(None)
        return {name: data.name for name, data in sorted(self._data.items())}

    def groups(self) -> Mapping[str, str]:
        return self._all

    def groups_like(self, field: str) -> Mapping[str, str]:
        self._load({topic for topic in self._formats if re.match(rf"{re.escape(topic)}(_\d+|\[\d+\])?\.", field)})
        return {name: data.name for name, data in self._data.items()}

    def fields(self, group: str) -> Mapping[str, str]:
        return {
            path: _SCALED[path]
            if path in _SCALED and column.dtype.kind == "i"
            else next((unit for form, unit in _UNITS.items() if re.fullmatch(form, path)), "")
            for path, column in self._data[group].data.items()
            if "_padding" not in path
        }

    def validities(self, group: str) -> list[Validity]:
        return _VALIDITIES

    def read(self, wanted: Wanted) -> dict[str, Series]:
        found = {}
        for group, paths in wanted.items():
            data = self._data[group].data
            series = Series(data["timestamp"].astype(np.int64) * 1000, {p: data[p].astype(np.float64) for p in paths})
            if (is_unset := data["timestamp"] == 0).any() and paths:
                self.warn(f"{is_unset.sum():,} messages of {group} have a timestamp of zero, and are skipped.")
            found[group] = series.take(~is_unset)
        return found

    def utc_offset(self) -> int | None:
        self._load(set(_RECEIVERS))
        for data in (self._data[name].data for name in _RECEIVERS if name in self._data):
            if (is_set := data.get("time_utc_usec", np.zeros(1)) > 0).any():
                gaps = data["time_utc_usec"].astype(np.int64) - data["timestamp"].astype(np.int64)
                return 1000 * int(np.median((gaps - data.get("timestamp_time_relative", 0))[is_set]))
        return None
