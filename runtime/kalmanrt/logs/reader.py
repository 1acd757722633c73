"""Reading a log, a block of rows at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import LogError, quoted, suggestion
from kalmanrt.logs.json_lines import Columns, Row
from kalmanrt.logs.table import read_table, source_name
from kalmanrt.readings import time_backwards

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_BLOCK_ROWS = 16384


@dataclass(frozen=True)
class LogOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # our name → the log's header
    time_unit: str = "s"


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a log. NaN is absent."""

    lines: NDArray[np.intp]  # rows; for messages
    tracks: NDArray[np.intp]  # rows; positions in `Log.track_names`
    times: NDArray[np.float64]  # rows; seconds
    time_texts: Sequence[str]  # rows; as the log has them
    values: NDArray[np.float64]  # rows × inputs
    truth: NDArray[np.float64]  # rows × states

    def rows_by_track(self) -> list[NDArray[np.intp]]:
        return np.split(np.argsort(self.tracks, kind="stable"), np.cumsum(np.bincount(self.tracks))[:-1])


class Log:
    """A log with its header checked. Iterate over it once."""

    def __init__(
        self,
        path: str | Path,
        inputs: Sequence[str],
        states: Sequence[str],
        options: LogOptions | None = None,
        with_truth: bool = True,
    ) -> None:
        self.path = source_name(Path(path))
        self._options = options or LogOptions()
        self._inputs, self._states = inputs, states

        def headers(*names: str) -> tuple[str, ...]:
            return tuple(self._options.columns.get(name, name) for name in names)

        self._rows = read_table(Path(path), Columns(headers(*inputs), headers(*states), *headers("time", "track")))
        header = next((self._sound(row) for row in self._rows if row.cells or row.fault), None)
        if header is None:
            raise LogError(f"{self.path} is empty: a log starts with a line of column names.")
        self._header = [cell.strip() for cell in header]
        self._positions = self._find_columns(states if with_truth else ())
        self.has_time = "time" in self._positions
        self.has_track = "track" in self._positions
        self.track_names: list[str] = []
        self._track_numbers: dict[str, int] = {}
        self._latest: dict[int, float] = {}

    def __iter__(self) -> Iterator[Block]:
        rows = self._filled_rows()
        while some := list(islice(rows, _BLOCK_ROWS)):
            block = self._parse([(row.line, self._sound(row)) for row in some])
            if self.has_time:
                self._check_order(block.lines, block.tracks, block.times)
            yield block
        if not self.track_names:
            raise LogError(f"{self.path} has a header but no rows.")

    def one_by_one(self) -> Iterator[tuple[Block, LogError | None]]:
        """Each row as soon as it arrives. A bad one comes empty, with its fault. Times are not checked for order."""
        for row in self._filled_rows():
            try:
                yield self._parse([(row.line, self._sound(row))]), None
            except LogError as error:
                yield self._parse([(row.line, [""] * len(self._header))]), error

    def whole(self) -> Block:
        """All the rows in one block."""
        blocks = list(self)

        def joined(name: str) -> NDArray[Any]:
            return np.concatenate([getattr(block, name) for block in blocks])

        texts = [text for block in blocks for text in block.time_texts]
        return Block(joined("lines"), joined("tracks"), joined("times"), texts, joined("values"), joined("truth"))

    def _find_columns(self, truth: Sequence[str]) -> dict[str, int]:
        names = [*self._inputs, *self._states, "time", "track"]
        renamed = self._options.columns
        for name in renamed:
            if name not in names:
                raise LogError(f"--column: unknown name {quoted(name)}. {suggestion(name, names)}")
        taken = {renamed.get(name, name) for name in names}
        spare = [header for header in self._header if header not in taken]
        positions = {}
        for name in [*self._inputs, *truth, "time", "track"]:
            header = renamed.get(name, name)
            if self._header.count(header) > 1:
                raise LogError(f"{self.path} has more than one column named {quoted(header)}.")
            if header in self._header:
                positions[name] = self._header.index(header)
            elif name in self._inputs or name in renamed:
                hint = suggestion(header, spare or self._header)
                if len(self._header) == 1 and any(mark in self._header[0] for mark in ";\t| "):
                    hint = "Its first line must list the columns, with commas between them."
                raise LogError(
                    f"{self.path} has no column {quoted(header)}. {hint} "
                    f"To read it from another column, add --column {name}=HEADER."
                )
            elif alike := [other for other in spare if _bare(other) == name.lower()]:
                # Passing over "Time" in silence would give wrong estimates.
                raise LogError(
                    f"{self.path} has a column {quoted(alike[0])} but none named {name!r}. "
                    f"Add --column {quoted(f'{name}={alike[0]}')} to use it, or rename it."
                )
        return positions

    def _filled_rows(self) -> Iterator[Row]:
        width = len(self._header)
        for row in self._rows:
            is_blank = not any(map(str.strip, row.cells))
            # Commas alone are a reading with all absent, unless the log's rows have times or tracks.
            if row.fault or (len(row.cells) == width and not (is_blank and (self.has_time or self.has_track))):
                yield row
            elif not row.cells and width == 1:  # how a file of one column spells an absent value
                yield Row(row.line, [""])
            elif not is_blank:
                yield row._replace(fault=f"{len(row.cells)} cells under {width} column names")

    def _sound(self, row: Row) -> list[str]:
        if row.fault:
            raise LogError(f"{self.path}, line {row.line}: {row.fault}{'' if row.fault.endswith('?') else '.'}")
        return row.cells

    def _parse(self, rows: list[tuple[int, list[str]]]) -> Block:
        lines = np.array([line for line, _ in rows])
        blank = [""] * len(rows)
        texts = {name: [cells[at].strip() for _, cells in rows] for name, at in self._positions.items()}

        def columns(names: Sequence[str]) -> NDArray[np.float64]:
            table = np.full((len(rows), len(names)), np.nan)
            for position, name in enumerate(names):
                if name in texts:
                    table[:, position] = self._numbers(name, texts[name], lines)
            return table

        tracks = np.array([self._track_number(name) for name in texts.get("track", blank)])
        times = columns(["time"])[:, 0] / TICKS_PER_SECOND[self._options.time_unit]
        return Block(lines, tracks, times, texts.get("time", blank), columns(self._inputs), columns(self._states))

    def _numbers(self, name: str, texts: list[str], lines: NDArray[np.intp]) -> list[float]:
        numbers = []
        for row, text in enumerate(texts):
            try:
                value = float(text) if text else math.nan
                fault = "is infinite" if math.isinf(value) else "is not a number" if "_" in text else None
            except ValueError:
                fault = "is not a number"
            if fault:
                header = self._header[self._positions[name]]
                raise LogError(f"{self.path}, line {lines[row]}, column {header}: {quoted(text)} {fault}.")
            numbers.append(value)
        return numbers

    def _track_number(self, name: str) -> int:
        number = self._track_numbers.setdefault(name, len(self.track_names))
        if number == len(self.track_names):
            self.track_names.append(name)
        return number

    def _check_order(self, lines: NDArray[np.intp], tracks: NDArray[np.intp], times: NDArray[np.float64]) -> None:
        for line, track, time in zip(lines.tolist(), tracks.tolist(), times.tolist(), strict=True):
            if time < (latest := self._latest.get(track, -math.inf)):
                raise LogError(f"{self.path}, line {line}: {time_backwards(time, latest)}")
            self._latest[track] = time


def _bare(header: str) -> str:
    """A header without its case or a unit in brackets."""
    return header.lower().split("(")[0].split("[")[0].strip()
