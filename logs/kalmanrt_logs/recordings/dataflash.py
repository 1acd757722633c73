"""ArduPilot's DataFlash logs. A group is a kind of message, and its further instances are NAME[1] and so on."""

import io
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import redirect_stderr
from functools import cached_property
from pathlib import Path

import numpy as np
from pymavlink.DFReader import FORMAT_TO_STRUCT, DFFormat, DFReader_binary

from kalmanrt_logs.recordings.gps_time import GPS_EPOCH, WEEK, utc_of
from kalmanrt_logs.recordings.recording import Context, Recording, Series, Validity, Values, Wanted
from kalmanrt_logs.text.source import Source

_CLOCKS = {"TimeUS": 1000, "T": 10**6, "TimeMS": 10**6}  # an old GPS message's TimeMS is the time of the week
_UNITS = {"Gyr[XYZ]": "rad/s", "Acc[XYZ]": "m/s^2", "Lat|Lng|GCrs": "deg", "Spd|VZ": "m/s"}  # if the log has none


class DataFlash(Recording):
    title = "an ArduPilot DataFlash log"

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._formats = {layout.name: layout for layout in self._open() if self._clock(layout)}

    def _open(self) -> list[DFFormat]:
        """The kinds of message that the log has."""
        with redirect_stderr(io.StringIO()) as complaints:
            reader = DFReader_binary(str(self.path))
        self._bytes = np.frombuffer(reader.data_map, np.uint8)
        self._offsets = {}
        for layout in reader.formats.values():
            offsets = np.array(reader.offsets[layout.type], np.int64)
            self._offsets[layout.name] = offsets[offsets + layout.len <= len(self._bytes)]
        if complaints.getvalue():
            self.warn("parts of it are damaged, and are skipped.")
        return [layout for layout in reader.formats.values() if len(self._offsets[layout.name])]

    def _column(self, kind: DFFormat, path: str) -> Values:
        index = kind.colhash[path]
        codes = [np.dtype(re.sub(r"(\d+)s", r"S\1", f"<{FORMAT_TO_STRUCT[code][0]}")) for code in kind.format]
        first = 3 + sum(code.itemsize for code in codes[:index])
        raw = self._bytes[self._offsets[kind.name][:, None] + first + np.arange(codes[index].itemsize)]
        with np.errstate(invalid="ignore"):
            return np.asarray(raw.view(codes[index])[:, 0], np.float64) / round(1 / (kind.msg_mults[index] or 1))

    @staticmethod
    def _clock(kind: DFFormat) -> str | None:
        return next((name for name in _CLOCKS if name in kind.colhash and (name != "T" or "GPS" in kind.name)), None)

    def _instances(self, kind: DFFormat) -> Values | None:
        name = kind.instance_field or next((name for name in kind.columns[1:2] if name in ("I", "Instance")), None)
        return self._column(kind, name) if name and kind.format[kind.colhash[name]] in "bB" else None

    @cached_property
    def _groups(self) -> dict[str, tuple[DFFormat, float]]:
        found = {}
        for name, kind in sorted(self._formats.items()):
            for number in [0] if (instances := self._instances(kind)) is None else np.unique(instances):
                found[name + f"[{number:.0f}]" * bool(number)] = kind, float(number)
        return found

    def groups(self) -> Mapping[str, str]:
        return {name: kind.name for name, (kind, _) in self._groups.items()}

    def fields(self, group: str) -> Mapping[str, str]:
        kind = self._groups[group][0]
        return {
            path: re.sub("(?<=deg)(latitude|longitude|heading)", "", kind.get_unit(path))
            or next((unit for form, unit in _UNITS.items() if re.fullmatch(form, path)), "")
            for path, code in zip(kind.columns, kind.format, strict=False)
            if code not in "anNZ"
        }

    def validities(self, group: str) -> list[Validity]:
        return [Validity("Lat|Lng|Alt|Spd|GCrs|VZ", "Status", 2)] * group.startswith("GPS")

    def read(self, wanted: Wanted) -> dict[str, Series]:
        found = {}
        for group, paths in wanted.items():
            kind, number = self._groups[group]
            clock, instances = str(self._clock(kind)), self._instances(kind)
            times = self._column(kind, clock).astype(np.int64) * _CLOCKS[clock]
            series = Series(times, {path: self._column(kind, path) for path in paths})
            found[group] = series if instances is None else series.take(instances == number)
        return found

    def utc_offset(self) -> int | None:
        if "GPS" not in self._groups or not {"GWk", "GMS"} <= self.fields("GPS").keys():
            return None
        series = self.read({"GPS": ["GWk", "GMS"]})["GPS"]
        times, values, _ = series.take(series.values["GWk"] > 0)
        if times is None or not len(times):
            return None
        gps = GPS_EPOCH + values["GWk"].astype(np.int64) * WEEK + values["GMS"].astype(np.int64) * 10**6
        return int(np.median(utc_of(gps) - times))


class DataFlashText(DataFlash):
    """The same messages as lines, which is how Mission Planner saves a `.log`."""

    def _open(self) -> list[DFFormat]:
        source, kinds = Source(self.path, self.context.warn), {}
        self._lines: dict[str, list[str]] = defaultdict(list)
        for line in source.lines():
            name = line.partition(",")[0]
            if name == "FMT" and len(cells := [cell.strip() for cell in line.split(",")]) > 5:
                kinds[cells[3]] = DFFormat(int(cells[1]), cells[3], int(cells[2]), cells[4], ",".join(cells[5:]))
            elif name in kinds and line.count(",") == len(kinds[name].columns) and not source.unended_line:
                self._lines[name].append(line)
        return [kinds[name] for name in self._lines]

    def _column(self, kind: DFFormat, path: str) -> Values:
        return np.array([float(line.split(",")[1 + kind.colhash[path]]) for line in self._lines[kind.name]])
