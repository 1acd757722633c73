"""Tables as recordings."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt.units import SECONDS, plain_unit
from kalmanrt_logs.frames import Frame
from kalmanrt_logs.recordings.recording import ROWS_AT_ONCE, SECOND, Context, Nanoseconds, Recording, Series, Wanted
from kalmanrt_logs.recordings.sheets import Sheet, file_sheet, frame_sheet
from kalmanrt_logs.text.headers import is_spelling_of, split_unit, time_like
from kalmanrt_logs.text.numbers import ABSENT, CellError, Numbers
from kalmanrt_logs.text.table import Row
from kalmanrt_logs.times.dates import Dates, is_date
from kalmanrt_logs.times.wrapping import Wrapping

_UNIX = {"ns": 1e18, "us": 1e15, "ms": 1e12, "s": 1e9}  # about what the times of this century come to


class Clock:
    """A table's times, exactly. With no stated unit, a Unix time shows its own, and any other is in seconds."""

    def __init__(self, unit: str | None, delimiter: str, warn: Callable[[str], None] = lambda fact: None) -> None:
        self.unit, self._numbers, self._wrapping = unit, Numbers(delimiter), Wrapping(warn)
        self._dates: Dates | None = None
        self._has_begun = False

    def parse(self, cells: Sequence[str], tracks: Sequence[str] | None = None) -> Nanoseconds:
        """Raises `CellError`."""
        if (absent := next((row for row, cell in enumerate(cells) if cell.casefold() in ABSENT), None)) is not None:
            raise CellError(absent, "is no time, and a row that is merged with others needs one")
        if not self._has_begun and (":" in cells[0] or is_date(cells[0])):
            self._dates, self.unit = Dates(), "s"
        if self._dates:
            self._has_begun = True
            return np.round(self._dates.parse(cells, [0] * len(cells)) * 10**6).astype(np.int64) * 1000
        self._numbers.observe("time", cells)
        numbers = self._numbers.parse("time", cells)
        if not (self._has_begun or self.unit):
            self.unit = next((unit for unit, size in _UNIX.items() if 0.3 * size < numbers[0] < 5 * size), None)
        self._has_begun, size = True, round(SECONDS[self.unit or "s"] * SECOND)
        if (is_huge := ~(np.abs(numbers) < 9e18 / size)).any():
            raise CellError(int(is_huge.argmax()), f"is too large for a time in {self.unit or 's'}")
        times = np.array([round(Decimal(text) * size) for text in self._numbers.plain("time", cells)], np.int64)
        return times + np.round(self._wrapping.added(numbers, tracks) * size).astype(np.int64)


def time_index(header: Sequence[str], field: str | None, name: str) -> int | None:
    """The column that `field` names, else `time`, else the first that looks like one."""
    names = [split_unit(text)[0] for text in header]
    if field == "none":
        return None
    if field:
        if field not in (*header, *names):
            raise LogError(f"{name} has no column {quoted(field)} for its times. {suggestion(field, names)}")
        return header.index(field) if field in header else names.index(field)
    exact = [text for text, name in zip(header, names, strict=True) if is_spelling_of(name, "time")]
    nested = (text for text in header if time_like([text.rpartition(".")[2]], ()))  # as imu.t
    return next((header.index(text) for text in (*exact, *time_like(header, ()), *nested)), None)


def stated_unit(header: str) -> str | None:
    """In brackets, or at the end of a name such as `time_us`."""
    spellings = plain_unit(split_unit(header)[1]), re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", header)[-1].casefold()
    return next((unit for at, unit in enumerate(spellings) if SECONDS.get(unit, 1e9) <= (1 if at else 86400)), None)


