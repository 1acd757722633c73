"""Times of day that are written as one number, HHMMSS.ss, as in NMEA and VBO files."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from kalmanrt_logs.block import Seconds
from kalmanrt_logs.text.numbers import ABSENT, CellError

_SPELLING = re.compile(r"\d{5,6}(?:[.,]\d*)?")
_DAY = 86400
_USUAL_STEPS = 10  # a step into the next minute may be this long


class ClockNumbers:
    """Within one minute both readings give the same steps. So it stays open until the times pass a minute's end."""

    def __init__(self, dt: float, warn: Callable[[str], None]) -> None:
        self._dt, self._warn = dt, warn
        self._is_clock: bool | None = None
        self._last: tuple[float, float] | None = None  # the latest number, and the seconds that it was given

    def seconds(self, cells: Sequence[str], numbers: Seconds) -> Seconds:
        """Raises `CellError`."""
        if self._is_clock is False or not len(rows := np.flatnonzero(~np.isnan(numbers))):
            return numbers
        first, given = self._last or (numbers[rows[0]], numbers[rows[0]])
        spelt = np.append(first, numbers[rows])
        is_valid = (spelt >= 0) & (spelt < 240000) & (spelt % 10000 < 6000) & (spelt % 100 < 60)
        if self._is_clock and not is_valid.all():
            cause = "is no time of day, though the times above it are HHMMSS. If all are seconds, add --time-unit s"
            raise CellError(int(rows[is_valid[1:].argmin()]), cause)
        steps = np.diff(3600 * (spelt // 10000) + 60 * (spelt % 10000 // 100) + spelt % 100)
        steps -= _DAY * np.round(steps / _DAY)
        if self._is_clock is None:
            if not (is_valid.all() and all(_SPELLING.fullmatch(c) or c.casefold() in ABSENT for c in cells)):
                self._is_clock = False
            elif (is_carry := np.diff(spelt // 100) != 0).any():
                self._decide(steps[is_carry], np.diff(spelt)[is_carry])
        times = numbers.copy()
        if self._is_clock:
            times[rows] = given + np.round(np.cumsum(steps), 7)
        self._last = numbers[rows[-1]], times[rows[-1]]
        return times

    def _decide(self, as_clock: Seconds, as_seconds: Seconds) -> None:
        step, plain = (float(np.median(np.abs(steps))) for steps in (as_clock, as_seconds))
        self._is_clock = step <= _USUAL_STEPS * self._dt and abs(step - self._dt) < abs(plain - self._dt)
        if self._is_clock:
            self._warn("holds times of day as HHMMSS, and is read so. If they are seconds, add --time-unit s.")
        elif step != plain:
            self._warn("is read as seconds, but may hold times of day as HHMMSS. If so, write them as HH:MM:SS.")
