import sys
from typing import Annotated

import typer

from kalmanrt_cli.options import (
    Columns,
    Covariance,
    EstimatesOutput,
    MapOption,
    ModelArgument,
    RunningEngine,
    SourceOrLog,
    TimeUnit,
    log_options,
)
from kalmanrt_cli.terminal import progress_bar, say

_ROS_DELAY = 0.2  # seconds: the stamps of different topics seldom arrive in order


def run(
    model: ModelArgument,
    log: SourceOrLog,
    covariance: Covariance = False,
    output: EstimatesOutput = None,
    map_: MapOption = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
    max_delay: Annotated[
        float | None,
        typer.Option(min=0, max=1e10, metavar="SECONDS", help="Refuse later rows. [default: none; 0 live; 0.2 in ROS]"),
    ] = None,
    diagnostics: Annotated[
        bool, typer.Option("--diagnostics", help="Add each reading's innovations, log-likelihood and health.")
    ] = False,
    engine: RunningEngine = "auto",
) -> None:
    """Run a model over a log, and write an estimate for each row.

    From a pipe, a CAN bus, MQTT or ROS 2 it writes each estimate at once, until Ctrl-C. --ros-args go to rclpy.

    \b
    Example: kalmanrt run car.onnx drive.csv -o estimates.csv
             kalmanrt run car.onnx drive.mcap --map car-map.toml -o track.gpx
             kalmanrt run robot.onnx ros2:// --map map.toml -o ros2:///odometry/filtered
    """
    from kalmanrt_cli.engines import are_long, load_model
    from kalmanrt_cli.estimating import keeping_what_is_written, open_readings, tell_origin, until_stopped
    from kalmanrt_logs.live.address import scheme_of
    from kalmanrt_logs.ros_node import run_node
    from kalmanrt_logs.running.replay import follow, replay
    from kalmanrt_logs.running.summary import Summary
    from kalmanrt_logs.running.tracks import Wanted
    from kalmanrt_logs.writing.targets import estimates_output

    (loaded, engine_line), refused = load_model(model, engine, are_long([log])), 0
    if scheme_of(log) == "ros2" and max_delay is None:
        max_delay = _ROS_DELAY
    with until_stopped(log):
        if scheme_of(log) == scheme_of(output) == "ros2":
            options = log_options(columns, time_unit, map_)
            return run_node(loaded, str(output), options, max_delay or 0.0, lambda: say(engine_line))
        opened = open_readings(log, loaded.description, log_options(columns, time_unit, map_))
        is_shown = not opened.is_live and (output is not None or not sys.stdout.isatty())
        summary, wanted = Summary(opened, loaded.description), Wanted(diagnostics=diagnostics)
        steps = (follow if opened.is_live else replay)(loaded, opened, max_delay, wanted, summary)
        with (
            estimates_output(
                output, opened, loaded.description, covariance, model, log, map_, diagnostics=diagnostics
            ) as writer,
            progress_bar(is_shown) as advance,
            keeping_what_is_written(opened),
        ):
            if opened.is_live:
                say(engine_line)
            for block, estimates, *_ in steps:
                writer.write(block, estimates)
                advance(opened.share_read(), f"line {block.lines[-1]:,}")
                refused += estimates.refused.sum()
        if not opened.is_live:  # not before now, so that a bad log gets its one line alone
            say(engine_line)
        tell_origin(opened, loaded.description)
        for line in summary.notes():
            say(line)
        for line in summary.warnings():
            opened.warn(line)
    if refused and log == "-":
        raise typer.Exit(1)
