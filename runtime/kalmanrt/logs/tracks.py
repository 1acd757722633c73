"""The tracks of a log, which take many rows at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.batch import reading_tensor
from kalmanrt.engines.engine import blank_outputs
from kalmanrt.errors import LogError
from kalmanrt.logs.block import Block, time_steps
from kalmanrt.model import Model
from kalmanrt.scoring.forecasts import Forecaster

Results = tuple[Any, ...]  # the arrays of `Outputs`, then the forecasts or None


class Tracks:
    """The state and the latest time of each. `source` names the log in messages."""

    def __init__(self, model: Model, source: str, with_forecasts: bool) -> None:
        self._model, self._source = model, source
        self._forecaster = Forecaster(model) if with_forecasts else None
        self._states = np.zeros((0, model.description.state_layout.size), model.dtype)
        self._times: NDArray[np.float64] = np.zeros(0)
        self.count = 0

    def grow(self, count: int) -> None:
        self.count = count
        if count > len(self._times):
            more = 2 * count - len(self._times)
            self._states = np.pad(self._states, ((0, more), (0, 0)))
            self._times = np.pad(self._times, (0, more), constant_values=np.nan)

    def blank_results(self, rows: int) -> Results:
        forecasts = np.full((rows, self._forecaster.width), np.nan) if self._forecaster else None
        return *blank_outputs(self._model.description, rows, self._model.dtype), forecasts

    def step(self, rows: Block) -> Results:
        """Each track's rows come in the order of their times."""
        involved, tracks = np.unique(rows.tracks, return_inverse=True)
        states, latest = self._states[involved], self._times[involved]
        steps = time_steps(tracks, rows.times, latest)
        if (steps < 0).any():
            raise LogError(
                f"{self._source}, line {rows.lines[(steps < 0).argmax()]}: time goes backwards, and the row is too far "
                "from its place to be sorted as the log streams by. Sort the log by its times."
            )
        readings = reading_tensor(self._model, rows.values, steps)
        forecasts = self._forecaster.of_log(readings, tracks, states.copy()) if self._forecaster else None
        outputs = self._model.engine.step_log(readings, tracks, states)
        if not outputs.refused.any():
            self._states[involved], self._times[involved] = states, latest
        elif len(tracks) > 1:
            # A refused reading lengthens the next one's step, so halve the rows until it stands alone.
            halves = [self.step(rows.take(half)) for half in np.array_split(np.arange(len(tracks)), 2)]
            return tuple(None if a is None else np.concatenate([a, b]) for a, b in zip(*halves, strict=True))
        return *outputs, forecasts
