"""`simulate` and `smooth`, for a notebook."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import KalmanrtError
from kalmanrt.file_kind import FileKind, file_kind
from kalmanrt.fleet import Estimates
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.maps.map_file import MapSource
from kalmanrt_logs.output import PathLike
from kalmanrt_logs.reading.reader import Log, log_options
from kalmanrt_logs.writing.columns import EstimateColumns
from kalmanrt_logs.writing.targets import estimates_frame
from kalmanrt_models.checkpoint import Checkpoint, load_checkpoint
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import EngineName, engine_named
from kalmanrt_models.smoothers.smoothing import smooth_log
from kalmanrt_models.systems.simulation import simulated_tables
from kalmanrt_models.systems.system import load_system


def simulate(system: PathLike, *, tracks: int = 1, steps: int = 300, seed: int = 0) -> dict[str, NDArray[Any]]:
    """Draw a log with ground truth, as the columns that `kalmanrt simulate` writes.

    Args:
        system: A system file, or the name of a built-in system.
        tracks: How many tracks.
        steps: The rows in each.
        seed: The same seed gives the same log.
    """
    if not (tracks >= 1 and steps >= 1 and seed >= 0):
        raise KalmanrtError("`tracks` and `steps` are 1 or more, and `seed` is 0 or more.")
    loaded = load_system(Path(system))
    table = np.concatenate([*simulated_tables(loaded, tracks, steps, seed)])
    labels = {"track": np.arange(tracks).repeat(steps), "time": np.tile(np.arange(1, steps + 1) * loaded.dt, tracks)}
    return labels | dict(zip((*loaded.input_names, *loaded.state_names), table.T, strict=True))


def smooth(
    source: Checkpoint | PathLike,
    log: LogSource,
    *,
    covariance: bool = False,
    engine: EngineName = "auto",
    map: MapSource | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> Any:
    """Estimate each row from all its track's readings, the later ones too. The result is like that of `Model.run`.

    Args:
        source: What `train` gave, a checkpoint's path, or a system, which gives its EKF.
        log: A path, a pandas or Polars frame, or a mapping of columns.
        covariance: Add a column `cov_A_B` for each entry of the covariance's upper triangle.
        engine: `compiled` runs as C, `torch` needs no compiler, and `auto` takes the first if it can.
        map: A map file, or a dict with what it would hold.
        columns: The log's header for each name that it spells otherwise.
        time_unit: The unit of the log's times: ns, us, ms, s, min, h or d.
        warn: Gets each warning.
    """
    if isinstance(source, Checkpoint):
        filter_ = source.filter
    elif file_kind(path := Path(source)) is FileKind.OTHER:
        filter_ = build_filter("ekf", load_system(path))
    else:
        filter_ = load_checkpoint(path).filter
    model = FlatFilter(filter_).describe()
    opened = Log(log, model, log_options(map, columns, time_unit, warn), with_truth=False)
    shown = EstimateColumns(opened, model, covariance)
    block, outputs = smooth_log(filter_, opened, lambda share: None, engine_named(engine, warn))
    return estimates_frame(log, opened, shown, [(block, Estimates.of(model, outputs))])
