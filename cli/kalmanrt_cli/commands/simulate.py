from typing import Annotated

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import Output, Seed, SystemArgument
from kalmanrt_cli.terminal import progress_bar


def simulate(
    system: SystemArgument,
    tracks: Annotated[int, typer.Option(min=1, metavar="N", help="How many tracks.")] = 1,
    steps: Annotated[int, typer.Option(min=1, metavar="T", help="The readings in each track.")] = 300,
    seed: Seed = 0,
    output: Output = None,
) -> None:
    """Draw a log from a system, with ground truth.

    \b
    Example: kalmanrt simulate vehicle --tracks 200 --steps 300 -o drives.csv
    """
    require("train")
    from kalmanrt_logs.output import LOG_SUFFIXES, replacing, suffix_of, text_output
    from kalmanrt_logs.writing.parquet import write_parquet
    from kalmanrt_models import api
    from kalmanrt_models.systems.simulation import write_simulated_log
    from kalmanrt_models.systems.system import load_system

    if suffix_of(output, LOG_SUFFIXES) == ".parquet" and output:
        with replacing(output, system) as draft:
            write_parquet(draft, [api.simulate(system, tracks=tracks, steps=steps, seed=seed)])
        return
    with text_output(output, system) as file, progress_bar() as advance:
        for done in write_simulated_log(file, load_system(system), tracks, steps, seed):
            advance(done / tracks, f"{done} of {tracks} tracks")
