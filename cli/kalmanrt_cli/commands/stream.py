from typing import Annotated

import typer

from kalmanrt_cli.options import Columns, Covariance, EstimatesOutput, MapOption, SourceOrLog, TimeUnit, log_options
from kalmanrt_cli.terminal import progress_bar


def stream(
    url: Annotated[str, typer.Argument(metavar="URL", help="The WebSocket address of a served model.")],
    log: SourceOrLog,
    covariance: Covariance = False,
    output: EstimatesOutput = None,
    map_: MapOption = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Send a log through a running service, and write an estimate for each row.

    \b
    Example: kalmanrt stream ws://127.0.0.1:8000/v1/models/car/stream drive.csv -o estimates.csv
    """
    from kalmanrt_cli.estimating import keeping_what_is_written, open_readings, tell_origin, until_stopped
    from kalmanrt_cli.remote_replay import follow_log, served_description, stream_log
    from kalmanrt_logs.writing.targets import estimates_output

    model = served_description(url)
    with until_stopped(log):
        opened = open_readings(log, model, log_options(columns, time_unit, map_))
        with estimates_output(output, opened, model, covariance, log, map_) as writer, keeping_what_is_written(opened):
            if opened.is_live:
                for row, estimates in follow_log(url, model, opened):
                    writer.write(row, estimates)
            else:
                with progress_bar() as advance:
                    block, estimates = stream_log(url, model, opened, lambda share: advance(share, "streaming"))
                writer.write(block, estimates)
        tell_origin(opened, model)
