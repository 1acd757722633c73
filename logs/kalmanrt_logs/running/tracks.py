"""The tracks of a log, which take many rows at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats, Outputs, blank_outputs
from kalmanrt.errors import LogError
from kalmanrt.fleet import Estimates, Fleet, reading_tensor
from kalmanrt.model import Model
from kalmanrt.precision import coarse_limits
from kalmanrt.space import Space
from kalmanrt_logs.block import Block, time_steps
from kalmanrt_logs.running.diagnostics import diagnostic_names, diagnostics
from kalmanrt_logs.running.passage import step_watched


class Wanted(NamedTuple):
    """Beyond the estimates. Each takes the state round every row, and so is slower."""

    forecasts: bool = False
    weighings: bool = False
    diagnostics: bool = False


class Results(NamedTuple):
    """Each has a row for each of a block's."""

    mean: Floats  # this and the next four are an `Outputs`
    covariance: Floats | None
    refused: NDArray[np.bool_]
    outputs: Floats | None
    checks: Floats | None
    restarted: NDArray[np.bool_]
    healthy: NDArray[np.bool_]
    forecasts: Floats | None  # see `kalmanrt.forecaster`, as for the next
    weighings: Floats | None
    diagnostics: Floats | None

    def estimates(self, model: Model) -> Estimates:
        found = Estimates.of(model.description, Outputs(*self[:5]), self.restarted)
        return replace(found, healthy=self.healthy, diagnostics=self.diagnostics)


class Tracks:
    """`source` names the log in messages. `cut` takes readings out of the rows before they are stepped."""

    def __init__(self, model: Model, source: str, wanted: Wanted, cut: Callable[[Block], Block] | None = None) -> None:
        self._model, self._source, self._cut = model, source, cut
        weighs = wanted.weighings and bool(model.engine.sensors) and model.forecaster.weighs
        self._wanted = wanted._replace(weighings=weighs)
        self._fleet = Fleet(model, np.zeros((0, model.description.state_layout.size), model.dtype))
        self.count = 0

    def grow(self, count: int) -> None:
        self.count, fleet = count, self._fleet
        if count > len(fleet.times):
            more = 2 * count - len(fleet.times)
            fleet.states = np.pad(fleet.states, ((0, more), (0, 0)))
            fleet.times = np.pad(fleet.times, (0, more), constant_values=np.nan)

    def blank_results(self, rows: int) -> Results:
        model, wanted, axes = self._model, self._wanted, len(Space(self._model.description.observations).errors)
        return Results(
            *blank_outputs(model.description, rows, model.dtype),
            np.zeros(rows, np.bool_),
            np.ones(rows, np.bool_),
            np.full((rows, model.forecaster.width), np.nan) if wanted.forecasts else None,
            np.full((rows, 2, axes), np.nan) if wanted.weighings else None,
            np.full((rows, len(diagnostic_names(model.description))), np.nan, model.dtype)
            if wanted.diagnostics
            else None,
        )

    def step(self, rows: Block) -> Results:
        """Each track's rows come in the order of their times."""
        model, fleet, wanted = self._model, self._fleet, self._wanted
        rows = self._cut(rows) if self._cut else rows
        involved, tracks = np.unique(rows.tracks, return_inverse=True)
        states, latest = fleet.states[involved], fleet.times[involved]
        steps = time_steps(tracks, rows.times, latest)
        if (steps < 0).any():
            raise LogError(
                f"{self._source}, line {rows.lines[(steps < 0).argmax()]}: time goes backwards, and the row is too far "
                "from its place to be sorted as the log streams by. Sort the log by its times."
            )
        readings = reading_tensor(model, rows.values, steps)
        passage = step_watched(model, readings, tracks, states) if any(wanted) else None
        outputs = passage.outputs if passage else model.engine.step_log(readings, tracks, states)
        results = Estimates.of(model.description, outputs)

        order, before = np.argsort(tracks, kind="stable"), np.empty_like(outputs.mean)
        firsts = np.flatnonzero(np.diff(tracks[order], prepend=-1))
        before[order] = np.roll(outputs.mean[order], 1, axis=0)
        before[order[firsts]] = fleet.states[involved, : len(model.states)]
        is_alone = np.isin(involved, [*rows.tracks[fleet.unusual(before, steps, outputs)], *fleet.refusals])
        is_alone |= fleet.are_lost(fleet.states[involved])
        fleet.states[involved[~is_alone]], fleet.times[involved[~is_alone]] = states[~is_alone], latest[~is_alone]
        ends = np.append(firsts[1:], len(order))
        for index in np.flatnonzero(is_alone):
            of_track = order[firsts[index] : ends[index]]
            befores = fleet.step_alone(int(involved[index]), of_track.tolist(), rows.values, rows.times, results)
            if passage:
                passage.before[of_track] = [np.frombuffer(state, model.dtype) for state, _ in befores]
                passage.after[of_track] = [*passage.before[of_track[1:]], fleet.states[involved[index]]]
                readings[of_track] = reading_tensor(
                    model, rows.values[of_track], np.array([step for _, step in befores])
                )
        more: list[Floats | None] = [None] * len(wanted)
        if passage:
            more = [
                model.forecaster.of_states(readings, passage.before) if wanted.forecasts else None,
                model.forecaster.weighings(readings, passage.after) if wanted.weighings else None,
                diagnostics(model, readings, passage.before, passage.after) if wanted.diagnostics else None,
            ]
        for found in more:
            if found is not None:
                found[np.isnan(results.mean[:, 0])] = np.nan
        self._look_at_precision(rows, results)
        return Results(*outputs, results.restarted, results.healthy, *more)

    def _look_at_precision(self, rows: Block, results: Estimates) -> None:
        """Unless the observations themselves are too coarse, which the log's reader tells."""
        limits = coarse_limits(self._model.description)
        if results.healthy[-1] and not (np.abs(rows.values[:, : len(limits)]) > limits).any():
            self._model.coarseness.look_at_estimate(self._fleet.states[rows.tracks[-1]].tobytes())
