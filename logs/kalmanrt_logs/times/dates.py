"""Dates and times of day as seconds: ISO 8601, and what spreadsheets write."""

import functools
import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt_logs.text.numbers import ABSENT, CellError

_HOUR, _DAY = 3600, 86400
_CLOCK = re.compile(
    r"(?P<date>.*?)[t ,_]*(?<![\d:])(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?"
    r"(?P<fraction>[.,]\d+)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<hours>[+-]\d\d?)(?::?(?P<minutes>\d\d))?)?"
)
_YEAR_LAST = re.compile(r"(.*?) (\d\d?:\d\d.*) (\d{4})")  # Thu Mar 04 10:00:01 GMT+00:00 2021
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_FIX = "Write times as seconds or as ISO 8601, such as 2024-01-05T13:04:05.5"


class _Moment(NamedTuple):
    days: tuple[int | None, int | None] | None  # since 1970, if the day comes first, and if the month does
    seconds: float
    period: int  # after which a time with no date starts again from zero
    has_zone: bool


class Dates:
    """Only the steps between times matter, so 01/02/2024 need not be settled until the date changes."""

    def __init__(self) -> None:
        self._order: int | None = None  # an index into `_Moment.days`
        self._shift = 0.0  # keeps the times continuous if the month turns out to come first
        self._last: _Moment | None = None
        self._latest: dict[int, float] = {}  # by track, for times with no date

    def parse(self, texts: Sequence[str], tracks: Sequence[int]) -> NDArray[np.float64]:
        """NaN is absent. Raises `CellError`."""
        moments = [_moment(row, text.casefold()) for row, text in enumerate(texts)]
        for moment in moments:
            if self._order is None and moment and moment.days and None in moment.days:
                self._decide(int(moment.days[0] is None))
        return np.array([self._seconds(row, m, tracks[row]) if m else math.nan for row, m in enumerate(moments)])

    def _decide(self, order: int) -> None:
        self._order = order
        if self._last and self._last.days:
            self._shift = _since_1970(self._last, 0) - _since_1970(self._last, order)

    def _seconds(self, row: int, moment: _Moment, track: int) -> float:
        last = self._last
        if last and (last.period, last.has_zone) != (moment.period, moment.has_zone):
            raise CellError(row, f"has another form than the times above it. {_FIX}")
        if moment.days is None:
            self._last, before = moment, self._latest.get(track, moment.seconds)
            # Midnight may pass, and a row may be a little late.
            turns = math.ceil((before - moment.seconds) / moment.period - 0.5) if before >= moment.period else 0
            if (step := moment.seconds + turns * moment.period - before) < -moment.period / 2:
                turns += 1
            elif step > 0.95 * moment.period:
                turns -= 1
            self._latest[track] = moment.seconds + turns * moment.period
            return self._latest[track]
        if self._order is None and last and last.days != moment.days:
            steps = [abs(_since_1970(moment, order) - _since_1970(last, order)) for order in (0, 1)]
            if steps[0] != steps[1]:
                if min(steps) > _DAY / 2:
                    raise CellError(row, f"could have the day or the month first. {_FIX}")
                self._decide(steps.index(min(steps)))
        if math.isnan(seconds := _since_1970(moment, self._order or 0)):
            raise CellError(row, f"has its day and month the other way round than other rows. {_FIX}")
        self._last = moment
        return seconds + self._shift


def is_date(text: str) -> bool:
    try:
        return _moment(0, text.casefold()) is not None
    except CellError:
        return False


def _since_1970(moment: _Moment, order: int) -> float:
    days = moment.days[order] if moment.days else None
    return math.nan if days is None else _DAY * days + moment.seconds


def _moment(row: int, text: str) -> _Moment | None:
    if text in ABSENT:
        return None
    try:
        if len(text) > 80:
            raise ValueError
        if late := _YEAR_LAST.fullmatch(text):
            text = f"{late[1]} {late[3]} {late[2]}"
        if re.fullmatch(r"\d{8}t\d{6}.*", text):
            text = datetime.fromisoformat(text.upper()).isoformat().lower()
        if not (clock := _CLOCK.fullmatch(text)):
            return _Moment(_days(text), 0.0, 0, False)
        days = _days(clock["date"]) if clock["date"] else None
        hours, minutes, seconds = int(clock["first"]), int(clock["second"]), int(clock["third"] or 0)
        if (days and hours > 24) or (clock["half"] and not 1 <= hours <= 12) or (days and _is_minutes(clock)):
            raise ValueError
    except (ValueError, OverflowError):
        raise CellError(row, f"is not a time. {_FIX}") from None
    fraction = float((clock["fraction"] or "0").replace(",", "."))
    if _is_minutes(clock):  # a spreadsheet's 04:05.5
        return _Moment(None, 60 * hours + minutes + fraction, _HOUR, False)
    if not (days or clock["third"] or clock["half"]):
        raise CellError(row, f"could be hours and minutes, or minutes and seconds. {_FIX}")
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    if zone := clock["hours"]:
        minutes -= 60 * int(zone) + int(zone[0] + (clock["minutes"] or "0"))
    return _Moment(days, _HOUR * hours + 60 * minutes + seconds + fraction, 0 if days else _DAY, bool(clock["zone"]))


def _is_minutes(clock: re.Match[str]) -> bool:
    return bool(clock["fraction"] and not clock["third"])


@functools.lru_cache(64)
def _days(text: str) -> tuple[int | None, int | None]:
    parts = [part for part in re.split(r"[-/., ]+", text) if part and not _WEEKDAY.fullmatch(part)]
    named = [part for part in parts if part[:3] in _MONTHS and part.isalpha()]
    first, second, third = (_MONTHS.index(part[:3]) + 1 if part in named else int(part) for part in parts)
    year = third + 2000 * (third < 100)
    if len(parts[1]) > 2 and parts[1].isdigit():  # 1.001,25 is a number
        raise ValueError
    if len(parts[0]) == 4 and parts[0].isdigit():
        readings = [(first, second, third)] * 2
    elif len(parts[2]) not in (2, 4):
        raise ValueError
    elif named or "." in text:  # with dots, the day comes first wherever they are used
        readings = [(year, first, second) if parts[0] in named else (year, second, first)] * 2
    else:
        readings = [(year, second, first), (year, first, second)]
    day_first, month_first = (_ordinal(*reading) for reading in readings)
    if day_first is None and month_first is None:
        raise ValueError
    return day_first, month_first


def _ordinal(year: int, month: int, day: int) -> int | None:
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days
    except ValueError:
        return None
