"""RTKLIB's `.pos` solutions, in any of their forms. The times become UTC."""

import re
from array import array
from collections.abc import Iterator, Mapping
from datetime import date
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np

from kalmanrt_logs.losses import Losses
from kalmanrt_logs.recordings.gps_time import GPS_EPOCH, WEEK, utc_of
from kalmanrt_logs.recordings.recording import (
    DAY,
    ROWS_AT_ONCE,
    SECOND,
    Context,
    Datum,
    Recording,
    Series,
    Void,
    Wanted,
    series_of,
)
from kalmanrt_logs.text.headers import split_unit
from kalmanrt_logs.text.source import Source

_HEADER = re.compile(r"%\s+(GPST|UTC|JST)[\s,](.*(latitude|x-ecef|e-baseline)\(.*)")
_ZONES = {"UTC": 0, "JST": -9 * 3600 * SECOND}
_GEODETIC = {"latitude": "deg", "longitude": "deg", "height": "m"}


class Positions(Recording):
    title, is_bare, takes_bare_names = "an RTKLIB solution", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        opening = list(islice(Source(path, Losses(self.name)).lines(), 200))
        header = next(filter(None, map(_HEADER.match, opening)))
        self._is_geodetic = any(re.match(r"%.*height=\w+/geodetic", line) for line in opening)
        if any(re.match(r"%.*height=Tokyo", line) for line in opening):
            self.warn("its positions are in the Tokyo datum, and are read as WGS 84. They differ by some 400 m.")
        self._clock, self._units = header[1], dict(map(split_unit, re.findall(r"[^\s,]+", header[2])))
        self._is_in_minutes = "'" in self._units.get("latitude", "")

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def fields(self, group: str) -> Mapping[str, str]:
        return self._units | ({} if "e-baseline" in self._units else _GEODETIC)

    def voids(self, group: str) -> list[Void]:
        return [Void("(?!ns$|Q$).*", "Q < 1 or Q == 7")]  # no solution, or dead reckoning

    def datum(self, group: str, path: str) -> Datum | None:
        return Datum("sea level" if self._is_geodetic else "the ellipsoid") if path == "height" else None

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        source, shift = Source(self.path, self.losses), None
        lines = enumerate(source.lines(), 1)
        while some := list(islice(lines, ROWS_AT_ONCE)):
            times, numbers = [], array("d")
            for number, line in some:
                if not (cells := line.replace(",", " ").split()) or line.startswith("%"):
                    continue
                try:
                    time, values = _time(*cells[:2]), self._values(cells[2:])
                except (ValueError, TypeError, ArithmeticError):
                    self.losses.add(f"line {number}", "the line is cut off or garbled", unit="line")
                    continue
                times.append(time)
                numbers.extend(values)
            _, stamps, columns, _ = series_of("", times, numbers, list(self._units))
            if stamps is None or not times:
                continue
            if "x-ecef" in columns:
                from pymap3d import ecef2geodetic

                columns |= zip(_GEODETIC, ecef2geodetic(*(columns[f"{axis}-ecef"] for axis in "xyz")), strict=True)
            if shift is None:
                shift = int(utc_of(stamps)[0] - stamps[0]) if self._clock == "GPST" else _ZONES[self._clock]
            yield Series("", stamps + shift, {path: columns[path] for path in wanted[""]})

    def _values(self, cells: list[str]) -> list[float]:
        values = [float(cell) for cell in cells]
        if len(values) != len(self._units) + 4 * self._is_in_minutes:
            raise ValueError
        if self._is_in_minutes:
            angles = [values[at : at + 3] for at in (0, 3)]
            values[:6] = [float(np.copysign(abs(d) + m / 60 + s / 3600, d)) for d, m, s in angles]
        return values


def _time(first: str, second: str) -> int:
    """Of a date and a time of day, or of a GPS week and its seconds."""
    if "/" in first:
        (year, month, day), (hours, minutes, seconds) = map(int, first.split("/")), map(Decimal, second.split(":"))
        days = (date(year, month, day) - date(1970, 1, 1)).days
        time = days * DAY + int((3600 * hours + 60 * minutes + seconds) * SECOND)
    else:
        time = GPS_EPOCH + int(first) * WEEK + int(Decimal(second) * SECOND)
    if not 0 <= time < 2**63:
        raise ValueError
    return time
