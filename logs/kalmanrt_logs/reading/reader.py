"""Reading a log, a block of rows at a time."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
from kalmanrt.errors import LogError, quoted
from kalmanrt.units import SECONDS, plain_unit
from kalmanrt_logs.block import Block
from kalmanrt_logs.frames import LogSource, frame_of, is_path
from kalmanrt_logs.live.address import scheme_of
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import Map, MapSource, load_map
from kalmanrt_logs.reading.cautions import Cautions
from kalmanrt_logs.reading.opening import LogOptions as LogOptions
from kalmanrt_logs.reading.opening import name_of, open_log
from kalmanrt_logs.text.column_units import column_conversion
from kalmanrt_logs.text.headers import Headers, split_unit, time_like
from kalmanrt_logs.text.numbers import CellError, Numbers
from kalmanrt_logs.text.source import legacy_text
from kalmanrt_logs.text.table import Row
from kalmanrt_logs.times.column import TimeColumn

_BLOCK_ROWS = 16384
_FIRST_ROWS = 6  # of a pipe, by which its steps are judged


class Log:
    """A log for `model`, with its header checked. Iterate over it once. With `content`, `source` only names it."""

    def __init__(
        self,
        source: LogSource,
        model: Description,
        options: LogOptions | None = None,
        with_truth: bool = True,
        content: bytes | None = None,
    ) -> None:
        options = options or LogOptions()
        self._model, self.warn, self.map, self.path = model, options.warn, options.map, name_of(source)
        self.frame = LocalFrame(self.map.origin, model.origin, self._warn_of_column)
        table = open_log(source, model, options, with_truth, self.frame, content)
        self._options, self.share_read = table.options, table.share_read
        self.is_live, self.is_plain = table.is_live, table.is_plain
        self._header = table.header
        self._indices = Headers(model, self._options.columns, with_truth).indices(table.header, self.path)
        self._rows = table.rows(self._indices)
        self._pick = itemgetter(*self._indices.values(), 0)  # with one more, so that it always gives a tuple
        shown = {name for name, index in self._indices.items() if table.header[index] not in table.unannounced}
        self.has_time, self.has_track = "time" in shown, "track" in shown
        self.has_truth = any(name in self._indices for name in model.state_names)
        columns = self._options.columns
        if not self.has_time and "time" not in columns and (others := time_like(table.header, self._indices.values())):
            choices = " or ".join(f"--column {quoted(f'time={other}')}" for other in others[:4])
            self.warn(f"{self.path} has no column 'time', so every step is dt. Did you mean {choices}?")
        self._conversions = {
            q.name: column_conversion(q, table.header[self._indices[q.name]], columns.get(q.name), self._warn_of_column)
            for q in (*model.observations, *model.controls, *model.states)
            if q.name in self._indices
        }
        self._numbers = Numbers(table.delimiter)
        self._times = TimeColumn(self._time_unit(), self._numbers, model.dt, self._warn_of_times)
        self._cautions = Cautions(self.path, model, self._times, self.warn)
        self.track_names: list[str] = [] if "track" in self._indices else [""]
        self._track_numbers: dict[str, int] = {}

    def require_end(self) -> None:
        if scheme_of(self.path):
            raise LogError(f"{self.path} is a live source, which never ends. `kalmanrt run` and `stream` take one.")

    def __iter__(self) -> Iterator[Block]:
        self.require_end()
        rows, is_first = map(self._picked, self._rows), True
        while some := list(islice(rows, _BLOCK_ROWS)):
            block = self._parse(some)
            if is_first:
                self._check_opening(block, is_strict=True)
            self._cautions.of_coarseness(block)
            self._cautions.of_order(block)
            self._cautions.of_signs(block)
            if is_first:
                self._cautions.of_repeats(block)
            is_first = False
            yield block
        if is_first:
            raise LogError(f"{self.path} has a header but no rows.")

    def one_by_one(self) -> Iterator[tuple[Block, LogError | None]]:
        """Each row as soon as it arrives. A bad one comes empty, with its fault."""
        latest: deque[Block] = deque(maxlen=_FIRST_ROWS)
        count = 0
        for row in self._rows:
            try:
                latest.append(self._parse([self._picked(row)]))
            except LogError as error:
                yield self._parse([self._picked(Row(row.line, [""] * len(self._header)))]), error
                continue
            if (count := count + 1) == _FIRST_ROWS:
                self._check_opening(Block.joined(latest), is_strict=False)
            if count % (_FIRST_ROWS - 1) == 0:
                self._cautions.of_signs(Block.joined(latest))
            yield latest[-1], None

    def whole(self, most_rows: float = float("inf")) -> Block:
        """All the rows in one block."""
        blocks, count = [], 0
        for block in self:
            if (count := count + len(block.lines)) > most_rows:
                raise LogError(f"{self.path} has more than the {most_rows:,} rows that fit here.")
            blocks.append(block)
        return Block.joined(blocks)

    def _warn_of_column(self, fact: str) -> None:
        self.warn(f"{self.path}: {fact}")

    def _warn_of_times(self, fact: str) -> None:
        self._warn_of_column(f"the column {quoted(self._header[self._indices['time']])} {fact}")

    def _time_unit(self) -> str | None:
        header = self._header[self._indices["time"]] if "time" in self._indices else ""
        given, stated = self._options.time_unit, plain_unit(split_unit(header)[1])
        if given and stated in SECONDS and SECONDS[given] != SECONDS[stated]:
            self.warn(f"{self.path}: the column {quoted(header)} is read in {given}, as --time-unit says.")
        return given or (stated if stated in SECONDS else None)

    def _check_opening(self, block: Block, is_strict: bool) -> None:
        if self.has_track and "track" not in self._options.columns:
            self._cautions.of_tracks(block, self.track_names, self._header, is_strict)
        if self.has_time:
            self._cautions.of_steps(block, is_strict)

    def _picked(self, row: Row) -> tuple[int, tuple[str, ...]]:
        if row.fault:
            raise LogError(f"{self.path}, line {row.line}: {row.fault}{'' if row.fault.endswith('?') else '.'}")
        return row.line, self._pick(row.cells)

    def _parse(self, rows: list[tuple[int, tuple[str, ...]]]) -> Block:
        model, lines = self._model, np.array([line for line, _ in rows])
        columns = zip(*(cells for _, cells in rows), strict=True)
        texts = {name: list(map(str.strip, cells)) for name, cells in zip(self._indices, columns, strict=False)}
        tracks = self._track_numbers_of(texts.pop("track")) if "track" in texts else [0] * len(rows)
        for name in texts.keys() - {"time"}:
            self._numbers.observe(name, texts[name])
        numbers = {}
        for name, cells in texts.items():
            try:
                numbers[name] = self._times.parse(cells, tracks) if name == "time" else self._values(name, cells)
            except CellError as error:
                where = f"{self.path}, line {lines[error.row]}, column {self._header[self._indices[name]]}"
                raise LogError(f"{where}: {quoted(legacy_text(cells[error.row]))} {error.cause}.") from None
        absent = np.full(len(rows), np.nan)
        values, truth = (
            np.column_stack([np.empty((len(rows), 0)), *(numbers.get(name, absent) for name in names)])
            for names in (model.input_names, model.state_names)
        )
        times = numbers.get("time", absent)
        spelt = self._times.texts(texts.get("time", [""] * len(rows)), times)
        return Block(lines, np.array(tracks), times, *self._times.order(tracks, times), spelt, values, truth)

    def _values(self, name: str, cells: list[str]) -> NDArray[np.float64]:
        scale, offset = self._conversions[name]
        with np.errstate(over="ignore"):
            values = self._numbers.parse(name, cells) * scale + offset
        if (too_large := np.abs(values) > float(np.finfo(self._model.precision).max)).any():
            raise CellError(int(too_large.argmax()), "is too large for this model's precision")
        return values

    def _track_numbers_of(self, cells: list[str]) -> list[int]:
        numbers = {cell: self._track_number(cell) for cell in dict.fromkeys(cells)}
        return [numbers[cell] for cell in cells]

    def _track_number(self, cell: str) -> int:
        number = self._track_numbers.setdefault(cell, len(self.track_names))
        if number == len(self.track_names):
            self.track_names.append(name := legacy_text(cell))
            if name and not self.has_track:
                fact = "its first reading has no track, so the estimates have no such column. They are kept apart."
                self._cautions.tell("unannounced", fact)
            if name != cell:
                fact = "it is not UTF-8, so track names are read as Windows-1252. If they look wrong, save it as UTF-8."
                self._cautions.tell("encoding", fact)
        return number


def log_options(
    map: MapSource | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> LogOptions:
    if time_unit is not None and time_unit not in SECONDS:
        raise LogError(f"Unknown unit of time {quoted(time_unit)}. The choices are ns, us, ms, s, min, h and d.")
    return LogOptions(columns or {}, time_unit, warn, Map() if map is None else load_map(map))


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if type(given) in (list, tuple) else [given]


def with_truths(logs: object, truths: object) -> list[tuple[LogSource, LogSource | None]]:
    """Each is one or a list. The truths go with the logs in order, or one with all."""
    sources, theirs = _listed(logs), _listed(truths)
    if len(theirs) not in (0, 1, len(sources)):
        raise LogError(f"There are {len(sources)} logs and {len(theirs)} of truth. Give one for each, or one for all.")
    named = [log if is_path(log) else frame_of(log, f"frame {index + 1}") for index, log in enumerate(sources)]
    return list(zip(named, theirs if len(theirs) == len(sources) else (theirs or [None]) * len(sources), strict=True))


def open_logs(
    sources: Iterable[tuple[LogSource, LogSource | None]], model: Description, options: LogOptions
) -> Iterator[Log]:
    """Each with its truth. Those that begin near the first share its origin."""
    for source, truth in sources:
        yield (log := Log(source, model, replace(options, truth=truth)))
        model = replace(model, origin=model.origin or log.frame.origin)
