"""A table whose header is found with no model to help: text, JSON lines, Parquet, or a data frame."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

from kalmanrt.errors import LogError
from kalmanrt.units import is_known
from kalmanrt_logs.frames import Frame, frame_rows, is_parquet, parquet_rows
from kalmanrt_logs.losses import Losses
from kalmanrt_logs.text.json_lines import is_json_line
from kalmanrt_logs.text.rows import reading_rows
from kalmanrt_logs.text.source import Source, legacy_text
from kalmanrt_logs.text.table import COMMENT, Row, Table, cells_of, rows_under

_MOST_ABOVE = 1000  # lines, before the first of data
_NUMBER = re.compile(r"[+-]?[.,]?\d")


class Sheet(NamedTuple):
    header: list[str]
    delimiter: str
    rows: Callable[[Mapping[str, int]], Iterator[Row]]  # only the cells at these indices need be filled


def frame_sheet(frame: Frame) -> Sheet:
    return Sheet(list(frame.columns), "", lambda indices: frame_rows(frame.columns, indices.values()))


def file_sheet(path: Path, losses: Losses, warn: Callable[[str], None]) -> Sheet:
    if is_parquet(path):
        header, rows = parquet_rows(path)
        return Sheet(header, "", lambda indices: rows(indices.values()))

    def rows_of(indices: Mapping[str, int]) -> Iterator[Row]:
        source = Source(path, losses)
        return reading_rows(text_table(source, _MOST_ABOVE), source, indices, warn)

    return Sheet(*text_table(Source(path, Losses(losses.name)), _MOST_ABOVE)[:2], rows_of)


def text_table(source: Source, most_objects: int) -> Table:
    """Columns with no header are named 1, 2, 3. Those of JSON lines are the keys of the first `most_objects`."""
    lines, seen = source.lines(is_table=True), list[str]()
    for line in islice(lines, _MOST_ABOVE):
        if is_json_line(line, source.name):
            return _objects(enumerate(chain([line], lines), len(seen) + 1), most_objects)
        delimiter = max(("\t", ";", ",", "|"), key=lambda mark: len(cells_of(line, mark)) > 1)
        delimiter = delimiter if len(cells_of(line, delimiter)) > 1 else " "
        cells = cells_of(line, delimiter)
        if (
            not COMMENT.match(line)
            and 2 * sum(bool(_NUMBER.match(cell)) for cell in cells) >= sum(map(bool, cells)) > 0
        ):
            header = _header(seen, delimiter, cells) or [str(index + 1) for index in range(len(cells))]
            return Table(header, delimiter, rows_under(chain([line], lines), len(seen), delimiter, len(header), source))
        seen.append(line)
    raise LogError(f"{source.name} is in no format of recording that can be read here, nor a table of numbers.")


def _header(above: list[str], delimiter: str, data: list[str]) -> list[str] | None:
    """The nearest line that is as wide as the data. A row of units below it gives the names theirs."""
    widths = range(max(index for index, cell in enumerate(data) if cell) + 1, len(data) + 2)
    texts = (legacy_text(line[mark.end() :] if (mark := COMMENT.match(line)) else line) for line in reversed(above))
    fitting = [cells for text in texts if len(cells := cells_of(text, delimiter)) in widths and any(cells)]
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    units = [cell.strip("()[]-–— ") for cell in fitting[0]]  # a dash stands for none
    if any(units) and 2 * sum(map(is_known, units)) <= sum(map(bool, units)):
        return fitting[0]
    pairs = zip(fitting[1], chain(units, repeat("")), strict=False)
    return [f"{name} ({unit})" if is_known(unit) else name for name, unit in pairs]


def flat_object(text: str | bytes) -> dict[str, str]:
    """A JSON object's values as text, under names such as `imu.gyro[0]`. Raises `ValueError`."""

    def leaves(value: Any, name: str) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, part in value.items():
                yield from leaves(part, f"{name}.{key}" if name else key)
        elif isinstance(value, list):
            for index, part in enumerate(value):
                yield from leaves(part, f"{name}[{index}]")
        else:
            yield name, "" if value is None else str(int(value)) if isinstance(value, bool) else value

    try:
        found = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
        if isinstance(found, dict):
            return dict(leaves(found, ""))
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"broken JSON ({getattr(error, 'msg', 'not text, or nested too deeply')})") from None
    raise ValueError("a reading is a JSON object")


def _objects(lines: Iterator[tuple[int, str]], most: int) -> Table:
    def parsed() -> Iterator[tuple[int, dict[str, str], str | None]]:
        for number, line in lines:
            try:
                yield from [(number, flat_object(legacy_text(line)), None)] if line.lstrip()[:1] not in "#" else ()
            except ValueError as error:
                yield number, {}, str(error)

    def rows(objects: Iterable[tuple[int, dict[str, str], str | None]], keys: Collection[str]) -> Iterator[Row]:
        return (Row(number, [fields.get(key, "") for key in keys], fault, True) for number, fields, fault in objects)

    objects = parsed()
    opening = list(islice(objects, most))
    header = [*dict.fromkeys(key for _, fields, _ in opening for key in fields)]
    return Table(header, "json", rows(chain(opening, objects), header))
