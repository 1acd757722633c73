"""ArduPilot's DataFlash logs. A group is a kind of message, and its further instances are NAME[1] and so on."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymavlink.DFReader import FORMAT_TO_STRUCT, DFFormat

from kalmanrt_logs.binary import mapped, release
from kalmanrt_logs.recordings.gps_time import GPS_EPOCH, WEEK, utc_of
from kalmanrt_logs.recordings.recording import Datum, Recording, Series, Void, Wanted
from kalmanrt_logs.text.source import Source

# In ns. An old GPS message's TimeMS is the time of the week.
_CLOCKS = {"SampleUS": 1000, "TimeUS": 1000, "T": 10**6, "TimeMS": 10**6}
_UNITS = {"Gyr[XYZ]": "rad/s", "Acc[XYZ]": "m/s^2", "Lat|Lng|GCrs": "deg", "Spd|VZ": "m/s"}  # if the log has none
_VOIDS = {
    r"GPS\d?": [Void("Lat|Lng|Alt|Spd|GCrs|VZ|HDop|Yaw", "Status < 2"), Void("Alt|VZ", "Status == 2")],
    r"GPA\d?": [Void("[HVS]Acc", "value <= 0 or value > 655.3")],
    r"IMU\d?": [Void("Gyr[XYZ]", "GH == 0"), Void("Acc[XYZ]", "AH == 0")],
    r"MAG\d?": [Void("Mag[XYZ]", "Health == 0")],
    r"BAR[O\d]|ARSP|ASP2": [Void("Alt|AltAMSL|Press|CRt|Airspeed|DiffPress", f"{h} == 0") for h in ("Health", "H")],
    "RFND": [Void("Dist", "Stat != 4")],
    "OF": [Void("flow[XY]", "Qual == 0")],
}
_TEXTS = "anNZ"
_BLOCK, _LONGEST = 1 << 20, 255  # bytes
_FORMAT = re.compile(rb"\xa3\x95\x80(.)(.)([\w\0]{4})([a-zA-Z\0]{16})([ -~\0]{64})", re.DOTALL)

Batch = tuple[DFFormat, Callable[[str], NDArray[Any]]]  # some messages of one kind, and what gives a column of theirs


class DataFlash(Recording):
    title = "an ArduPilot DataFlash log"

    def _batches(self, names: Collection[str] | None) -> Iterator[list[Batch]]:
        """A part of the file at a time. None is all kinds."""
        data, formats, lengths = mapped(self.path), dict[int, DFFormat](), np.zeros(256, np.int64)
        at = sound_until = 0
        lengths[128] = 89
        while at < len(data):
            content = data[at : at + _BLOCK + 2 * _LONGEST]
            for match in _FORMAT.finditer(content):
                name, letters, columns = (part.partition(b"\0")[0].decode() for part in match.groups()[2:])
                if kind := _format(match[1][0], name, match[2][0], letters, columns):
                    formats[kind.type], lengths[kind.type] = kind, kind.len
            block = np.frombuffer(content, np.uint8)
            starts, ends = _whole_messages(block, lengths, is_last := at + len(block) == len(data))
            if not is_last:
                starts, ends = starts[starts < _BLOCK], ends[starts < _BLOCK]
            befores = np.append(sound_until - at, ends)
            for row in np.flatnonzero(starts != befores[:-1]):
                self.losses.add_bytes(at + int(befores[row]), at + int(starts[row]))
            types = block[starts + 2]
            kinds = [formats[number] for number in np.flatnonzero(np.bincount(types)).tolist() if number in formats]
            yield [
                (kind, partial(_column, kind, block, starts[types == kind.type]))
                for kind in kinds
                if names is None or kind.name in names
            ]
            sound_until = at + int(befores[-1])
            at = len(data) if is_last else max(sound_until, at + _BLOCK)
            release(data)
        if sound_until < len(data):
            self.losses.add_bytes(sound_until, len(data), is_cut=True)

    @cached_property
    def _groups(self) -> dict[str, tuple[DFFormat, float]]:
        kinds, numbers = dict[int, DFFormat](), defaultdict[int, set[float]](set)
        units, factors, marks = dict[str, str](), dict[str, float](), dict[int, tuple[str, str]]()
        for batches in self._batches(None):
            for kind, column in batches:
                if kind.name == "UNIT":
                    units.update(zip(map(chr, column("Id").astype(int)), column("Label"), strict=True))
                elif kind.name == "MULT":
                    sizes = (float(f"{size:.7g}") for size in column("Mult"))
                    factors.update(zip(map(chr, column("Id").astype(int)), sizes, strict=True))
                elif kind.name == "FMTU":
                    pairs = zip(column("UnitIds"), column("MultIds"), strict=True)
                    marks.update(zip(column("FmtType").astype(int).tolist(), pairs, strict=True))
            for kind, column in (batch for batch in batches if _clock(batch[0])):
                kinds[kind.type] = kind
                if kind.type in marks and len(marks[kind.type][0]) == len(marks[kind.type][1]) == len(kind.columns):
                    kind.set_unit_ids(marks[kind.type][0], units)
                    kind.set_mult_ids(marks[kind.type][1], factors)
                numbers[kind.type].update(np.unique(column(name)).tolist() if (name := _instance(kind)) else [0])
        return {
            kind.name + f"[{number:.0f}]" * bool(number): (kind, number)
            for kind in sorted(kinds.values(), key=lambda kind: kind.name)
            for number in sorted(numbers[kind.type])
            if number == number
        }

    def groups(self) -> Mapping[str, str]:
        return {name: kind.name for name, (kind, _) in self._groups.items()}

    def fields(self, group: str) -> Mapping[str, str]:
        kind = self._groups[group][0]
        return {
            path: re.sub("(?<=deg)(latitude|longitude|heading)", "", kind.get_unit(path))
            or next((unit for form, unit in _UNITS.items() if re.fullmatch(form, path)), "")
            for path, code in zip(kind.columns, kind.format, strict=False)
            if code not in _TEXTS
        }

    def voids(self, group: str) -> list[Void]:
        return next((own for form, own in _VOIDS.items() if re.fullmatch(form, self._groups[group][0].name)), [])

    def datum(self, group: str, path: str) -> Datum | None:
        return Datum("sea level") if path == "Alt" and re.match("GPS|POS|AHR2", group) else None

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        chosen = {group: self._groups[group] for group in wanted}
        self.losses.clear()
        for batches in self._batches({kind.name for kind, _ in chosen.values()}):
            for found, column in batches:
                for group, (kind, number) in (pair for pair in chosen.items() if pair[1][0].name == found.name):
                    times = column(clock := str(_clock(kind)))
                    rows = np.isfinite(times) & (column(name) == number if (name := _instance(kind)) else True)
                    values = {path: column(path)[rows] for path in wanted[group]}
                    yield Series(group, times[rows].astype(np.int64) * _CLOCKS[clock], values)

    def utc_offset(self) -> int | None:
        if "GPS" not in self._groups or not {"GWk", "GMS"} <= self.fields("GPS").keys():
            return None
        for series in self.stored({"GPS": ["GWk", "GMS"]}):
            _, times, values, _ = series.take(series.values["GWk"] > 0)
            if times is not None and len(times):
                gps = GPS_EPOCH + values["GWk"].astype(np.int64) * WEEK + values["GMS"].astype(np.int64) * 10**6
                return int(np.median(utc_of(gps) - times))
        return None


class DataFlashText(DataFlash):
    """The same messages as lines, which is how Mission Planner saves a `.log`."""

    def _batches(self, names: Collection[str] | None) -> Iterator[list[Batch]]:
        source, formats = Source(self.path, self.losses), dict[str, DFFormat]()
        numbered = enumerate(source.lines(), 1)
        while some := list(islice(numbered, 16384)):
            lines: dict[str, list[str]] = defaultdict(list)
            for number, line in some:
                kind = formats.get(name := line.partition(",")[0])
                if number == source.unended_line:
                    self.losses.add(f"line {number}", "the last line is cut off", unit="line")
                elif name == "FMT":
                    cells = [cell.strip() for cell in line.split(",")]
                    is_whole = len(cells) > 5 and cells[1].isdecimal()
                    if is_whole and (kind := _format(int(cells[1]), cells[3], None, cells[4], ",".join(cells[5:]))):
                        formats[kind.name] = kind
                elif kind and (line.count(",") == len(kind.columns) or set(kind.format) & {*"aZ"}):
                    if names is None or name in names:
                        lines[name].append(line)
                elif line.strip():
                    self.losses.add(f"line {number}", "the line is garbled", unit="line")
            yield [(formats[name], partial(_text_column, formats[name], own)) for name, own in lines.items()]


def _format(number: int, name: str, length: int | None, letters: str, columns: str) -> DFFormat | None:
    """None for one that is damaged."""
    if not (letters and {*letters} <= FORMAT_TO_STRUCT.keys() and columns.count(",") + 1 >= len(letters)):
        return None
    size = 3 + sum(_dtype(letter).itemsize for letter in letters)
    names = ",".join(columns.split(",")[: len(letters)])
    return DFFormat(number, name, size, letters, names) if length in (None, size) else None


def _dtype(letter: str) -> np.dtype[Any]:
    return np.dtype(re.sub(r"(\d+)s", r"S\1", f"<{FORMAT_TO_STRUCT[letter][0]}"))


def _whole_messages(block: NDArray[np.uint8], lengths: NDArray[np.int64], is_last: bool) -> tuple[Any, Any]:
    """The starts and ends of those that another follows. As `binary.sound_records`, but for many small ones."""
    is_head = np.zeros(len(block) + _LONGEST + 1, np.bool_)
    is_head[: len(block) - 1] = (block[:-1] == 0xA3) & (block[1:] == 0x95)
    starts = np.flatnonzero(is_head[: max(len(block) - 2, 0)])
    is_head[len(block)], is_head[len(block) - 1] = is_last, is_last and block[-1] == 0xA3
    ends = starts + lengths[block[starts + 2]]
    starts, ends = (part[(ends > starts) & is_head[ends]] for part in (starts, ends))
    is_real = np.ones(len(starts), np.bool_)
    for row in np.flatnonzero(starts[1:] < ends[:-1]):  # a message's values may look like a header
        if is_real[row]:
            is_real[row + 1 : np.searchsorted(starts, ends[row])] = False
    return starts[is_real], ends[is_real]


def _column(kind: DFFormat, block: NDArray[np.uint8], starts: NDArray[np.intp], path: str) -> NDArray[Any]:
    index = kind.colhash[path]
    first, dtype = 3 + sum(_dtype(letter).itemsize for letter in kind.format[:index]), _dtype(kind.format[index])
    raw = block[starts[:, None] + first + np.arange(dtype.itemsize)].view(dtype)[:, 0]
    if kind.format[index] in _TEXTS:
        return np.array([text.partition(b"\0")[0].decode("latin-1") for text in raw], object)
    with np.errstate(invalid="ignore"):
        return np.asarray(raw, np.float64) / round(1 / (kind.msg_mults[index] or 1))


def _text_column(kind: DFFormat, lines: list[str], path: str) -> NDArray[Any]:
    index = kind.colhash[path] + 1
    cells = [line.split(",", index + 1)[index] for line in lines]
    if kind.format[index - 1] in _TEXTS:
        return np.array([cell.strip() for cell in cells], object)
    try:
        return np.array(list(map(float, cells)))
    except ValueError:  # a flight mode is written by its name
        return np.array([float(cell) if re.fullmatch(r"\s*-?\d+\.?\d*\s*", cell) else np.nan for cell in cells])


def _clock(kind: DFFormat) -> str | None:
    return next((name for name in _CLOCKS if name in kind.colhash and (name != "T" or "GPS" in kind.name)), None)


def _instance(kind: DFFormat) -> str | None:
    usual = ("I", "Instance", "Inst", "IMU", *"C" * bool(re.match("[NX]K", kind.name)))  # for a log with no FMTU
    name = kind.instance_field or next((name for name in kind.columns[1:2] if name in usual), None)
    return name if name and kind.format[kind.colhash[name]] in "bB" else None
