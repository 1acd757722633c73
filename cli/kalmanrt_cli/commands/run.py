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
from kalmanrt_cli.terminal import warn


def run(
    model: ModelArgument,
    log: LogArgument,
    covariance: Covariance = False,
    output: Output = None,
    columns: Columns = None,
    time_unit: TimeUnit = "s",
) -> None:
    """Run a model over a log, and write an estimate for each row.

    With - for LOG it reads CSV or JSON lines from a pipe, and writes each estimate at once.

    \b
    Example: kalmanrt run car.onnx drive.csv -o estimates.csv
    """
    from kalmanrt import Model
    from kalmanrt.logs.reader import Log
    from kalmanrt.logs.replay import follow, replay
    from kalmanrt.logs.table import PIPE
    from kalmanrt.logs.writer import EstimatesWriter

    loaded = Model.load(model)
    opened = Log(log, loaded.inputs, loaded.states, log_options(columns, time_unit), with_truth=False)
    refused = 0
    with text_output(output, model, log) as file:
        writer = EstimatesWriter(file, opened, loaded.states, loaded.description.covariance, covariance)
        for block, estimates in (follow if log == PIPE else replay)(loaded, opened, warn):
            writer.write(block, estimates.mean, estimates.covariance)
            file.flush()
            refused += estimates.refused.sum()
    if refused and log == PIPE:
        raise typer.Exit(1)
