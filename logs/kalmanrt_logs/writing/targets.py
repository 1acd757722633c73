"""Where estimates go: a CSV file, a map file, an MQTT topic or a data frame."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import KalmanrtError
from kalmanrt.fleet import Estimates
from kalmanrt_logs.block import Block
from kalmanrt_logs.frames import LogSource, frame_of, is_path, like
from kalmanrt_logs.libraries import importing
from kalmanrt_logs.live.address import scheme_of
from kalmanrt_logs.output import text_output
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.writing.columns import EstimateColumns, EstimatesWriter
from kalmanrt_logs.writing.geographic import FORMATS, TrackFile

Target = str | os.PathLike[str] | None


class Writer(Protocol):
    def write(self, block: Block, estimates: Estimates) -> None: ...


@contextmanager
def estimates_output(
    target: Target, log: Log, model: Description, full_covariance: bool, *inputs: Target, diagnostics: bool = False
) -> Iterator[Writer]:
    """None is standard output. A file replaces an earlier one only if all goes well, and never one of `inputs`."""
    columns = EstimateColumns(log, model, full_covariance, diagnostics)
    if scheme_of(target) == "can":
        raise KalmanrtError("Estimates go to a file or to mqtt://, and not to a CAN bus.")
    if scheme_of(target):
        with importing("mqtt://"):
            from kalmanrt_logs.live.mqtt import Connection
        with closing(Connection(str(target), log.warn, subscribes=False)) as connection:
            yield _Publisher(connection, log, columns)
    elif target is not None and (suffix := Path(target).suffix.lower()) in FORMATS:
        tracks = TrackFile(log, columns, str(target))
        with text_output(target, *inputs) as file:
            yield tracks
            FORMATS[suffix](file, tracks.tracks())
    else:
        # What a bus or a broker has sent cannot be read again, so its estimates go straight to their file.
        with text_output(target, *inputs, is_direct=bool(scheme_of(log.path))) as file:
            yield EstimatesWriter(file, log, columns)


class _Publisher:
    """A JSON object for each row that has an estimate."""

    def __init__(self, connection: Any, log: Log, columns: EstimateColumns) -> None:
        self._connection, self._log, self._columns = connection, log, columns

    def write(self, block: Block, estimates: Estimates) -> None:
        log, found = self._log, {name: column.tolist() for name, column in self._columns.of(estimates).items()}
        for row in np.flatnonzero(~np.isnan(estimates.mean[:, 0])):
            values = {"time": float(block.times[row])} if log.has_time else {}
            values |= {name: column[row] for name, column in found.items()}
            track = {"track": log.track_names[block.tracks[row]]} if log.has_track else {}
            content = json.dumps(
                track | {name: value if math.isfinite(value) else None for name, value in values.items()}
            )
            self._connection.send(content, may_wait=not log.is_live)


def estimates_frame(
    source: LogSource, log: Log, columns: EstimateColumns, parts: Sequence[tuple[Block, Estimates]]
) -> Any:
    """A frame like `source`. Its `time` is the source's own column if the rows are the same, and else in seconds."""
    block, found = Block.joined([block for block, _ in parts]), [columns.of(estimates) for _, estimates in parts]
    given: Mapping[str, Any] = {} if is_path(source) else frame_of(source).columns
    labels = {"track": np.array(log.track_names, object)[block.tracks]} if log.has_track else {}
    labels |= {"time": block.times} if log.has_time else {}
    labels |= {name: given[name] for name in labels if name in given and log.is_plain}
    values = {name: np.concatenate([part[name] for part in found]) for name in columns.names}
    return like(source, labels | values, has_same_rows=log.is_plain)
