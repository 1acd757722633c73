"""The states of many tracks in one array, and stepping them a table of readings at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats, Outputs
from kalmanrt.errors import ReadingError, state_index
from kalmanrt.estimate import Estimate
from kalmanrt.recovery import Refusals
from kalmanrt.stepper import Stepper
from kalmanrt.track import Track


@dataclass(frozen=True)
class Estimates:
    """A row for each reading. A row holds NaN if its track has not started, or if it was refused."""

    names: tuple[str, ...]
    mean: Floats  # rows × m
    covariance: Floats | None  # rows × m × m
    refused: NDArray[np.bool_]  # rows; the reading was wild or its result not finite, and the track is as it was
    restarted: NDArray[np.bool_] | Any = None  # rows; the track started afresh

    def __getitem__(self, name: str) -> Floats:
        return self.mean[:, state_index(name, self.names)]


class Fleet:
    """The engine steps all rows at once. A track to which anything unusual happens is stepped again as a `Track`."""

    def __init__(self, model: Stepper, states: Floats) -> None:
        self.model, self.states = model, states
        self.times = np.full(len(states), np.nan)
        self.refusals: dict[int, Refusals] = {}

    def track(self, index: int) -> Track:
        """A copy of one track, to step alone or to save."""
        index, time = range(len(self.states))[index], float(self.times[index])
        return Track(
            self.model, self.states[index].tobytes(), time if time == time else None, None, self.refusals.get(index)
        )

    def doubtful(self, before: Floats, steps: Floats | float, outputs: Outputs) -> NDArray[np.bool_]:
        """The rows that need a closer look. `before` has the mean before each."""
        recovery = self.model.recovery
        is_odd = outputs.refused | (steps > recovery.long_step) | (steps < 0)
        return is_odd | ~recovery.are_calm(before, outputs.mean, outputs.covariance)

    def step_alone(
        self, index: int, rows: list[int], values: Floats, times: Floats, results: Estimates
    ) -> list[tuple[bytes, float]]:
        """Take these `rows` of `values` and `times` on one track, and put right the same rows of `results`.

        Gives the state before each, and the step that it was given.
        """
        track, befores = self.track(index), []
        for row in rows:
            restarts, time = track.restarts, float(times[row])
            befores.append((track.state, np.nan if track.time is None else time - track.time))
            try:
                estimate = Estimate(self.model, track.take(values[row].tolist(), time if time == time else None), None)
            except ReadingError:
                estimate = None
            results.mean[row] = estimate.mean if estimate else np.nan
            if results.covariance is not None:
                results.covariance[row] = estimate.covariance if estimate else np.nan
            results.refused[row], results.restarted[row] = estimate is None, track.restarts > restarts
        self.states[index] = np.frombuffer(track.state, self.model.dtype)
        self.times[index] = np.nan if track.time is None else track.time
        self.refusals.pop(index, None)
        if track.refusals:
            self.refusals[index] = track.refusals
        return befores


def reading_tensor(model: Stepper, values: Floats, steps: Floats | float) -> Floats:
    """Rows of the `reading` tensor, from checked values and the seconds before each (NaN: the usual)."""
    readings = np.empty((len(values), values.shape[1] + 1), model.dtype)
    readings[:, :-1] = values
    readings[:, -1] = steps if isinstance(steps, float) else np.where(np.abs(steps) > model.largest, np.inf, steps)
    return readings
