"""`train`, for a notebook and for the command line."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.maps.map_file import MapSource
from kalmanrt_logs.output import PathLike
from kalmanrt_logs.reading.reader import log_options, open_logs, with_truths
from kalmanrt_models.checkpoint import Checkpoint, load_checkpoint
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter, filter_name
from kalmanrt_models.loops import EngineName, engine_named
from kalmanrt_models.systems.system import load_system
from kalmanrt_models.training import trainer
from kalmanrt_models.training.continuing import continued
from kalmanrt_models.training.data import read_rows
from kalmanrt_models.training.outcome import Outcome
from kalmanrt_models.training.settings import Origin, Plan, Scheme, Status
from kalmanrt_report.tables import figure, score_table
from kalmanrt_report.text import table


@dataclass(frozen=True, repr=False, kw_only=True)
class Trained(Checkpoint):
    """A checkpoint, fresh from training. Printed, it is the table of its scores on held-out rows."""

    outcome: Outcome

    def __repr__(self) -> str:
        outcome, calibration = self.outcome, self.filter.system.noises.calibration.tolist()
        verdicts = outcome.verdicts(filter_name(self.filter))
        rows = [([label, figure(verdict.loss, ".3f")], verdict.scores) for label, verdict in verdicts.items()]
        how = f", out of fold in {outcome.folds} folds" * (outcome.folds > 1)
        how += ", as logged and with resampled sensor errors" * outcome.is_resampled
        lines = [f"Validation on {outcome.held_out_rows:,} held-out rows{how} (a lower loss is better):"]
        lines.append(table(*score_table(["filter", "loss"], rows)))
        lines += outcome.findings()
        if (low := min(calibration), high := max(calibration)) != (1, 1):
            factors = " to ".join(dict.fromkeys([f"{low:.2f}", f"{high:.2f}"]))
            lines.append(f"Standard deviations are scaled by {factors}, so that they cover the held-out errors.")
        return "\n".join(lines)


def train(
    system: PathLike,
    logs: LogSource | Sequence[LogSource],
    *,
    filter: str | None = None,
    seed: int = 0,
    minutes: float | None = None,
    updates: int | None = None,
    validate: LogSource | Sequence[LogSource] | None = None,
    outages: Mapping[str, float] | None = None,
    settings: Mapping[str, Any] | None = None,
    start: Checkpoint | PathLike | None = None,
    scheme: Scheme = "chunks",
    window: int | None = None,
    engine: EngineName = "auto",
    map: MapSource | None = None,
    truth: LogSource | Sequence[LogSource] | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
    progress: Callable[[Status], None] = lambda status: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Trained:
    """Fit a filter to logs, and keep each stage only if it helps on held-out rows.

    Args:
        system: A system file, or the name of a built-in system.
        logs: A path, a pandas or Polars frame, or a mapping of columns. Or a list of those.
        filter: By default `adaptive`, or `ekf` for a system that has networks.
        seed: The same seed gives the same checkpoint.
        minutes: A time limit.
        updates: The plan's length in gradient steps. By default it goes by the filter's size.
        validate: Logs to validate on. Without them, some of `logs` are held out.
        outages: By observation, the seconds of the gaps to cut into it.
        settings: The filter's own, such as `{"hidden": 32}`.
        start: A checkpoint to go on from.
        scheme: Train on random windows (`chunks`), `whole` tracks, or each one's first window (`truncated`).
        window: The rows in a window.
        engine: `compiled` runs as C, `torch` needs no compiler, and `auto` takes the first if it can.
        map: A map file, or a dict with what it would hold.
        truth: Recordings with the ground truth: one for all logs, or one for each. Those for `validate` come last.
        columns: The log's header for each name that it spells otherwise.
        time_unit: The unit of the log's times: ns, us, ms, s, min, h or d.
        warn: Gets each warning.
        progress: Gets the status as training goes on.
        should_stop: Once it gives true, training ends with the best that it has.
    """
    deadline = math.inf if minutes is None else time.monotonic() + 60 * minutes
    _check(minutes, scheme, {"seed": (seed, 0), "updates": (updates, 1), "window": (window, 2)})
    if not (training := with_truths(logs, None)):
        raise KalmanrtError("`train` needs a log.")
    if start is None:
        new = load_system(Path(system), may_leave_out=True)
        usual = "ekf" if new.equations.networks else "adaptive"  # a second network adds much flash, and little else
        filter_, origin = build_filter(filter or usual, new, settings, seed), Origin.NEW
    elif isinstance(start, Checkpoint):
        filter_, origin = continued(start.copy(), filter, settings or {}, seed)
    else:
        given = load_checkpoint(Path(start), load_system(Path(system), may_leave_out=True))
        filter_, origin = continued(given, filter, settings or {}, seed)
    running, options = engine_named(engine, warn), log_options(map, columns, time_unit, warn)
    sources = with_truths([log for log, _ in (*training, *with_truths(validate, None))], truth)
    opened = list(open_logs(sources, FlatFilter(filter_).describe(), options))
    rows = read_rows(filter_, opened[: len(training)], opened[len(training) :])
    filter_.system.origin = opened[0].frame.origin
    progress(Status(f"Training {filter_name(filter_)} on {len(rows.dt):,} rows", 0, None, None, is_opening=True))
    plan = Plan(seed, deadline, updates, should_stop, progress, origin, scheme, window, running, outages or {})
    outcome = trainer.train(filter_, rows, plan)
    if shortfall := outcome.shortfall():
        warn(f"The trained {filter_name(filter_)} {shortfall}")
    return Trained(filter_, {"seed": seed, **outcome.summary()}, outcome=outcome)


def _check(minutes: float | None, scheme: str, counts: Mapping[str, tuple[object, int]]) -> None:
    if minutes is not None and not minutes > 0:
        raise KalmanrtError(f"`minutes` must be above 0; got {minutes}.")
    if scheme not in get_args(Scheme):
        raise KalmanrtError(f"Unknown scheme {quoted(scheme)}. {suggestion(scheme, get_args(Scheme))}")
    for name, (count, least) in counts.items():
        if count is not None and not (isinstance(count, int) and count >= least):
            raise KalmanrtError(f"`{name}` is a whole number, {least} or more; got {quoted(count)}.")
