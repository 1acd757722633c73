"""`Model.run`: the estimates of a whole log, for a notebook."""

from typing import Any

from kalmanrt.model import Model
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.reading.reader import Log, log_options
from kalmanrt_logs.running.replay import replay
from kalmanrt_logs.running.summary import Summary
from kalmanrt_logs.running.tracks import Wanted
from kalmanrt_logs.writing.columns import EstimateColumns
from kalmanrt_logs.writing.targets import estimates_frame


def run_model(
    model: Model, source: LogSource, covariance: bool, diagnostics: bool, max_delay: float | None, **options: Any
) -> Any:
    """See `Model.run`."""
    log = Log(source, model.description, log_options(**options), with_truth=False)
    columns, summary = EstimateColumns(log, model.description, covariance, diagnostics), Summary(log, model.description)
    parts = [part[:2] for part in replay(model, log, max_delay, Wanted(diagnostics=diagnostics), summary)]
    for line in summary.warnings():
        log.warn(line)
    return estimates_frame(source, log, columns, parts)
