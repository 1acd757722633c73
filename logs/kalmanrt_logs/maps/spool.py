"""Timed rows kept in a temporary file, so that a recording of any length is sorted and merged in flat memory."""

import tempfile
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kalmanrt_logs.recordings.recording import ROWS_AT_ONCE, SECOND, Nanoseconds, Values

Rows = tuple[Nanoseconds, Values]  # times, and rows × columns
_IN_MEMORY = 1 << 19  # bytes


class _Part(NamedTuple):
    place: int
    size: int
    first: int  # the least of its times
    last: int
    step: float


class Span(NamedTuple):
    """Of a clock."""

    first: int
    last: int
    step: float  # the usual one. A lone message is taken to stand for a minute

    def moved(self, shift: int) -> "Span":
        return Span(self.first + shift, self.last + shift, self.step)

    def overlaps(self, other: "Span") -> bool:
        return max(self.first - other.last, other.first - self.last) <= max(self.step, other.step)

    @classmethod
    def joined(cls, spans: Iterable["Span"]) -> "Span":
        firsts, lasts, steps = zip(*spans, strict=True)
        return cls(min(firsts), max(lasts), min(steps))


class Spool:
    def __init__(self, width: int, rows: Iterable[Rows] = ()) -> None:
        self.width, self.size, self.shift = width, 0, 0  # `shift` is added to the times as they are read
        self.furthest_back = 0  # the longest step back in time
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._written: list[_Part] = []
        self._waiting: list[Rows] = []
        self._latest: int | None = None
        for times, values in rows:
            self.add(times, values)

    def __del__(self) -> None:
        self._file.close()

    def add(self, times: Nanoseconds, values: Values) -> None:
        if len(times):
            steps = np.diff(times, prepend=times[0] if self._latest is None else self._latest)
            self.furthest_back, self._latest = max(self.furthest_back, -int(steps.min())), int(times[-1])
            self._waiting.append((times, values))
            self.size += len(times)
            if sum(len(own) for own, _ in self._waiting) >= ROWS_AT_ONCE:
                self._flush()

    def _flush(self) -> None:
        joined, self._waiting = _joined(self._waiting, self.width), []
        count = max(len(joined[0]) // ROWS_AT_ONCE, 1)
        for times, values in zip(*(np.array_split(part, count) for part in joined), strict=True):
            step = float(np.median(steps)) if len(steps := np.diff(np.unique(times))) else np.nan
            self._written.append(_Part(self._file.seek(0, 2), len(times), int(times.min()), int(times.max()), step))
            self._file.write(times.tobytes() + values.tobytes())

    @property
    def parts(self) -> list[_Part]:
        if self._waiting:
            self._flush()
        return self._written

    def rows_of(self, part: _Part) -> Rows:
        self._file.seek(part.place)
        times = np.frombuffer(self._file.read(8 * part.size), np.int64) + self.shift
        return times, np.frombuffer(self._file.read(8 * part.size * self.width)).reshape(part.size, self.width)

    def __iter__(self) -> Iterator[Rows]:
        return map(self.rows_of, self.parts)

    @property
    def span(self) -> Span:
        steps = [part.step for part in self.parts if part.step > 0]
        first, last = min(part.first for part in self.parts), max(part.last for part in self.parts)
        return Span(first, last, float(np.median(steps)) if steps else 60.0 * SECOND).moved(self.shift)

    def in_order(self) -> "Spool":
        return Spool(self.width, merged([(self, range(self.width))], self.width)) if self.furthest_back else self

    def known(self, columns: Sequence[int]) -> "Spool":
        """Those columns, in the rows that have them all, in the order of their times."""
        chosen = ((times, values[:, columns]) for times, values in self)
        rows = ((times[is_known], own[is_known]) for times, own in chosen for is_known in [~np.isnan(own).any(axis=1)])
        return Spool(len(columns), rows).in_order()

    def widened(self, count: int, more: Callable[[Nanoseconds, Values], Sequence[Values]]) -> "Spool":
        rows = ((times, np.column_stack([values, *more(times, values)])) for times, values in self)
        return Spool(self.width + count, rows)

    def around(self, times: Nanoseconds) -> Rows:
        """Of one that is in order: the rows from the least of `times` to the greatest, and some on either side."""
        first = bisect_left(self.parts, int(times.min()) - self.shift, key=lambda part: part.last)
        end = bisect_right(self.parts, int(times.max()) - self.shift, key=lambda part: part.first)
        return _joined([self.rows_of(part) for part in self.parts[max(first - 1, 0) : end + 1]], self.width)


def _joined(rows: Sequence[Rows], width: int) -> Rows:
    times = np.concatenate([np.zeros(0, np.int64), *(own for own, _ in rows)])
    return times, np.concatenate([np.zeros((0, width)), *(values for _, values in rows)])


def merged(spools: Sequence[tuple[Spool, Sequence[int]]], width: int) -> Iterator[Rows]:
    """All rows in the order of their times; equal ones keep theirs. Each spool comes with its columns' places.

    The parts are read in the order of their earliest times, so only those that overlap are in memory together.
    """
    parts = [(part.first + spool.shift, spool, part, places) for spool, places in spools for part in spool.parts]
    order = sorted(range(len(parts)), key=lambda rank: parts[rank][0])
    waiting: dict[int, Rows] = {}
    for rank, following in zip(order, [*order[1:], None], strict=False):
        times, values = parts[rank][1].rows_of(parts[rank][2])
        waiting[rank] = times[sorting := np.argsort(times, kind="stable")], values[sorting]
        ready = []
        for own, (times, values) in sorted(waiting.items()):
            count = len(times) if following is None else int(np.searchsorted(times, parts[following][0]))
            table = np.full((count, width), np.nan)
            table[:, list(parts[own][3])] = values[:count]
            ready.append((times[:count], table))
            waiting[own] = times[count:], values[count:]
        waiting = {own: rows for own, rows in waiting.items() if len(rows[0])}
        times, values = _joined(ready, width)
        sorting = np.argsort(times, kind="stable")
        for first in range(0, len(times), ROWS_AT_ONCE):
            yield times[rows := sorting[first : first + ROWS_AT_ONCE]], values[rows]
