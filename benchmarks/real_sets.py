"""The six real data sets, and how each is scored."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from kalmanrt.description import Quantity
from kalmanrt.engines.engine import Floats
from kalmanrt.space import Space
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.loops import engine_named
from kalmanrt_models.rows import Rows, started_tracks
from kalmanrt_models.systems.system import load_system
from kalmanrt_report.scoring.scores import Scorer

_SCALES = {"m": 1, "°": 180 / math.pi, "points": 100}

Estimator = Callable[[Rows], Floats]  # of the scored states, with no covariance


class Score(NamedTuple):
    error: float  # in the set's unit
    coverage: float  # of the 95% region, or NaN


class DataSet(NamedTuple):
    folder: str
    size: int  # how many of the first states are scored
    mark: str | None  # the column that marks the scored rows
    unit: str
    is_pooled: bool = False  # its score is over all rows, and not the mean of each log's

    @property
    def example(self) -> Path:
        return Path("examples", Path(self.folder).name, "system.toml")

    def logs(self, data: Path, kind: str) -> list[Path]:
        """`kind` is train or test."""
        if not (folder := data / self.folder).is_dir():
            sys.exit(f"Skipped: {folder} is absent.")
        return sorted(folder.glob(f"{kind}*"))

    @torch.no_grad()
    def score(self, filter_: Filter[Any], logs: Sequence[Path], instead: Estimator | None = None) -> Score:
        """The RMS of the error's length. With `instead`, the filter only reads the logs."""
        system, model, size, found = filter_.system, FlatFilter(filter_).describe(), self.size, []
        states, side = load_system(self.example).states[:size], system.space.axis_of[size - 1] + 1
        has_covariance = not instead and system.states[0].rotation == states[0].rotation  # of the scored errors
        marks = replace(model, observations=(Quantity(self.mark or ""),), controls=(), observation_std=())
        for path in logs:
            rows, indices = started_tracks(system, log := Log(path, model), log.whole())
            mean, covariance = (instead(rows), None) if instead else _estimates(filter_, rows)
            kept = Log(path, marks).whole().values[indices, 0] == 1 if self.mark else slice(None)
            block = covariance[kept, :side, :side] if has_covariance and covariance is not None else None
            (scorer := Scorer(states)).add(rows.truth[kept, :size], Space(states).whole(mean[kept, :size]), block)
            scores = scorer.scores()
            found.append([math.hypot(*scores.rmse.values()), scores.coverage or math.nan, scores.rows])
        errors, coverages, counts = np.transpose(found)
        error = np.average(errors**2, weights=counts) ** 0.5 if self.is_pooled else errors.mean()
        return Score(error * _SCALES[self.unit], np.average(coverages, weights=counts if self.is_pooled else None))

    def worded(self, scores: Sequence[Score]) -> str:
        """Their mean, with the range of the errors if they differ."""
        (error, coverage), errors = (
            np.mean(scores, axis=0),
            sorted({f"{score.error:#.3g}" for score in scores}, key=float),
        )
        text = f"{error:#.3g}{' ' * (self.unit != '°')}{self.unit}" + f" ({errors[0]} to {errors[-1]})" * (
            len(errors) > 1
        )
        return text + f", {coverage:.0%}" * (not math.isnan(coverage))


SETS = {
    "nclt": DataSet("data/nclt", 2, None, "m"),
    "rtk-drive": DataSet("real/rtk-drive", 2, "outage", "m"),
    "broad": DataSet("real/broad", 4, "moving", "°"),
    "uwb-outdoor": DataSet("real/uwb-outdoor", 2, None, "m"),
    "revs-sideslip": DataSet("real/revs-sideslip", 1, None, "°"),
    "battery-soc": DataSet("real/battery-soc", 1, None, "points", is_pooled=True),
}


def _estimates(filter_: Filter[Any], rows: Rows) -> tuple[Floats, Floats]:
    system, (grid, is_real) = filter_.system, rows.tracks().grid()
    readings, first = rows.reading(grid), system.noises.start_covariance()
    start = Belief(system.start(readings.at(0)), first.expand(grid.shape[1], -1, -1))
    by_step = filter_.run(readings, start, engine_named())
    mean, covariance = (part.transpose(0, 1)[torch.from_numpy(is_real.T)] for part in by_step)
    return mean.numpy(), system.noises.calibrated(covariance).numpy()
