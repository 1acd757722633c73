"""One tracked thing, stepped a reading at a time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kalmanrt import saved_track
from kalmanrt.errors import ReadingError
from kalmanrt.estimate import Estimate, as_lists
from kalmanrt.readings import NOT_FINITE, Values, checked_time, time_backwards
from kalmanrt.recent import Recent

if TYPE_CHECKING:
    from kalmanrt.model import Model


class Track:
    """Made by `Model.track`. Tracks may run in different threads; one track belongs to one at a time."""

    __slots__ = ("_recent", "_state", "model", "time")

    def __init__(self, model: "Model", state: bytes, time: float | None, recent: Recent | None = None) -> None:
        self.model = model
        self.time = time  # of the latest reading, if it had one
        self._state = state
        self._recent = recent

    def step(self, values: Values, time: float | None = None) -> Estimate:
        """Predict up to `time`, then correct with the observations among `values`.

        `values` maps names to numbers, or lists the observations and then the controls. None and NaN
        are absent. A reading that is late by no more than the track's `max_delay` is put in its place, and
        the estimate is then that for the latest time. Raises `ReadingError`, and then leaves the track as it was.
        """
        raw = self._take(self.model.build_row(values), None if time is None else checked_time(time))
        return Estimate(self.model, raw, self.time)

    def _take(self, row: list[float], time: float | None) -> bytes:
        model, before = self.model, self.time
        if time is None or before is None:
            dt = model.dt
        elif (dt := time - before) < 0:
            return self._take_late(row, time, before)
        if dt > model.largest or (result := model.engine.step([*row, dt], self._state)) is None:
            raise ReadingError("result_not_finite", NOT_FINITE)
        if self._recent:
            self._recent.add(time, row, before, self._state)
        raw, self._state = result
        self.time = time
        return raw

    def _take_late(self, row: list[float], time: float, latest: float) -> bytes:
        if self._recent is None:
            raise ReadingError("time_backwards", time_backwards(time, latest))
        kept, place = self._recent.kept, self._recent.place_of(time, latest)
        recent = Recent(self._recent.max_delay, kept[:place])
        again = Track(self.model, kept[place].state_before, kept[place].time_before, recent)
        raw = again._take(row, time)
        for later in kept[place:]:
            raw = again._take(later.values, later.time)
        self._state, self._recent = again._state, recent
        return raw

    def save(self) -> bytes:
        """All that the track remembers, for `Model.track(resume=...)` on the same model."""
        return saved_track.pack(self.model, self._state, self.time, self._recent)


class Results(NamedTuple):
    """Plain lists, with an entry for each reading."""

    means: list[Any]
    covariances: list[Any]
    refusals: dict[int, ReadingError]  # by place; the lists mean nothing there


def step_together(tracks: Sequence[Track], rows: Sequence[list[float]], times: Sequence[float | None]) -> Results:
    """One step of the engine for different tracks of one model, each with a checked row and a checked time.

    A refusal affects no other track.
    """
    model = tracks[0].model
    results, alone = (Results([None], [None], {}), [0]) if len(tracks) == 1 else _step_batch(tracks, rows, times)
    for place in alone:
        try:
            raw = tracks[place]._take(rows[place], times[place])
            results.means[place], results.covariances[place] = as_lists(model, raw)
        except ReadingError as error:
            results.refusals[place] = error
    return results


def _step_batch(
    tracks: Sequence[Track], rows: Sequence[list[float]], times: Sequence[float | None]
) -> tuple[Results, list[int]]:
    """Also gives the places of the readings that it has left: the late ones, and those that it would refuse."""
    model, usual = tracks[0].model, tracks[0].model.dt
    values: list[float] = []
    for track, row, time in zip(tracks, rows, times, strict=True):
        values += row
        values.append(usual if time is None or track.time is None else time - track.time)
    readings = np.array(values).reshape(len(tracks), -1)
    is_left = (readings[:, -1] < 0) | (readings[:, -1] > model.largest)
    readings[is_left, -1] = 0
    joined = bytearray().join([track._state for track in tracks])
    states = np.frombuffer(joined, model.dtype).reshape(len(tracks), -1)
    outputs = model.engine.step_batch(readings.astype(model.dtype), states)
    is_left |= outputs.refused
    next_states = states.view(f"V{states[0].nbytes}")[:, 0].tolist()  # as bytes
    for track, row, time, state, left in zip(tracks, rows, times, next_states, is_left.tolist(), strict=True):
        if not left:
            if track._recent:
                track._recent.add(time, row, track.time, track._state)
            track._state, track.time = state, time
    covariances = [None] * len(tracks) if outputs.covariance is None else outputs.covariance.tolist()
    return Results(outputs.mean.tolist(), covariances, {}), np.flatnonzero(is_left).tolist()
