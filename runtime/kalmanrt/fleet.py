"""The states of many tracks in one array, and stepping them a table of readings at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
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
    covariance: Floats | None  # rows × errors × errors
    refused: NDArray[np.bool_]  # rows; the reading was wild or its result not finite, and the track is as it was
    restarted: NDArray[np.bool_] | Any = None  # rows; the track started afresh
    outputs: dict[str, Floats] = field(default_factory=dict)  # the system file's `[outputs]`
    healthy: NDArray[np.bool_] | Any = None  # rows; see `Estimate.healthy`
    checks: Floats | None = None  # rows × …: see `kalmanrt.checks`
    diagnostics: Floats | None = None  # rows × …: see `kalmanrt_logs.running.diagnostics`

    @classmethod
    def of(cls, model: Description, found: Outputs, restarted: NDArray[np.bool_] | None = None) -> "Estimates":
        """It shares the arrays of `found`."""
        outputs = {} if found.outputs is None else dict(zip(model.output_names, found.outputs.T, strict=True))
        restarted = np.zeros_like(found.refused) if restarted is None else restarted
        healthy = np.ones_like(found.refused)
        if model.checks and found.checks is not None:
            healthy = model.checks.are_healthy(found.checks)
        return cls(
            model.state_names, found.mean, found.covariance, found.refused, restarted, outputs, healthy, found.checks
        )

    def put(self, row: int, estimate: Estimate | None, track: Track | None = None) -> None:
        """None stands for a refusal. `track` is as that row has left it."""
        self.healthy[row] = track is None or track.healthy
        if self.checks is not None and track and (checks := track.model.description.checks):
            self.checks[row] = np.frombuffer(track.state, track.model.dtype)[checks.span]
        self.mean[row], self.refused[row] = estimate.mean if estimate else np.nan, estimate is None
        self.restarted[row] = bool(estimate and estimate.restarted)
        if self.covariance is not None:
            self.covariance[row] = estimate.covariance if estimate else np.nan
        for name, column in self.outputs.items():
            column[row] = estimate.outputs[name] if estimate else np.nan

    def __getitem__(self, name: str) -> Floats:
        """A state or an output."""
        index = state_index(name, (*self.names, *self.outputs))
        return self.mean[:, index] if index < len(self.names) else self.outputs[name]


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

    def unusual(self, before: Floats, steps: Floats | float, outputs: Outputs) -> NDArray[np.bool_]:
        """The rows that need a closer look. `before` has the mean before each."""
        watch, recovery = self.model.steps, self.model.recovery
        is_odd = outputs.refused | (steps > watch.longest) | (steps < watch.shortest)
        if (checks := self.model.description.checks) and outputs.checks is not None:
            is_odd |= checks.are_lost(outputs.checks)
        return is_odd | ~recovery.are_calm(before, outputs.mean, outputs.covariance)

    def are_lost(self, states: Floats) -> NDArray[np.bool_]:
        """These need a closer look too, to tell when they restart."""
        checks = self.model.description.checks
        return checks.are_lost(states[:, checks.span]) if checks else np.zeros(len(states), np.bool_)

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
                raw = track.take(values[row].tolist(), time if time == time else None)
                results.put(row, Estimate(self.model, raw, None, track.restarts > restarts), track)
            except ReadingError:
                results.put(row, None, track)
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
