from pathlib import Path
from typing import Annotated

import typer

from kalmanrt_cli.options import Output, TimeUnit, Truths
from kalmanrt_cli.terminal import progress_bar, say, warn


def convert(
    recordings: Annotated[list[Path], typer.Argument(metavar="RECORDING...", help="Each becomes a track.")],
    map_: Annotated[Path, typer.Option("--map", metavar="MAP.toml", help="Which fields make which columns.")],
    output: Output = None,
    truths: Truths = None,
    time_unit: TimeUnit = None,
) -> None:
    """Write the readings of recordings as a plain log, with `time` in seconds.

    \b
    Example: kalmanrt convert drive.mcap --map car-map.toml -o drive.csv
    """
    from kalmanrt_logs.maps import converting
    from kalmanrt_logs.maps.geodesy import LocalFrame, spelt
    from kalmanrt_logs.maps.map_file import load_map
    from kalmanrt_logs.maps.merging import Request
    from kalmanrt_logs.output import LOG_SUFFIXES, replacing, suffix_of, text_output
    from kalmanrt_logs.reading.reader import with_truths
    from kalmanrt_logs.writing.parquet import write_parquet

    suffix, mapping, sources = suffix_of(output, LOG_SUFFIXES), load_map(map_), with_truths(recordings, truths)
    frame = LocalFrame(mapping.origin, None, warn)
    inputs = map_, *(file.path for file in mapping.dbc), *recordings, *(truths or ())
    with progress_bar(output is not None) as advance:
        request = Request(mapping, frame, warn, time_unit=time_unit, report=lambda share: advance(share, "converting"))
        if output and suffix == ".parquet":
            with replacing(output, *inputs) as draft:
                count = write_parquet(draft, converting.converted_columns(sources, request))
        else:
            with text_output(output, *inputs) as file:
                count = converting.convert(file, sources, request)
    if output:
        say(f"Wrote {count:,} rows to {output}.")
    if frame.origin and not mapping.origin:
        say(f"Positions are in metres from the first one. To keep that, put under [origin]: {spelt(frame.origin)}.")
