"""One tracked thing, stepped a reading at a time."""

import math
from typing import TYPE_CHECKING

from kalmanrt import saved_track
from kalmanrt.errors import ReadingError
from kalmanrt.estimate import Estimate
from kalmanrt.readings import NOT_FINITE, Values, number, time_backwards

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
        model = self.model
        row = model.build_row(values)
        dt = model.dt
        if time is not None:
            if type(time) is not float or not math.isfinite(time):
                time = number("time", time)
            if math.isnan(time):
                time = None
            elif self.time is not None:
                dt = time - self.time
                if dt < 0:
                    raise ReadingError("time_backwards", time_backwards(time, self.time))
        row.append(dt)
        result = model.engine.step(row, self._state) if dt <= model.largest else None
        if result is None:
            raise ReadingError("result_not_finite", NOT_FINITE)
        raw, self._state = result
        self.time = time
        return Estimate(model, raw, time)

    def save(self) -> bytes:
        """All that the track remembers, for `Model.track(resume=...)` on the same model."""
        return saved_track.pack(self.model, self._state, self.time)
