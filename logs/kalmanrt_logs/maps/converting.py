"""Writing recordings as one plain log."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from kalmanrt.errors import LogError
from kalmanrt.units import is_off_si
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.maps.merging import Merged, Request, merge
from kalmanrt_logs.recordings.recording import SECOND
from kalmanrt_logs.text.cells import name_cell

Sources = Sequence[tuple[LogSource, LogSource | None]]  # each with its truth


def convert(file: TextIO, sources: Sources, request: Request) -> int:
    """Returns the count of rows. Several recordings share one origin, and each becomes a track."""
    count = 0
    for header, label, merged in _each(sources, request):
        for cells in merged.cells():
            if not count:
                file.write(",".join(map(name_cell, header)) + "\n")
            if header[0] == "track":
                cells[: merged.has_tracks] = [list(map(name_cell, _tracks(label, merged, cells[0])))]
            file.write("".join([(",".join(row) or '""') + "\n" for row in zip(*cells, strict=True)]))
            count += len(cells[0])
    return count


def converted_columns(sources: Sources, request: Request) -> Iterator[dict[str, Any]]:
    """The same as arrays, some rows at a time."""
    for header, label, merged in _each(sources, request):
        for tracks, times, columns in merged.tables():
            leading = [_tracks(label, merged, tracks or times)] if header[0] == "track" else []
            yield dict(zip(header, [*leading, *[times / SECOND] * merged.has_times, *columns.values()], strict=True))


def _tracks(label: str, merged: Merged, own: Any) -> list[str]:
    return [f"{label}:" * bool(label) + track for track in own] if merged.has_tracks else [label] * len(own)


def _each(sources: Sources, request: Request) -> Iterator[tuple[list[str], str, Merged]]:
    """The header, and each recording with a label if it is one of several."""
    header, paths = list[str](), [Path(str(source)) for source, _ in sources]
    stems = [path.resolve().name.partition(".")[0] for path in paths]
    are_distinct = len(set(filter(None, stems))) == len(stems)
    labels = stems if are_distinct else [f"{index + 1}:{path}" for index, path in enumerate(paths)]
    for index, (path, (_, truth), label) in enumerate(zip(paths, sources, labels, strict=True)):

        def report(share: float, index: int = index) -> None:
            request.report((index + share) / len(paths))

        merged = merge(path, request._replace(truth=truth, report=report))
        leading = ["track"] * (len(paths) > 1 or merged.has_tracks) + ["time"] * merged.has_times
        for name, column in merged.columns.items():
            leading.append(f"{name} ({column.unit})" if column.is_unit_given else name)
            if not (index or column.is_unit_given) and is_off_si(column.unit):
                fact = f"{name} is in {column.unit}, and is written as it is"
                request.warn(
                    f'{path}: {fact}. To have it converted for a model, add unit = "{column.unit}" in the map.'
                )
        if header and leading != header:
            raise LogError(f"{path} has {'no ' * (not merged.has_times)}times, unlike {paths[0]}.")
        yield (header := leading), label * (len(paths) > 1), merged
