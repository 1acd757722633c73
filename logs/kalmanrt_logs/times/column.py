"""A log's column of times: numbers in some unit, or dates."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from kalmanrt.units import SECONDS
from kalmanrt_logs.block import Seconds
from kalmanrt_logs.text.numbers import ABSENT, Numbers
from kalmanrt_logs.times.clock_numbers import ClockNumbers
from kalmanrt_logs.times.dates import Dates, is_date
from kalmanrt_logs.times.wrapping import Wrapping


class TimeColumn:
    """Its first time settles which it holds. `unit` is None where nothing has stated one."""

    def __init__(self, unit: str | None, numbers: Numbers, dt: float, warn: Callable[[str], None]) -> None:
        self.unit, self._numbers, self._clock, self._wrapping = unit, numbers, ClockNumbers(dt, warn), Wrapping(warn)
        self.has_seen_time = False
        self._dates: Dates | None = None
        self._clocks: dict[int, tuple[float, float]] = {}  # by track: its last time, and its newest

    @property
    def has_dates(self) -> bool:
        return self._dates is not None

    def parse(self, cells: Sequence[str], tracks: Sequence[int]) -> Seconds:
        """Raises `CellError`."""
        if not self.has_seen_time:
            first = next((text for text in cells if text.casefold() not in ABSENT), None)
            self._dates = Dates() if first and (":" in first or is_date(first)) else None
        if self._dates:
            times = self._dates.parse(cells, tracks)
        else:
            self._numbers.observe("time", cells)
            size, times = SECONDS[self.unit or "s"], self._numbers.parse("time", cells)
            with np.errstate(over="ignore"):
                times = times + self._wrapping.added(times, tracks)
                times = times * size if size >= 1 else times / round(1 / size)
            if self.unit is None:
                times = self._clock.seconds(cells, times)
        self.has_seen_time |= not np.isnan(times).all()
        return times

    def texts(self, cells: Sequence[str], times: Seconds) -> NDArray[np.object_]:
        """Dates as they were spelt, and numbers with a decimal point."""
        texts = np.array(cells, object)
        if not self._dates and not set("".join(cells)).issubset("0123456789.+-eE"):
            texts[:] = self._numbers.plain("time", cells)
        texts[np.isnan(times)] = ""
        return texts

    def order(self, tracks: Sequence[int], times: Seconds) -> tuple[Seconds, Seconds]:
        """`Block.sort_times` and `Block.delays`."""
        sort_times, delays, clocks, never = [], [], self._clocks, (-math.inf, -math.inf)
        for track, time in zip(tracks, times.tolist(), strict=True):
            last, newest = clocks.get(track, never)
            if time == time:
                clocks[track] = (last := time), time if time > newest else newest
            sort_times.append(last)
            delays.append(newest - time if time < newest else 0.0)
        return np.array(sort_times), np.array(delays)
