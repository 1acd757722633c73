"""A clock that starts again from zero when its counter is full."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

# In the column's own unit: counters, 32 bits of ms or µs written as seconds, and a day or a GPS week in s or ms.
_PERIODS = np.array([2**16, 2**24, 2**31, 2**32, 2**32 / 1e3, 2**32 / 1e6, 86400, 864e5, 604800, 6048e5])
_NEAR, _LONG = 5, 100  # usual steps: the step across a wrap is near the usual one, and a period is long


class Wrapping:
    """A clock that was reset at any other moment is left as it is."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._period, self._step = warn, 0.0, 0.0
        self._latest: dict[object, tuple[float, float]] = {}  # by track: its last number, and what was added to that

    def added(self, numbers: NDArray[np.float64], tracks: Sequence[object] | None = None) -> NDArray[np.float64]:
        """What makes each of the next `numbers` count on. NaN is absent."""
        added, rows = np.zeros(len(numbers)), np.flatnonzero(~np.isnan(numbers))
        labels = np.zeros(len(numbers), np.intp) if tracks is None else np.asarray(tracks)
        rows = rows[np.argsort(labels[rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(labels[rows][1:] != labels[rows][:-1]) + 1) if len(rows) else ():
            last, before = self._latest.get(track := labels[own[0]], (numbers[own[0]], 0.0))
            with np.errstate(over="ignore", invalid="ignore"):
                added[own] = before + np.cumsum(self._turns(np.append(last, numbers[own])))
            self._latest[track] = numbers[own[-1]], added[own[-1]]
        return added

    def _turns(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        steps = np.diff(numbers)
        if not self._period and len(forward := steps[steps > 0]):
            self._step = float(np.median(forward[:99]))
        for row in np.flatnonzero(steps < -_LONG * self._step) if self._step and not self._period else ():
            across = steps[row] + _PERIODS
            if (fits := (across >= 0) & (across <= _NEAR * self._step) & (numbers[row] <= _PERIODS)).any():
                self._period = float(_PERIODS[fits.argmax()])
                self._warn(f"wraps round at {self._period:,.10g}, and is counted on from there.")
                break
        if not self._period:
            return np.zeros(len(steps))
        # A row that is a little late may come from before the wrap.
        turns = -np.round(steps / self._period) * self._period
        return np.where(np.abs(steps + turns) < self._period / 8, turns, 0.0)
