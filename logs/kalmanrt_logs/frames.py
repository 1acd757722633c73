"""Data frames and Parquet files as logs, and columns back into a frame. Neither pandas nor Polars is needed."""

import os
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import count, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.errors import LogError, quoted
from kalmanrt_logs.binary import HOLE, blocks, mapped
from kalmanrt_logs.libraries import reading
from kalmanrt_logs.text.table import Row

LogSource = str | os.PathLike[str] | Mapping[str, Any] | Any  # a path, a mapping of columns, or a frame
_ROWS_AT_ONCE = 16384


class Frame(NamedTuple):
    name: str  # for messages
    columns: Mapping[str, Any]


def is_path(source: LogSource) -> bool:
    return isinstance(source, str | os.PathLike)


def _library(source: LogSource) -> str:
    return type(source).__module__.partition(".")[0] if hasattr(source, "columns") else ""


def frame_of(source: LogSource, name: str = "the frame") -> Frame:
    if isinstance(source, Frame):
        return source
    if not isinstance(source, Mapping) and not (hasattr(source, "columns") and hasattr(source, "shape")):
        kinds = "a path, a pandas or Polars DataFrame, or a mapping of columns"
        raise LogError(f"A log is {kinds}; got {type(source).__name__}.")
    table: Any = source
    keys = list(table if isinstance(table, Mapping) else getattr(table, "column_names", table.columns))
    columns = {str(key): table[key] for key in keys}
    if len(columns) < len(keys):
        raise LogError(f"{name} has two columns of one name.")
    if _library(source) == "pandas":
        index = table.index
        for level, key in enumerate(index.names):
            if key is not None or index.dtype.kind in "Mm":
                columns.setdefault("time" if index.dtype.kind in "Mm" else str(key), index.get_level_values(level))
    sizes = {key: len(column) if hasattr(column, "__len__") else None for key, column in columns.items()}
    if odd := next((key for key, size in sizes.items() if size is None or size != next(iter(sizes.values()))), None):
        raise LogError(f"{name}: {quoted(odd)} is not a column of the same length as the others.")
    if not columns:
        raise LogError(f"{name} has no columns.")
    return Frame(name, columns)


def like(source: LogSource, columns: Mapping[str, Any], has_same_rows: bool) -> Any:
    """A pandas or Polars frame if `source` is one, and otherwise a dict of arrays."""
    if (library := _library(source)) not in ("pandas", "polars"):
        return {name: np.asarray(column) for name, column in columns.items()}
    if library == "polars":
        return sys.modules[library].DataFrame(dict(columns))
    frame = sys.modules[library].DataFrame({name: getattr(column, "array", column) for name, column in columns.items()})
    return frame.set_axis(source.index) if has_same_rows else frame  # type: ignore[union-attr]


def _texts(column: Any) -> list[str]:
    """As a log would spell them, with every digit."""
    values = np.asarray(column)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind == "M":
        return ["" if text == "NaT" else text for text in np.datetime_as_string(values.astype("datetime64[us]"))]
    cells = values.astype(np.int8) if values.dtype.kind == "b" else values
    return [
        "" if (text := str(cell)) == "NaT" else {"True": "1", "False": "0"}.get(text, text) for cell in cells.tolist()
    ]


def _rows(names: Collection[str], part: Mapping[str, Any], first: int, size: int) -> Iterator[Row]:
    cells = [_texts(part[name]) if name in part else repeat("", size) for name in names]
    return map(Row, count(first + 1), map(list, zip(*cells, strict=True)))


def frame_rows(columns: Mapping[str, Any], indices: Collection[int]) -> Iterator[Row]:
    """Only the cells at `indices` are filled. A row's line is its number, from 1."""
    read = {name: np.asarray(column) for index, (name, column) in enumerate(columns.items()) if index in indices}
    size = len(next(iter(columns.values())))
    for first in range(0, size, _ROWS_AT_ONCE):
        part = {name: column[first : first + _ROWS_AT_ONCE] for name, column in read.items()}
        yield from _rows(columns, part, first, min(_ROWS_AT_ONCE, size - first))


def is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") if path.is_file() else open(os.devnull, "rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False


def parquet_rows(path: Path) -> tuple[list[str], Callable[[Collection[int]], Iterator[Row]]]:
    """Its header, and as `frame_rows`."""
    with reading(str(path)):
        from pyarrow.parquet import ParquetFile

        header = (file := ParquetFile(path, page_checksum_verification=True)).schema_arrow.names
        parts = [file.metadata.row_group(at).column(0) for at in range(file.num_row_groups * bool(header))]
        is_compressed = all(part.compression != "UNCOMPRESSED" for part in parts)  # most files have no checksums
        if is_compressed and any(2 * HOLE in block for block in blocks(mapped(path))):
            raise ValueError("it has a run of zeros in place of data")

    def rows(indices: Collection[int]) -> Iterator[Row]:
        names, first = [*{header[index] for index in indices}], 0
        batches = file.iter_batches(_ROWS_AT_ONCE, columns=names)
        while True:
            with reading(str(path)):
                if (batch := next(batches, None)) is None:
                    return
                part = {name: batch[name].to_numpy(zero_copy_only=False) for name in names}
            yield from _rows(header, part, first, batch.num_rows)
            first += batch.num_rows

    return header, rows