class Tables(Recording):
    def picks_times(self, group: str) -> bool:
        return True

    def sheet(self, group: str) -> Sheet:
        raise NotImplementedError

    def _indices(self, group: str) -> dict[str, int]:
        """A name stands without its unit, unless it is then no longer the only one."""
        header = self.sheet(group).header
        names = [split_unit(text)[0] for text in header]
        return {
            name if names.count(name) == 1 else text if header.count(text) == 1 else f"{text}@{index + 1}": index
            for index, (name, text) in enumerate(zip(names, header, strict=True))
            if text
        }

    def fields(self, group: str) -> Mapping[str, str]:
        return {path: split_unit(self.sheet(group).header[index])[1] for path, index in self._indices(group).items()}

    def stored(self, wanted: Wanted) -> Iterator[Series]:
        return chain.from_iterable(self._series(group, paths) for group, paths in wanted.items())

    def _series(self, group: str, paths: Sequence[str]) -> Iterator[Series]:
        (header, delimiter, rows_at), rule, known = self.sheet(group), self.context.rule(group), self._indices(group)
        track = None if self.context.track == "none" else self.context.track or ("track" if "track" in known else None)
        if track and track not in known:
            raise LogError(f"{self.name} has no column {quoted(track)} for its tracks. {suggestion(track, known)}")
        named = time_index(header, rule.field, self.name)
        may_guess = named is None and not rule.field and (self.context.is_merged or header[0] == "1")
        index = 0 if may_guess else named
        indices = {f".{path}": known[path] for path in paths} | ({"track": known[track]} if track else {})
        rows, numbers = rows_at(indices | ({} if index is None else {"time": index})), Numbers(delimiter)
        unit = rule.unit or (None if index is None else stated_unit(header[index]))
        clock, is_first = Clock(unit, delimiter, lambda fact: self.warn(f"its clock {fact}")), True

        def column(at: int, parse: Callable[[list[str]], Any], some: Sequence[Row]) -> Any:
            try:
                return parse(cells := [row.cells[at].strip() for row in some])
            except CellError as error:
                where = f"{self.name}, line {some[error.row].line}, column {header[at]}"
                raise LogError(f"{where}: {quoted(cells[error.row])} {error.cause}.") from None

        while some := list(islice(rows, ROWS_AT_ONCE)):
            if faulty := next((row for row in some if row.fault), None):
                raise LogError(f"{self.name}, line {faulty.line}: {faulty.fault}.")
            tracks = column(known[track], list, some) if track else None
            times = None if index is None else column(index, partial(clock.parse, tracks=tracks), some)
            if is_first and times is not None and paths and not self._is_clock(header[0], may_guess, clock, times):
                times = index = None
            for path in paths:
                column(known[path], partial(numbers.observe, path), some)
            values = {path: column(known[path], partial(numbers.parse, path), some) for path in paths}
            yield Series(group, times, values, tracks)
            is_first = False

    def _is_clock(self, first_name: str, is_guess: bool, clock: Clock, times: Nanoseconds) -> bool:
        """A first column that nothing calls a time is one only if it must be, or if its steps are the model's."""
        steps, dt = np.diff(np.unique(times)).astype(np.float64) / SECOND, self.context.dt
        step = float(np.median(steps)) if len(steps) else 0.0
        if is_guess and dt and not (clock.unit or self.context.is_merged or 0.8 * dt < step < 1.25 * dt):
            self.warn('no column is named as its time, so every step is dt. If column 1 is, put time = "1" in the map.')
            return False
        if is_guess and not (clock.unit and first_name == "1"):
            remedy = 'To confirm it, or to say "none", see [times] in the map.'
            self.warn(f"its first column, {quoted(first_name)}, is taken as its time. {remedy}")
        if not clock.unit and step > 1 and not (times % SECOND).any():
            fact = f"its times are whole numbers, and are read as seconds: a row every {step:g} s"
            self.warn(f"{fact}. If they are in another unit, add --time-unit, or [times] to the map.")
        return True


class TableFile(Tables):
    title, is_bare, takes_bare_names = "a table", True, True

    def __init__(self, path: Path | Frame, context: Context) -> None:
        super().__init__(Path(path.name) if isinstance(path, Frame) else path, context)
        self._sheet = frame_sheet(path) if isinstance(path, Frame) else file_sheet(path, self.losses, context.warn)

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def sheet(self, group: str) -> Sheet:
        return self._sheet
