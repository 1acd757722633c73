"""Reading a log, a block of rows at a time."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted
from kalmanrt.logs import plausibility
from kalmanrt.logs.block import Block
from kalmanrt.logs.headers import Headers, split_unit, time_like
from kalmanrt.logs.json_lines import json_table
from kalmanrt.logs.numbers import CellError, Numbers
from kalmanrt.logs.rows import reading_rows
from kalmanrt.logs.source import Source, legacy_text
from kalmanrt.logs.table import Row, Table, delimited_table
from kalmanrt.logs.times import TimeColumn
from kalmanrt.logs.units import SECONDS, plain_unit
from kalmanrt.precision import coarse_limits, too_coarse

_BLOCK_ROWS = 16384
_FIRST_ROWS = 6  # of a pipe, by which its steps are judged


@dataclass(frozen=True)
class LogOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # our name → the log's header
    time_unit: str | None = None  # by default the one in the header's brackets, else seconds
    warn: Callable[[str], None] = field(default=warnings.warn)


class Log:
    """A log for `model`, with its header checked. Iterate over it once. With `content`, `path` only names it."""

    def __init__(
        self,
        path: str | Path,
        model: Description,
        options: LogOptions | None = None,
        with_truth: bool = True,
        content: bytes | None = None,
    ) -> None:
        self._model, self._options = model, options or LogOptions()
        self._source = Source(Path(path), self._options.warn, content)
        self.path, self.warn, self.share_read = self._source.name, self._options.warn, self._source.share_read
        headers = Headers(model, self._options.columns, with_truth)
        table = _table(self._source, headers, model)
        self._header, self._places = table.header, headers.places(table.header, self.path)
        self._rows = reading_rows(table, self._source, self._places, self.warn)
        self._pick = itemgetter(*self._places.values(), 0)  # with one more, so that it always gives a tuple
        self.has_time, self.has_track = "time" in self._places, "track" in self._places
        self.has_truth = any(name in self._places for name in model.state_names)
        if not self.has_time and (other := time_like(table.header, model)):
            self.warn(
                f"{self.path} has no column 'time', so every step is dt. "
                f"Did you mean --column {quoted(f'time={other}')}?"
            )
        self._numbers = Numbers(table.delimiter)
        self._times = TimeColumn(self._time_unit(), self._numbers)
        self.track_names: list[str] = [] if self.has_track else [""]
        self._track_numbers: dict[str, int] = {}
        self._warned: set[str] = set()

    def __iter__(self) -> Iterator[Block]:
        rows, is_first = map(self._picked, self._rows), True
        while some := list(islice(rows, _BLOCK_ROWS)):
            block = self._parse(some)
            if is_first and self.has_time:
                self._check_steps(block, is_strict=True)
            if block.delays.any():
                line = block.lines[(block.delays > 0).argmax()]
                self._warn_once("order", f"{self.path}, line {line}: time goes backwards, so the rows are sorted.")
            if self._times.has_seen_time and (is_untimed := np.isnan(block.times)).any():
                line = block.lines[is_untimed.argmax()]
                self._warn_once("untimed", f"{self.path}, line {line} has no time, so the steps round it are dt.")
            is_first = False
            yield block
        if is_first:
            raise LogError(f"{self.path} has a header but no rows.")

    def one_by_one(self) -> Iterator[tuple[Block, LogError | None]]:
        """Each row as soon as it arrives. A bad one comes empty, with its fault."""
        first: list[Block] = []
        for row in self._rows:
            try:
                block = self._parse([self._picked(row)])
            except LogError as error:
                yield self._parse([self._picked(Row(row.line, [""] * len(self._header)))]), error
                continue
            if self.has_time and len(first) < _FIRST_ROWS and len(first := [*first, block]) == _FIRST_ROWS:
                self._check_steps(Block.joined(first), is_strict=False)
            yield block, None

    def whole(self, most_rows: float = float("inf")) -> Block:
        """All the rows in one block."""
        blocks, count = [], 0
        for block in self:
            if (count := count + len(block.lines)) > most_rows:
                raise LogError(f"{self.path} has more than the {most_rows:,} rows that fit here.")
            blocks.append(block)
        return Block.joined(blocks)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self.warn(message)

    def _time_unit(self) -> str | None:
        header = self._header[self._places["time"]] if self.has_time else ""
        given, stated = self._options.time_unit, plain_unit(split_unit(header)[1])
        if given and stated in SECONDS and SECONDS[given] != SECONDS[stated]:
            self.warn(f"{self.path}: the column {quoted(header)} is read in {given}, as --time-unit says.")
        return given or (stated if stated in SECONDS else None)

    def _check_steps(self, block: Block, is_strict: bool) -> None:
        steps, dt = block.steps(), self._model.dt
        if doubt := plausibility.rounding_doubt(steps, dt):
            self.warn(f"{self.path}: {doubt}")
        elif doubt := plausibility.unit_doubt(steps, dt, None if self._times.has_dates else self._times.unit or "s"):
            if is_strict and not (self._times.unit or self._times.has_dates) and (steps > 0).sum() > 1:
                raise LogError(f"{self.path}: {doubt}")
            self.warn(f"{self.path}: {doubt}")

    def _picked(self, row: Row) -> tuple[int, tuple[str, ...]]:
        if row.fault:
            raise LogError(f"{self.path}, line {row.line}: {row.fault}{'' if row.fault.endswith('?') else '.'}")
        return row.line, self._pick(row.cells)

    def _parse(self, rows: list[tuple[int, tuple[str, ...]]]) -> Block:
        model, lines = self._model, np.array([line for line, _ in rows])
        columns = zip(*(cells for _, cells in rows), strict=True)
        texts = {name: list(map(str.strip, cells)) for name, cells in zip(self._places, columns, strict=False)}
        tracks = [self._track_number(name) for name in texts.pop("track")] if self.has_track else [0] * len(rows)
        for name in texts.keys() - {"time"}:
            self._numbers.observe(name, texts[name])
        numbers = {}
        for name, cells in texts.items():
            try:
                numbers[name] = self._times.parse(cells, tracks) if name == "time" else self._values(name, cells)
            except CellError as error:
                where = f"{self.path}, line {lines[error.row]}, column {self._header[self._places[name]]}"
                raise LogError(f"{where}: {quoted(legacy_text(cells[error.row]))} {error.cause}.") from None
        absent = np.full(len(rows), np.nan)
        values, truth = (
            np.column_stack([numbers.get(name, absent) for name in names])
            for names in (model.input_names, model.state_names)
        )
        self._check_coarseness(values)
        times = numbers.get("time", absent)
        spelt = self._times.texts(texts.get("time", [""] * len(rows)), times)
        return Block(lines, np.array(tracks), times, *self._times.order(tracks, times), spelt, values, truth)

    def _values(self, name: str, cells: list[str]) -> NDArray[np.float64]:
        values = self._numbers.parse(name, cells)
        if (too_large := np.abs(values) > float(np.finfo(self._model.precision).max)).any():
            raise CellError(int(too_large.argmax()), "is too large for this model's precision")
        return values

    def _check_coarseness(self, values: NDArray[np.float64]) -> None:
        for place, limit in enumerate(coarse_limits(self._model)):
            sizes = np.abs(values[:, place])
            if 2 * (is_coarse := sizes > limit).sum() > (sizes >= 0).sum() and not self._source.is_pipe:
                self._warn_once("coarse", f"{self.path}: {too_coarse(self._model, place, sizes[is_coarse.argmax()])}")

    def _track_number(self, cell: str) -> int:
        number = self._track_numbers.setdefault(cell, len(self.track_names))
        if number == len(self.track_names):
            self.track_names.append(name := legacy_text(cell))
            if name != cell:
                self._warn_once(
                    "encoding",
                    f"{self.path} is not UTF-8, so its track names are read as Windows-1252. "
                    "If they look wrong, save it as UTF-8.",
                )
        return number


def _table(source: Source, headers: Headers, model: Description) -> Table:
    lines, opening = source.lines(), []
    for line in lines:
        opening.append(line)
        if line.lstrip()[:1] not in ("", "#") or len(opening) > 100:
            break
    if opening and opening[-1].lstrip().startswith("{"):
        return json_table(chain(opening, lines), headers.wanted, model)
    return delimited_table(chain(opening, lines), source, headers)
