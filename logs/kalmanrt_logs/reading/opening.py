"""Getting the table that a log is read from, whatever the log is: text, a frame, a recording or a live source."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from kalmanrt.description import Description
from kalmanrt.errors import LogError
from kalmanrt_logs.frames import LogSource, frame_of, frame_rows, is_parquet, is_path, parquet_rows
from kalmanrt_logs.live.address import scheme_of, without_password
from kalmanrt_logs.losses import LiveLosses, Losses
from kalmanrt_logs.maps.geodesy import LocalFrame
from kalmanrt_logs.maps.map_file import ALL, Entry, Map
from kalmanrt_logs.recordings.formats import reader_for
from kalmanrt_logs.recordings.recording import TimeRule
from kalmanrt_logs.text.headers import Headers
from kalmanrt_logs.text.json_lines import is_json_line, json_table
from kalmanrt_logs.text.rows import reading_rows
from kalmanrt_logs.text.source import PIPE, Source
from kalmanrt_logs.text.table import Row, delimited_table

_AHEAD = 1000  # lines of JSON, by which a file's columns are judged


@dataclass(frozen=True)
class LogOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # our name → the log's header
    time_unit: str | None = None  # by default the one in the header's brackets, else seconds
    warn: Callable[[str], None] = field(default=warnings.warn)
    map: Map = field(default_factory=Map)
    truth: LogSource | None = None  # another recording
    report: Callable[[float], None] = field(default=lambda share: None)  # of decoding a recording


class Opened(NamedTuple):
    name: str
    header: list[str]
    delimiter: str
    rows: Callable[[Mapping[str, int]], Iterator[Row]]  # given the indices of the cells that will be read
    share_read: Callable[[], float]
    options: LogOptions  # those that are still to be applied
    is_live: bool = False
    is_plain: bool = True  # its rows are the source's own
    unannounced: Collection[str] = ()  # as in `Table`


def name_of(source: LogSource) -> str:
    if not is_path(source):
        return frame_of(source).name
    return "standard input" if str(source) == "-" else without_password(str(source))


def open_log(
    source: LogSource,
    model: Description,
    options: LogOptions,
    with_truth: bool,
    frame: LocalFrame,
    content: bytes | None,
) -> Opened:
    is_mapped = bool(options.map.names or options.map.times or options.map.track or options.truth is not None)
    path = Path(str(source)) if is_path(source) and content is None else None
    if scheme_of(source) or (is_mapped and path == PIPE):
        if options.truth is not None:
            raise LogError(f"--truth goes with a recording, and {name_of(source)} is a live source.")
        if is_mapped or scheme_of(source) in ("can", "ros2"):
            return _live(str(source), model, options, frame)
        return _json_messages(str(source), model, options)
    if is_mapped or (path and reader_for(path)):
        return _recording(source, model, options, with_truth, frame)
    if not is_path(source):
        name, columns = frame_of(source)
        return Opened(
            name, list(columns), "", lambda indices: frame_rows(columns, indices.values()), lambda: 0.0, options
        )
    if path and is_parquet(path):
        header, rows = parquet_rows(path)
        return Opened(str(path), header, "", lambda indices: rows(indices.values()), lambda: 0.0, options)
    losses = LiveLosses(name_of(source), options.warn) if path == PIPE else Losses(str(source), options.warn)
    return _text(Source(Path(str(source)), losses, content), model, options, with_truth)


def _text(source: Source, model: Description, options: LogOptions, with_truth: bool) -> Opened:
    lines, opening, headers = source.lines(is_table=True), [], Headers(model, options.columns, with_truth)
    for line in lines:
        opening.append(line)
        if line.lstrip()[:1] not in ("", "#") or len(opening) > 100:
            break
    if opening and is_json_line(opening[-1], source.name):
        table = json_table(chain(opening, lines), headers.wanted, model, source.losses, 1 if source.is_pipe else _AHEAD)
    else:
        table = delimited_table(chain(opening, lines), source, headers, options.warn)

    def rows(indices: Mapping[str, int]) -> Iterator[Row]:
        yield from reading_rows(table, source, indices, options.warn)
        source.losses.tell()

    header, delimiter, _, unannounced = table
    return Opened(source.name, header, delimiter, rows, source.share_read, options, source.is_pipe, True, unannounced)


def _json_messages(address: str, model: Description, options: LogOptions) -> Opened:
    """Each is a line, as on a pipe."""
    from kalmanrt_logs.live.sources import payloads

    lines = (content.decode(errors="surrogateescape") for *_, content in payloads(address, options.warn))
    losses = LiveLosses(without_password(address), options.warn)
    header, _, rows, unannounced = json_table(lines, Headers(model, options.columns, False).wanted, model, losses, 1)
    return Opened(losses.name, header, "json", lambda indices: rows, lambda: 0.0, options, True, True, unannounced)


def with_columns(options: LogOptions) -> Map:
    """The map, with what --column says."""
    mapping, columns = options.map, dict(options.columns)
    track, time = columns.pop("track", mapping.track), columns.pop("time", None)
    if twice := [name for name in columns if name in mapping.names]:
        raise LogError(f"--column gives {twice[0]}, and so does {mapping.name}.")
    entries = {name: Entry(f"--column {name}", header) for name, header in columns.items()}
    times = {**mapping.times, ALL: TimeRule(time)} if time else mapping.times
    return replace(mapping, columns={**mapping.columns, **entries}, track=track, times=times)


def _rest(options: LogOptions, header: list[str]) -> LogOptions:
    """The map has chosen the columns, and turned the times into seconds."""
    chosen = {"track": "track"} if "track" in header and (options.map.track or "track" in options.columns) else {}
    return replace(options, columns=chosen, time_unit=None)


def _recording(
    source: LogSource, model: Description, options: LogOptions, with_truth: bool, frame: LocalFrame
) -> Opened:
    from kalmanrt_logs.maps.merging import Request, merge

    mapping, truth, unit = with_columns(options), options.truth, options.time_unit
    merged = merge(source, Request(mapping, frame, options.warn, model, truth, with_truth, unit, options.report))
    header = ["track"] * merged.has_tracks + ["time (s)"] * merged.has_times
    header += [f"{name} ({column.unit})" if column.unit else name for name, column in merged.columns.items()]
    cells = chain.from_iterable(zip(*part, strict=True) for part in merged.cells())
    rows = map(Row, count(2), map(list, cells))  # numbered as the lines that `convert` writes
    return Opened(
        merged.name,
        header,
        "json",
        lambda indices: rows,
        lambda: merged.share_read,
        _rest(options, header),
        False,
        False,
    )


def _live(source: str, model: Description, options: LogOptions, frame: LocalFrame) -> Opened:
    from kalmanrt_logs.live.mapping import live_table
    from kalmanrt_logs.live.ros.subscribing import ros_table
    from kalmanrt_logs.live.sources import open_live
    from kalmanrt_logs.maps.merging import Request, context_of

    request = Request(with_columns(options), frame, options.warn, model, time_unit=options.time_unit)
    if scheme_of(source) == "ros2":
        table = ros_table(request)
    else:
        fields = [str(entry.field) for entry in request.mapping.entries]
        table = live_table(open_live(source, fields, context_of(request)), request)
    (header, delimiter, rows, unannounced), rest = table, _rest(options, table.header)
    return Opened(name_of(source), header, delimiter, lambda indices: rows, lambda: 0.0, rest, True, False, unannounced)
