"""Turning a log that is dropped on the page into readings, with the reader that every command uses."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from kalmanrt.errors import LogError, ReadingError
from kalmanrt.model import Model
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.writing.columns import EstimateColumns, estimates_header, leading_columns
from kalmanrt_report.plots.sightings import Sightings

_GZIP = b"\x1f\x8b"
_MOST_CELLS = 2_000_000  # a short line can stand for a long row of absent values


def log_too_large(limit: int) -> ReadingError:
    return ReadingError("log_too_large", f"A log may have {limit:,} bytes here. Use `kalmanrt stream` for this one.")


def readings_of(
    content: bytes, name: str, served: Model, columns: Mapping[str, str], time_unit: str | None, limit: int
) -> bytes:
    """JSON: see `schemas.ReadLog`."""
    warnings: list[str] = []
    model = served.description
    try:
        log = Log(name, model, LogOptions(columns, time_unit, warnings.append), content=_unpacked(content, limit))
        block = log.whole(_MOST_CELLS // (len(model.input_names) + 2 * len(model.states)))
    except LogError as error:
        raise ReadingError("bad_log", str(error)) from None
    leads = zip(*leading_columns(log, block), [""] * len(block.lines), strict=True)
    found: dict[str, Any] = {
        "warnings": warnings,
        "header": estimates_header(log, EstimateColumns(log, model)),
        "leads": [",".join(cells) for cells in leads],
        "tracks": [{"name": log.track_names[block.tracks[rows[0]]], "rows": rows} for rows in block.rows_by_track()],
        "lines": block.lines,
        "times": block.times,
        "values": block.values,
        "seen": Sightings(served)(block.values),
        "truth": block.truth,
    }
    return orjson.dumps(found, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)


def _unpacked(content: bytes, limit: int) -> bytes:
    """The reader would unpack it too, but without a limit."""
    parts = bytearray()
    try:
        while content.startswith(_GZIP):  # a file may hold several, one after another
            member = zlib.decompressobj(31)
            parts += member.decompress(content, limit + 1 - len(parts))
            if len(parts) > limit:
                raise log_too_large(limit)
            if not member.eof or parts.startswith(_GZIP):
                raise zlib.error("it is cut off, or compressed twice")
            content = member.unused_data
    except zlib.error as error:
        raise LogError(f"The log cannot be unpacked: {error}.") from None
    return bytes(parts) or content
