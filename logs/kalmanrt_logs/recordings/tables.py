"""Tables as recordings: one file or data frame, or a folder with a file for each sensor."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np

from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt.units import SECONDS, plain_unit
from kalmanrt_logs.frames import Frame
from kalmanrt_logs.recordings.recording import SECOND, Context, Nanoseconds, Recording, Series, Wanted, usual_step
from kalmanrt_logs.recordings.sheets import Sheet, file_sheet, frame_sheet
from kalmanrt_logs.text.headers import is_spelling_of, split_unit, time_like
from kalmanrt_logs.text.numbers import ABSENT, CellError, Numbers
from kalmanrt_logs.times.dates import Dates, is_date

_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|log|jsonl|ndjson|parquet)(\.gz)?$", re.IGNORECASE)
_ROWS_AT_ONCE = 16384
_UNIX = {"ns": 1e18, "us": 1e15, "ms": 1e12}  # about what the times of this century come to


class Clock:
    """A table's times, exactly. With no stated unit, a Unix time shows its own, and any other is in seconds."""

    def __init__(self, unit: str | None, delimiter: str) -> None:
        self.unit, self._numbers = unit, Numbers(delimiter)
        self._dates: Dates | None = None
        self._has_begun = False

    def parse(self, cells: Sequence[str]) -> Nanoseconds:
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
        return np.array([round(Decimal(text) * size) for text in self._numbers.plain("time", cells)], np.int64)


def time_index(header: Sequence[str], field: str | None, name: str, is_needed: bool) -> int | None:
    """The column that `field` names, else `time`, else the first that looks like one."""
    names = [split_unit(text)[0] for text in header]
    if field == "none":
        return None
    if field:
        if field not in (*header, *names):
            raise LogError(f"{name} has no column {quoted(field)} for its times. {suggestion(field, names)}")
        return header.index(field) if field in header else names.index(field)
    exact = [text for text, name in zip(header, names, strict=True) if is_spelling_of(name, "time")]
    return next((header.index(text) for text in (*exact, *time_like(header, ()))), 0 if is_needed else None)


def stated_unit(header: str) -> str | None:
    """In brackets, or at the end of a name such as `time_us`."""
    spellings = plain_unit(split_unit(header)[1]), re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", header)[-1].casefold()
    return next((unit for at, unit in enumerate(spellings) if SECONDS.get(unit, 1e9) <= (1 if at else 86400)), None)


class _Tables(Recording):
    picks_times = True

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

    def read(self, wanted: Wanted) -> dict[str, Series]:
        return {group: self._read(group, paths) for group, paths in wanted.items()}

    def _read(self, group: str, paths: Sequence[str]) -> Series:
        (header, delimiter, rows_at), rule, known = self.sheet(group), self.context.rule(group), self._indices(group)
        name = f"{self.name}/{group}" if group else self.name
        indices = {f".{path}": known[path] for path in paths}
        if (index := time_index(header, rule.field, name, not self.is_bare or header[0] == "1")) is not None:
            indices["time"] = index
        if self.is_bare and self.context.track != "none" and (self.context.track or "track" in known):
            if (track := self.context.track or "track") not in known:
                raise LogError(f"{name} has no column {quoted(track)} for its tracks. {suggestion(track, known)}")
            indices["track"] = known[track]
        clock = Clock(rule.unit or (None if index is None else stated_unit(header[index])), delimiter)
        numbers, rows, parts = Numbers(delimiter), rows_at(indices), {key: [] for key in indices}  # type: ignore[var-annotated]
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            if faulty := next((row for row in some if row.fault), None):
                raise LogError(f"{name}, line {faulty.line}: {faulty.fault}.")
            for key, at in indices.items():
                cells = [row.cells[at].strip() for row in some]
                try:
                    if key[0] == ".":
                        numbers.observe(key, cells)
                    parse = {"time": clock.parse, "track": np.array}.get(key)
                    parts[key].append(parse(cells) if parse else numbers.parse(key, cells))  # type: ignore[operator]
                except CellError as error:
                    where = f"{name}, line {some[error.row].line}, column {header[at]}"
                    raise LogError(f"{where}: {quoted(cells[error.row])} {error.cause}.") from None
        whole = {key: np.concatenate(blocks or [np.zeros(0, np.int64)]) for key, blocks in parts.items()}
        if index is not None and paths:
            self._check_clock(name, header[index], bool(rule.field), clock, whole["time"])
        tracks = whole["track"].tolist() if "track" in whole else None
        return Series(whole.get("time"), {path: whole[f".{path}"] for path in paths}, tracks)

    def _check_clock(self, name: str, header: str, is_named: bool, clock: Clock, times: Nanoseconds) -> None:
        if not (is_named or is_spelling_of(split_unit(header)[0], "time") or time_like([header], ()) or header == "1"):
            self.context.warn(
                f"{name}: its first column, {quoted(header)}, is read as its time. See [times] in the map."
            )
        if (
            not clock.unit
            and len(times) > 1
            and not (times % SECOND).any()
            and (step := usual_step(times) / SECOND) > 1
        ):
            fact = f"its times are whole numbers, and are read as seconds: a row every {step:g} s"
            self.context.warn(f"{name}: {fact}. If they are in another unit, add --time-unit, or [times] to the map.")


class TableFile(_Tables):
    title, is_bare, takes_bare_names = "a table", True, True

    def __init__(self, path: Path | Frame, context: Context) -> None:
        super().__init__(Path(path.name) if isinstance(path, Frame) else path, context)
        self._sheet = frame_sheet(path) if isinstance(path, Frame) else file_sheet(path, context.warn)

    def groups(self) -> Mapping[str, str]:
        return {"": ""}

    def sheet(self, group: str) -> Sheet:
        return self._sheet


class Folder(_Tables):
    title = "a folder of tables"

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        self._files: dict[str, Path] = {}
        self._sheets: dict[str, Sheet] = {}
        for file in sorted(file for depth in range(4) for file in path.glob("*/" * depth + "*.*")):
            name = file.relative_to(path).as_posix()
            if _SUFFIX.search(name) and file.is_file() and not re.search(r"(^|/)\.", name):
                self._files[name if _SUFFIX.sub("", name) in self._files else _SUFFIX.sub("", name)] = file
        if not self._files:
            raise LogError(f"{path} is a folder with neither a ROS 2 bag nor tables (.csv, .txt, .parquet) in it.")

    def groups(self) -> Mapping[str, str]:
        """A file that is no table, such as a README, is left out."""
        for group in self._files:
            with suppress(LogError):
                self.sheet(group)
        return dict.fromkeys(sorted(self._sheets), "")

    def groups_like(self, field: str) -> Mapping[str, str]:
        return {group: "" for group in self._files if field.startswith(f"{group}.")}

    def sheet(self, group: str) -> Sheet:
        if group not in self._sheets:
            self._sheets[group] = file_sheet(self._files[group], self.context.warn)
        return self._sheets[group]
