"""Where estimates go: a file in the format of its extension, an MQTT topic or a data frame."""

import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import KalmanrtError
from kalmanrt.fleet import Estimates
from kalmanrt_logs.block import Block
from kalmanrt_logs.frames import LogSource, frame_of, is_path, like
from kalmanrt_logs.libraries import importing
from kalmanrt_logs.live.address import scheme_of
from kalmanrt_logs.output import ESTIMATES_SUFFIXES, PathLike, replacing, suffix_of, text_output
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.writing.columns import EstimateColumns, EstimatesWriter
from kalmanrt_logs.writing.geographic import TrackFile
from kalmanrt_logs.writing.parquet import ParquetFile, write_parquet
from kalmanrt_logs.writing.pose_files import pose_output

Target = str | os.PathLike[str] | None


class Writer(Protocol):
    @property
    def write(self) -> Callable[[Block, Estimates], None]: ...


@contextmanager
def estimates_output(
    target: Target, log: Log, model: Description, full_covariance: bool, *inputs: Target, diagnostics: bool = False
) -> Iterator[Writer]:
    """None is standard output. A file replaces an earlier one only if all goes well, and never one of `inputs`."""
    columns = EstimateColumns(log, model, full_covariance, diagnostics)
    if scheme_of(target) == "can":
        raise KalmanrtError("Estimates go to a file or to mqtt://, and not to a CAN bus.")
    if scheme_of(target) == "ros2":
        raise KalmanrtError(
            "A ROS topic gets the estimates of `run MODEL ros2://`. From others, write a .mcap to play."
        )
    if scheme_of(target):
        with importing("mqtt://"):
            from kalmanrt_logs.live.mqtt import Connection
        with closing(Connection(str(target), log.warn, subscribes=False)) as connection:
            yield _Publisher(connection, log, columns)
    elif (suffix := suffix_of(target, ESTIMATES_SUFFIXES)) == ".csv" or target is None:
        with text_output(target, *inputs, is_direct=log.is_live) as file:
            yield EstimatesWriter(file, log, columns)
    elif suffix in (".tum", ".mcap"):
        with pose_output(target, suffix, log, model, inputs) as writer:
            yield writer
    elif suffix == ".parquet" and not log.is_live:
        with replacing(target, *inputs) as draft, closing(ParquetFile(draft)) as table:
            yield _Calling(lambda block, estimates: table.write(_labels(log, block) | columns.of(estimates)))
    else:
        whole = _KeptRows(log, columns) if suffix == ".parquet" else TrackFile(log, columns, str(target), suffix)
        with replacing(target, *inputs) as draft:
            yield _Resaving(whole, target) if log.is_live else whole
            whole.save(draft)


class _Calling(NamedTuple):
    write: Callable[[Block, Estimates], None]


def _labels(log: Log, block: Block) -> dict[str, Any]:
    labels = {"track": np.array(log.track_names, object)[block.tracks]} if log.has_track else {}
    return labels | ({"time": block.times} if log.has_time else {})


class _KeptRows:
    def __init__(self, log: Log, columns: EstimateColumns) -> None:
        self._log, self._columns, self._parts = log, columns, list[dict[str, Any]]()

    def write(self, block: Block, estimates: Estimates) -> None:
        self._parts.append(_labels(self._log, block) | self._columns.of(estimates))

    def save(self, path: Path) -> None:
        if parts := self._parts:
            self._parts = [{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}]
        write_parquet(path, self._parts)


class _Resaving:
    """A format that is written whole is written anew as a live source goes on, in a twentieth of the time at most."""

    def __init__(self, whole: _KeptRows | TrackFile, target: PathLike) -> None:
        self._whole, self._target, self._due = whole, target, 0.0

    def write(self, block: Block, estimates: Estimates) -> None:
        self._whole.write(block, estimates)
        if (began := time.monotonic()) >= self._due:
            with replacing(self._target) as draft:
                self._whole.save(draft)
            self._due = began + max(1.0, 20 * (time.monotonic() - began))


class _Publisher:
    """A JSON object for each row that has an estimate."""

    def __init__(self, connection: Any, log: Log, columns: EstimateColumns) -> None:
        self._connection, self._log, self._columns = connection, log, columns

    def write(self, block: Block, estimates: Estimates) -> None:
        log, found = self._log, {name: column.tolist() for name, column in self._columns.of(estimates).items()}
        for row in np.flatnonzero(~np.isnan(estimates.mean[:, 0])):
            values = {"time": float(block.times[row])} if log.has_time or block.time_texts[row] else {}
            values |= {name: column[row] for name, column in found.items()}
            track = {"track": name} if (name := log.track_names[block.tracks[row]]) or log.has_track else {}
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
    labels = _labels(log, block)
    labels |= {name: given[name] for name in labels if name in given and log.is_plain}
    values = {name: np.concatenate([part[name] for part in found]) for name in columns.names}
    return like(source, labels | values, has_same_rows=log.is_plain)
