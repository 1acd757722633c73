"""Turning a log that is dropped on the page into readings, with the reader that every command uses."""

import tempfile
import zlib
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from kalmanrt.errors import LogError, ReadingError
from kalmanrt.model import Model
from kalmanrt_logs.maps.merging import needs_a_map
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.recordings.formats import reader_for
from kalmanrt_logs.running.replay import replay
from kalmanrt_logs.running.summary import Summary
from kalmanrt_logs.writing.columns import EstimateColumns, estimates_header, leading_columns
from kalmanrt_report.plots.sightings import Sightings

_GZIP = b"\x1f\x8b"
_TELLING_BYTES = 1 << 16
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
        if _is_recording(content := _unpacked(content, limit)):
            raise needs_a_map(name, model.input_names)
        log = Log(name, model, LogOptions(columns, time_unit, warnings.append), content=content)
        block = log.whole(_MOST_CELLS // (len(model.input_names) + 2 * len(model.states)))
        own = Model(
            served.engine, served.name, lambda fact, *_, **__: warnings.append(fact)
        )  # it has warned of nothing
        summary = Summary(log, model)
        deque(replay(own, log, summary=summary, blocks=[block]), 0)
        warnings += summary.notes() + summary.warnings()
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


def _is_recording(content: bytes) -> bool:
    """It is only told by how it begins. A server does not open it."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "log")).write_bytes(content[:_TELLING_BYTES])
        return not content.startswith(b"PK") and reader_for(path) is not None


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
