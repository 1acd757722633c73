from typing import Annotated

import typer

from kalmanrt_cli.options import Columns, Covariance, LogArgument, Output, TimeUnit, log_options, text_output
from kalmanrt_cli.terminal import progress_bar


def stream(
    url: Annotated[str, typer.Argument(metavar="URL", help="The WebSocket address of a served model.")],
    log: LogArgument,
    covariance: Covariance = False,
    output: Output = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Send a log through a running service, and write an estimate for each row.

    \b
    Example: kalmanrt stream ws://127.0.0.1:8000/v1/models/car/stream drive.csv -o estimates.csv
    """
    from kalmanrt_cli.remote_replay import served_description, stream_log
    from kalmanrt_logs.reader import Log
    from kalmanrt_logs.writer import EstimatesWriter

    model = served_description(url)
    opened = Log(log, model, log_options(columns, time_unit), with_truth=False)
    with text_output(output, log) as file:
        writer = EstimatesWriter(file, opened, model, covariance)
        with progress_bar() as advance:
            block, estimates = stream_log(url, model, opened, lambda share: advance(share, "streaming"))
        writer.write(block, estimates)
