"""PX4's ULog. A group is a topic, and its further instances are NAME_1, NAME_2 and so on.

pyulog reads a whole file at once, and passes over damage in silence. So it is given sound records, some at a time.
"""

import io
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyulog import ULog

from kalmanrt_logs.binary import find, mapped, sound_records
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.recording import SECOND, Context, Datum, Recording, Series, Void, Wanted, same_group

_RECEIVERS = ("vehicle_gps_position", "sensor_gps")
_VOIDS = [  # besides NAME_valid for a field NAME
    Void("(lat|lon|alt).*|vel_.*m_s|cog_rad|ep[hv]|[sc]_variance.*", "fix_type < 2 or fix_type == 8"),
    Void("alt.*|vel_d_m_s|epv", "fix_type == 2"),
    Void("vel_[ned]_m_s", "not vel_ned_valid"),
    Void("[xy]", "not xy_valid"),
    Void("v[xy]", "not v_xy_valid"),
    Void("vz", "not v_z_valid"),
    Void("lat|lon", "not lat_lon_valid"),
    Void("alt_ellipsoid", "not alt_valid"),
    Void("ref_l(at|on)", "not xy_global"),
    Void("ref_alt", "not z_global"),
    Void(".*airspeed_m_s", "not airspeed_sensor_measurement_valid"),
    Void("current_distance", "signal_quality == 0"),
    Void("current_distance", "max_distance > 0 and (value < min_distance or value > max_distance)"),
    Void("pixel_flow.*", "quality == 0"),
    Void("voltage(_filtered)?_v", "value == 0"),
    Void("current(_filtered)?_a|remaining|discharged_mah", "value == -1"),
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
_ELLIPSOIDAL = {"alt": "alt_ellipsoid", "altitude_msl_m": "altitude_ellipsoid_m"}
_NO_SAMPLE = 2**31 - 1  # as a relative timestamp
_HEADER, _START = struct.Struct("<HB").unpack_from, 16
_BYTES_AT_ONCE = 1 << 19


class ULogFile(Recording):
    title = "a PX4 ULog"

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._data = mapped(path)
        self._formats: list[bytes] = []
        self._first: dict[str, Any] = {}  # by group, a message as pyulog gives it
        self._listing = self._list_groups()

    def _records(self, losses: Losses) -> Iterator[tuple[bytes, int, int]]:
        """Each whole one's start and end, with its header and first two bytes. Those hold a data record's id."""
        data, heads, last = self._data, set[bytes](), len(self._data) - 3

        def size_at(at: int) -> int:
            size, kind = _HEADER(data, at) if at <= last else (0, 0)
            return size + 3 if size and 65 <= kind <= 90 else 0

        def resume(at: int) -> int:
            known = [re.escape(head) for head in heads if head[2:3] == b"D"]
            return find(data, b"|".join([*known, rb"\x08\0S/s\x13 ", rb".\0A.{3}[a-z_]{4}", rb"..F\w+:u?int"]), at)

        for start, end, is_whole in sound_records(data, _START, len(data), size_at, resume, losses):
            if is_whole:
                heads.add(head := data[start : start + 5])
                yield head, start, end

    def _list_groups(self) -> Iterator[None]:
        """It pauses at each new group, since a map's are mostly near the start."""
        waiting: dict[bytes, bytes] = {}  # the subscriptions that have had no data yet, by id
        for head, start, end in self._records(Losses(self.name)):
            if (kind := head[2:3]) == b"D":
                if subscription := waiting.pop(head[3:], None):
                    with suppress(LookupError):  # its format is lost
                        found = self._parsed(subscription + self._data[start:end])
                        self._first.setdefault(_group(subscription), found)
                    yield
            elif kind == b"A":
                waiting[self._data[start + 4 : start + 6]] = self._data[start:end]
            elif kind == b"F":
                self._formats.append(self._data[start:end])
            elif kind == b"B" and start == _START:  # its flags may forbid reading it
                ULog(io.BytesIO(self._data[:end]), parse_header_only=True)

    def _parsed(self, records: bytes) -> Any:
        """A subscription and some of its data."""
        name = records[6 : 3 + _HEADER(records)[0]]
        formats = [own for own in self._formats if own[3:].startswith(name + b":")]
        if re.search(rb"[:;](?!u?int|float|double|bool|char)\w", b"".join(formats)):  # it nests others
            formats = self._formats
        return ULog(io.BytesIO(b"".join([self._data[:_START], *formats, records])), None, True).data_list[0]

    def groups(self) -> Mapping[str, str]:
        for _ in self._listing:
            pass
        return {group: first.name for group, first in sorted(self._first.items())}

    def groups_like(self, field: str) -> Mapping[str, str]:
        head = field.partition(".")[0]
        while not (found := {group: first.name for group, first in self._first.items() if same_group(head, group)}):
            if next(self._listing, False) is False:
                break
        return found

    def fields(self, group: str) -> Mapping[str, str]:
        return {
            path: _SCALED[path]
            if path in _SCALED and column.dtype.kind == "i"
            else next((unit for form, unit in _UNITS.items() if re.fullmatch(form, path)), "")
            for path, column in self._first[group].data.items()
            if "_padding" not in path
        }

    def voids(self, group: str) -> list[Void]:
        flags = (path for path in self._first[group].data if path.endswith("_valid"))
        return [*_VOIDS, *(Void(rf"{re.escape(flag[:-6])}(\[\d+\])?", f"not {flag!r}") for flag in flags)]

    def datum(self, group: str, path: str) -> Datum | None:
        if path in _ELLIPSOIDAL:
            return Datum(
                "sea level", ellipsoid_path=_ELLIPSOIDAL[path] if self.has(group, _ELLIPSOIDAL[path]) else None
            )
        return Datum("the ellipsoid") if path in _ELLIPSOIDAL.values() else None

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        data, waiting, subscriptions = self._data, dict[bytes, bytearray](), dict[bytes, bytes]()
        latest: dict[tuple[str, str], int] = {}

        def taken(number: bytes) -> Iterator[Series]:
            if records := bytes(waiting[number]):
                waiting[number].clear()
                group = _group(subscriptions[number])
                yield from self._timed(group, self._parsed(subscriptions[number] + records).data, wanted[group], latest)

        for head, start, end in self._records(self.losses):
            if head[2] == 68:  # D
                if (own := waiting.get(head[3:])) is not None:
                    own += data[start:end]
                    if len(own) > _BYTES_AT_ONCE:
                        yield from taken(head[3:])
            elif head[2:3] == b"A":
                if (number := data[start + 4 : start + 6]) in waiting:
                    yield from taken(number)
                    del waiting[number]
                if _group(data[start:end]) in wanted:
                    subscriptions[number], waiting[number] = data[start:end], bytearray()
        for number in waiting:
            yield from taken(number)

    def _timed(self, group: str, data: Any, paths: Any, latest: dict[tuple[str, str], int]) -> Iterator[Series]:
        """Each value at the time of its sample, which is before that of its message."""
        stamps = data["timestamp"].astype(np.int64)
        if (is_unset := stamps == 0).any() and paths:
            self.losses.add(group, "messages have a timestamp of zero", amount=int(is_unset.sum()))
        samples = data.get("timestamp_sample", stamps).astype(np.int64)
        times = 1000 * np.where((samples > 0) & (np.abs(stamps - samples) < 10 * SECOND // 1000), samples, stamps)
        values = {path: data[path].astype(np.float64) for path in paths}
        for name in (name for name in data if name.endswith("_timestamp_relative")):
            own = [path for path in paths if path.startswith(name.removesuffix("timestamp_relative")) and path != name]
            shifts = data[name].astype(np.int64)
            rows = np.flatnonzero((shifts != 0) & (shifts != _NO_SAMPLE) & ~is_unset)
            if own and len(rows):
                moments = 1000 * (stamps + shifts)[rows]
                is_new = moments != np.append(latest.get((group, name), -1), moments[:-1])  # a slower sensor repeats
                latest[group, name] = moments[-1]
                apart = {path: values[path][rows] if path in own else np.full(len(rows), np.nan) for path in paths}
                yield Series(group, moments, apart).take(is_new)
            values |= {path: np.where(shifts == 0, values[path], np.nan) for path in own}
        yield Series(group, times, values).take(~is_unset)

    def utc_offset(self) -> int | None:
        for group in (name for name in _RECEIVERS if self.groups_like(name) and self.has(name, "time_utc_usec")):
            paths = [
                path for path in ("time_utc_usec", "timestamp", "timestamp_time_relative") if self.has(group, path)
            ]
            for _, _, values, _ in self.stored({group: paths}):
                if (is_set := values["time_utc_usec"] > 0).any():
                    gaps = values["time_utc_usec"] - values["timestamp"] - values.get("timestamp_time_relative", 0)
                    return 1000 * int(np.median(gaps[is_set]))
        return None


def _group(subscription: bytes) -> str:
    return subscription[6:].decode(errors="replace") + f"_{subscription[3]}" * bool(subscription[3])
