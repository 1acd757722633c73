from kalmanrt_cli.extras import require
from kalmanrt_cli.options import (
    Columns,
    Covariance,
    EngineOption,
    EstimatesOutput,
    LogArgument,
    MapOption,
    SourceArgument,
    SystemOption,
    TimeUnit,
    Variant,
    log_options,
)
from kalmanrt_cli.terminal import progress_bar, warn


def smooth(
    source: SourceArgument,
    log: LogArgument,
    system: SystemOption = None,
    variant: Variant = None,
    covariance: Covariance = False,
    output: EstimatesOutput = None,
    map_: MapOption = None,
    engine: EngineOption = "auto",
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Estimate each row of a log from all its readings, the later ones too.

    An rtsnet checkpoint runs its backward pass. A system, ekf, ukf or adaptive runs the RTS smoother.

    \b
    Example: kalmanrt smooth car.safetensors drive.csv -o smoothed.csv
    """
    require("train")
    from kalmanrt.fleet import Estimates
    from kalmanrt_cli.estimating import open_readings, tell_origin
    from kalmanrt_export.sources import open_source
    from kalmanrt_logs.writing.targets import estimates_output
    from kalmanrt_models.filters.flat import FlatFilter
    from kalmanrt_models.loops import engine_named
    from kalmanrt_models.smoothers.smoothing import smooth_log

    filter_ = open_source(source, system, variant, warn).filter
    description = FlatFilter(filter_).describe()
    opened = open_readings(log, description, log_options(columns, time_unit, map_))
    with estimates_output(output, opened, description, covariance, source, system, log, map_) as writer:
        with progress_bar() as advance:
            block, outputs = smooth_log(
                filter_, opened, lambda share: advance(share, "smoothing"), engine_named(engine, warn)
            )
        writer.write(block, Estimates.of(description, outputs))
    tell_origin(opened, description)
