"""RTKLIB's `.pos` solutions, in any of their forms. The times become UTC."""

import re
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np

from kalmanrt_logs.recordings.gps_time import GPS_EPOCH, WEEK, utc_of
from kalmanrt_logs.recordings.recording import (
    DAY,
    SECOND,
    Context,
    Recording,
    Series,
    Skips,
    Validity,
    Wanted,
    series_of,
)
from kalmanrt_logs.text.headers import split_unit
from kalmanrt_logs.text.source import Source

_HEADER = re.compile(r"%\s+(GPST|UTC|JST)[\s,](.*(latitude|x-ecef|e-baseline)\(.*)")
_GEODETIC = {"latitude": "deg", "longitude": "deg", "height": "m"}


class Positions(Recording):
    title, is_bare, takes_bare_names = "an RTKLIB solution", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        header = next(filter(None, map(_HEADER.match, Source(path, context.warn).lines())))
        self._clock, self._units = header[1], dict(map(split_unit, re.findall(r"[^\s,]+", header[2])))
        self._is_in_minutes = "'" in self._units.get("latitude", "")

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def fields(self, group: str) -> Mapping[str, str]:
        return self._units | ({} if "e-baseline" in self._units else _GEODETIC)

    def validities(self, group: str) -> list[Validity]:
        return [Validity("(?!ns$)", "Q", 1)]

    def read(self, wanted: Wanted) -> dict[str, Series]:
        skips, times, numbers = Skips(self.name, self.context.warn), [], []
        for number, line in enumerate(Source(self.path, self.context.warn).lines(), 1):
            if not (cells := re.findall(r"[^\s,]+", line)) or line.startswith("%"):
                continue
            try:
                time, values = _time(*cells[:2]), self._values(cells[2:])
            except (ValueError, TypeError, ArithmeticError):
                skips.add(f"line {number}", "the line is cut off or garbled")
                continue
            times.append(time)
            numbers += values
        stamps, columns, _ = series_of(times, numbers, list(self._units))
        assert stamps is not None
        if "x-ecef" in columns:
            from pymap3d import ecef2geodetic

            columns |= zip(_GEODETIC, ecef2geodetic(*(columns[f"{axis}-ecef"] for axis in "xyz")), strict=True)
        stamps = utc_of(stamps) if self._clock == "GPST" else stamps - 9 * 3600 * SECOND * (self._clock == "JST")
        return {group: Series(stamps, {path: columns[path] for path in paths}) for group, paths in wanted.items()}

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
