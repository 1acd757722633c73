"""Writing recordings as one plain log."""

from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from kalmanrt.errors import LogError
from kalmanrt.units import is_off_si
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.maps.merging import Request, merge
from kalmanrt_logs.text.cells import name_cell


def convert(file: TextIO, sources: Sequence[tuple[LogSource, LogSource | None]], request: Request) -> int:
    """Returns the count of rows. Several recordings share one origin, and each becomes a track."""
    header, count, paths = list[str](), 0, [Path(str(source)) for source, _ in sources]
    stems = [path.resolve().name.partition(".")[0] for path in paths]
    labels = stems if len(set(stems)) == len(stems) else [f"{index + 1}:{path}" for index, path in enumerate(paths)]
    for index, (path, (_, truth), label) in enumerate(zip(paths, sources, labels, strict=True)):

        def report(share: float, index: int = index) -> None:
            request.report((index + share) / len(paths))

        merged = merge(path, request._replace(truth=truth, report=lambda share: report(0.8 * share)))
        merged.columns = {name: merged.columns[name] for name in request.mapping.names}
        leading = ["track"] * (len(paths) > 1 or merged.tracks is not None) + ["time"] * (merged.times is not None)
        for name, column in merged.columns.items():
            leading.append(name_cell(f"{name} ({column.unit})") if column.is_unit_given else name)
            if not (index or column.is_unit_given) and is_off_si(column.unit):
                fact = f"{name} is in {column.unit}, and is written as it is"
                request.warn(
                    f'{path}: {fact}. To have it converted for a model, add unit = "{column.unit}" in the map.'
                )
        if header and leading != header:
            raise LogError(f"{path} has {'no ' * (merged.times is None)}times, unlike {paths[0]}.")
        if not header:
            file.write(",".join(header := leading) + "\n")
        for cells in merged.cells():
            if merged.tracks is not None:
                cells[0] = [name_cell(f"{label}:" * (len(paths) > 1) + track) for track in cells[0]]
            elif len(paths) > 1:
                cells.insert(0, [name_cell(label)] * len(cells[0]))
            file.write("".join([(",".join(row) or '""') + "\n" for row in zip(*cells, strict=True)]))
            count += len(cells[0])
            report(0.8 + 0.2 * merged.share_read)
    return count
