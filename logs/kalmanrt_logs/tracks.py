"""The tracks of a log, which take many rows at a time."""

from typing import Any

import numpy as np

from kalmanrt.engines.engine import blank_outputs
from kalmanrt.errors import LogError
from kalmanrt.fleet import Estimates, Fleet, reading_tensor
from kalmanrt.model import Model
from kalmanrt.space import Space
from kalmanrt_logs.block import Block, time_steps
from kalmanrt_logs.forecasts import Forecaster, step_watched

Results = tuple[Any, ...]  # the arrays of `Outputs`, which rows restarted their tracks, the forecasts, the weighings


class Tracks:
    """`source` names the log in messages."""

    def __init__(self, model: Model, source: str, with_forecasts: bool, with_weighings: bool) -> None:
        self._model, self._source = model, source
        self._forecaster = Forecaster(model) if with_forecasts else None
        self._weigher = Forecaster.that_weighs(model) if with_weighings else None
        self._fleet = Fleet(model, np.zeros((0, model.description.state_layout.size), model.dtype))
        self.count = 0

    def grow(self, count: int) -> None:
        self.count, fleet = count, self._fleet
        if count > len(fleet.times):
            more = 2 * count - len(fleet.times)
            fleet.states = np.pad(fleet.states, ((0, more), (0, 0)))
            fleet.times = np.pad(fleet.times, (0, more), constant_values=np.nan)

    def blank_results(self, rows: int) -> Results:
        forecasts = np.full((rows, self._forecaster.width), np.nan) if self._forecaster else None
        description = self._model.description
        weighings = np.full((rows, 2, len(Space(description.observations).errors)), np.nan) if self._weigher else None
        return *blank_outputs(description, rows, self._model.dtype), np.zeros(rows, np.bool_), forecasts, weighings

    def step(self, rows: Block) -> Results:
        """Each track's rows come in the order of their times."""
        model, fleet = self._model, self._fleet
        involved, tracks = np.unique(rows.tracks, return_inverse=True)
        states, latest = fleet.states[involved], fleet.times[involved]
        steps = time_steps(tracks, rows.times, latest)
        if (steps < 0).any():
            raise LogError(
                f"{self._source}, line {rows.lines[(steps < 0).argmax()]}: time goes backwards, and the row is too far "
                "from its place to be sorted as the log streams by. Sort the log by its times."
            )
        readings = reading_tensor(model, rows.values, steps)
        passage = step_watched(model, readings, tracks, states) if self._forecaster or self._weigher else None
        outputs = passage.outputs if passage else model.engine.step_log(readings, tracks, states)
        results = Estimates.of(model.description, outputs)

        order, before = np.argsort(tracks, kind="stable"), np.empty_like(outputs.mean)
        firsts = np.flatnonzero(np.diff(tracks[order], prepend=-1))
        before[order] = np.roll(outputs.mean[order], 1, axis=0)
        before[order[firsts]] = fleet.states[involved, : len(model.states)]
        is_alone = np.isin(involved, [*rows.tracks[fleet.doubtful(before, steps, outputs)], *fleet.refusals])
        fleet.states[involved[~is_alone]], fleet.times[involved[~is_alone]] = states[~is_alone], latest[~is_alone]
        ends = np.append(firsts[1:], len(order))
        for place in np.flatnonzero(is_alone):
            own = order[firsts[place] : ends[place]]
            befores = fleet.step_alone(int(involved[place]), own.tolist(), rows.values, rows.times, results)
            if passage:
                passage.before[own] = [np.frombuffer(state, model.dtype) for state, _ in befores]
                passage.after[own] = [*passage.before[own[1:]], fleet.states[involved[place]]]
                readings[own] = reading_tensor(model, rows.values[own], np.array([step for _, step in befores]))
        forecasts = self._forecaster.of_states(readings, passage.before) if self._forecaster and passage else None
        weighings = self._weigher.weighings(readings, passage.after) if self._weigher and passage else None
        for found in (forecasts, weighings):
            if found is not None:
                found[np.isnan(results.mean[:, 0])] = np.nan
        return *outputs, results.restarted, forecasts, weighings
