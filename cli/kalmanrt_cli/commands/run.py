import sys
from typing import Annotated

import typer

from kalmanrt_cli.options import (
    Columns,
    Covariance,
    LogArgument,
    ModelArgument,
    Output,
    TimeUnit,
    log_options,
    text_output,
)
from kalmanrt_cli.terminal import progress_bar


def run(
    model: ModelArgument,
    log: LogArgument,
    covariance: Covariance = False,
    output: Output = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
    max_delay: Annotated[
        float | None,
        typer.Option(min=0, max=1e10, metavar="SECONDS", help="Refuse later rows. [default: sort a file, 0 on a pipe]"),
    ] = None,
) -> None:
    """Run a model over a log, and write an estimate for each row.

    With - for LOG it reads CSV or JSON lines from a pipe, and writes each estimate at once.

    \b
    Example: kalmanrt run car.onnx drive.csv -o estimates.csv
    """
    from kalmanrt import Model
    from kalmanrt_logs.reader import Log
    from kalmanrt_logs.replay import follow, replay
    from kalmanrt_logs.source import PIPE
    from kalmanrt_logs.writer import EstimatesWriter

    loaded = Model.load(model)
    opened = Log(log, loaded.description, log_options(columns, time_unit), with_truth=False)
    refused = 0
    is_shown = log != PIPE and (output is not None or not sys.stdout.isatty())
    with text_output(output, model, log) as file, progress_bar(is_shown) as advance:
        writer = EstimatesWriter(file, opened, loaded.description, covariance)
        for block, estimates, _ in (follow if log == PIPE else replay)(loaded, opened, max_delay):
            writer.write(block, estimates)
            file.flush()
            advance(opened.share_read(), f"line {block.lines[-1]:,}")
            refused += estimates.refused.sum()
    if refused and log == PIPE:
        raise typer.Exit(1)
