"""As much of a model's run over a log as a report draws, gathered a block at a time in bounded memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats
from kalmanrt.estimate import standard_deviations
from kalmanrt.fleet import Estimates
from kalmanrt.model import Model
from kalmanrt.space import Space, wrapped
from kalmanrt_logs.block import Block
from kalmanrt_report.learned import NetworkSketch
from kalmanrt_report.outages import Outages
from kalmanrt_report.plots.drawn import drawn_covariance, drawn_points, drawn_quantities
from kalmanrt_report.plots.sightings import Sightings
from kalmanrt_report.weighings import SensorSketch

_MOST_POINTS = 3000
_KINDS = {"mean": 10, "std": 4, "truth": 10, "seen": 10}  # with their digits


class TrackSketch:
    """A long track is cut into equal stretches, and each keeps its row with the largest error."""

    def __init__(self, model: Description, sightings: Sightings) -> None:
        self._model, self._sightings = model, sightings
        self._drawn = drawn_quantities(model.space)
        self._count, self._stride, self._end = 0, 1, 0.0
        self._indices, self._times = np.empty(0, np.intp), np.empty(0)
        self._points = np.empty((0, len(_KINDS), len(self._drawn)))
        self._outages: list[Outages] = []
        self._sensors: list[SensorSketch] = []
        self._learned = NetworkSketch(model.checks) if model.checks and model.checks.networks else None

    def add(
        self,
        rows: Block,
        mean: Floats,
        covariance: Floats | None,
        weighings: Floats | None,
        checks: Floats | None = None,
    ) -> None:
        """The track's next rows, in the order of their times."""
        indices = self._count + np.arange(len(mean))
        timed = rows.sort_times[np.isfinite(rows.sort_times)]
        times = np.maximum(rows.sort_times, timed[0]) if len(timed) else (indices + 1) * self._model.dt
        self._outages = self._outages or [Outages(times[0]) for _ in self._model.observations]
        for outages, values in zip(self._outages, rows.values.T, strict=False):
            outages.add(times[~np.isnan(values)])
        if weighings is not None:
            self._sensors = self._sensors or [*map(SensorSketch, Space(self._model.observations).errors)]
            for sensor, (noises, is_gated) in zip(self._sensors, weighings.T, strict=True):
                sensor.add(times, noises, is_gated)
        if self._learned and checks is not None:
            self._learned.add(times, checks)
        space = self._model.space
        mean, truth, seen = (drawn_points(space, points) for points in (mean, rows.truth, self._sightings(rows.values)))
        std = np.nan * mean if covariance is None else standard_deviations(drawn_covariance(space, mean, covariance))
        points = np.stack([mean, std, truth, seen], axis=1)
        self._indices, self._times = np.append(self._indices, indices), np.append(self._times, times)
        self._points = np.concatenate([self._points, points])
        self._count, self._end = self._count + len(mean), max(float(times.max()), self._times[0])
        while self._count > self._stride * _MOST_POINTS:
            self._stride *= 2
        if self._stride > 1:
            self._thin()

    def _thin(self) -> None:
        mean, _, truth, seen = self._points.transpose(1, 0, 2)
        is_known = ~np.isnan(truth).all()
        errors = np.abs(wrapped(mean - (truth if is_known else seen), self._drawn))
        sizes = np.nan_to_num(errors / (np.nansum(errors, axis=0) + 1e-300), nan=-1).max(axis=1)
        order = np.lexsort((-sizes, self._indices // self._stride))
        kept = order[np.unique(self._indices[order] // self._stride, return_index=True)[1]]
        self._indices, self._times, self._points = self._indices[kept], self._times[kept], self._points[kept]

    def to_dict(self) -> dict[str, Any]:
        """A trace, as in `plots/trace.js`, with its outages and its sensors."""
        order = np.argsort(self._times, kind="stable")
        states = [
            {"name": state.name, "unit": state.unit, "turn": state.turn}
            | {kind: _rounded(self._points[order, k, index], _KINDS[kind]) for k, kind in enumerate(_KINDS)}
            for index, state in enumerate(self._drawn)
        ]
        sensors = zip(self._model.observations, self._outages, strict=True)
        outages = [(sensor.name, spans) for sensor, outages in sensors if (spans := outages.until(self._end))]
        trace = {"time": self._times[order].tolist(), "states": states, "outages": outages, "stride": self._stride}
        trace["learned"] = self._learned.to_dicts() if self._learned else []
        return trace | {"sensors": [drawn for sensor in self._sensors if (drawn := sensor.to_dict())["readings"]]}


class Sketch:
    """The first `most_tracks` of one log."""

    def __init__(self, model: Model, most_tracks: int) -> None:
        self._model, self._sightings, self._most = model.description, Sightings(model), most_tracks
        self.tracks: dict[str, TrackSketch] = {}

    def add(self, block: Block, names: Sequence[str], estimates: Estimates, weighings: Floats | None) -> None:
        for rows in block.rows_by_track():
            name = names[block.tracks[rows[0]]]
            if name not in self.tracks and len(self.tracks) < self._most:
                self.tracks[name] = TrackSketch(self._model, self._sightings)
            if name in self.tracks:
                covariance, weighed, checks = (
                    None if part is None else part[rows] for part in (estimates.covariance, weighings, estimates.checks)
                )
                self.tracks[name].add(block.take(rows), estimates.mean[rows], covariance, weighed, checks)


def _rounded(values: Floats, digits: int) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if abs(value) < np.inf else None for value in values.tolist()]
