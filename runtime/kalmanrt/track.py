"""One tracked thing, stepped a reading at a time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanrt import saved_track
from kalmanrt.errors import ReadingError
from kalmanrt.estimate import Estimate
from kalmanrt.readings import NOT_FINITE, Values, checked_time, time_backwards

if TYPE_CHECKING:
    from kalmanrt.model import Model


class Track:
    """Made by `Model.track`. Tracks may run in different threads; one track belongs to one at a time."""

    __slots__ = ("_state", "model", "time")

    def __init__(self, model: "Model", state: bytes, time: float | None) -> None:
        self.model = model
        self.time = time  # of the latest reading, if it had one
        self._state = state

    def step(self, values: Values, time: float | None = None) -> Estimate:
        """Predict up to `time`, then correct with the observations among `values`.

        `values` maps names to numbers, or lists the observations and then the controls. None and NaN
        are absent. Raises `ReadingError`, and then leaves the track as it was.
        """
        row = self.model.build_row(values)
        time = None if time is None else checked_time(time)
        row.append(self._dt(time))
        result = self.model.engine.step(row, self._state)
        if result is None:
            raise ReadingError("result_not_finite", NOT_FINITE)
        raw, self._state = result
        self.time = time
        return Estimate(self.model, raw, time)

    def _dt(self, time: float | None) -> float:
        if time is None or self.time is None:
            return self.model.dt
        dt = time - self.time
        if dt < 0:
            raise ReadingError("time_backwards", time_backwards(time, self.time))
        if dt > self.model.largest:
            raise ReadingError("result_not_finite", NOT_FINITE)
        return dt

    def save(self) -> bytes:
        """All that the track remembers, for `Model.track(resume=...)` on the same model."""
        return saved_track.pack(self.model, self._state, self.time)


def step_together(
    readings: Sequence[tuple[Track, list[float], float | None]],
) -> list[tuple[list[float], Any] | ReadingError]:
    """One step of the engine for different tracks of one model, each with a checked row and a checked time.

    Gives each one's mean and covariance as lists, or why it was refused. A refusal affects no other track.
    """
    model = readings[0][0].model
    usual = model.dt
    results: list[Any] = []
    rows: list[float] = []
    covariances: list[Any]
    for track, row, time in readings:
        try:
            rows += row
            rows.append(usual if time is None else track._dt(time))
            results.append(None)
        except ReadingError as error:
            rows.append(0.0)
            results.append(error)
    size, states = len(model.states), b"".join([track._state for track, _, _ in readings])
    if len(readings) == 1:  # bound buffers beat arrays
        raw, states = model.engine.step(rows, states) or (b"", states)
        values, refused = np.frombuffer(raw, model.dtype).tolist(), [not raw]
        means, covariances = [values[:size]], [[values[k : k + size] for k in range(size, len(values), size)] or None]
    else:
        array = np.frombuffer(states, model.dtype).reshape(len(readings), -1).copy()
        outputs = model.engine.step_batch(np.array(rows, model.dtype).reshape(len(readings), -1), array)
        states, means, refused = array.tobytes(), outputs.mean.tolist(), outputs.refused.tolist()
        covariances = [None] * len(means) if outputs.covariance is None else outputs.covariance.tolist()
    width = len(states) // len(readings)
    for place, (track, _, time) in enumerate(readings):
        if results[place] is None and refused[place]:
            results[place] = ReadingError("result_not_finite", NOT_FINITE)
        elif results[place] is None:
            track._state, track.time = states[place * width : (place + 1) * width], time
            results[place] = means[place], covariances[place]
    return results
