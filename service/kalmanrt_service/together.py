"""One step of the engine for many different tracks of one model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.errors import ReadingError
from kalmanrt.estimate import as_lists
from kalmanrt.track import Track


class Results(NamedTuple):
    """Plain lists, with an entry for each reading."""

    means: list[Any]
    covariances: list[Any]
    outputs: list[Any]
    refusals: dict[int, ReadingError]  # by place; the lists mean nothing there


def step_together(tracks: Sequence[Track], rows: Sequence[list[float]], times: Sequence[float | None]) -> Results:
    """Each has a checked row and a checked time. A refusal affects no other track."""
    model = tracks[0].model
    results, alone = _step_batch(tracks, rows, times)
    for index in alone:
        try:
            raw = tracks[index].take(rows[index], times[index])
            results.means[index], results.covariances[index], results.outputs[index] = as_lists(model, raw)
        except ReadingError as error:
            results.refusals[index] = error
    return results


def _step_batch(
    tracks: Sequence[Track], rows: Sequence[list[float]], times: Sequence[float | None]
) -> tuple[Results, list[int]]:
    """Also gives the places of the readings that it has left, as something about them is unusual."""
    model, usual = tracks[0].model, tracks[0].model.dt
    values: list[float] = []
    for track, row, time in zip(tracks, rows, times, strict=True):
        values += row
        values.append(-1 if track.refusals else usual if time is None or track.time is None else time - track.time)
    readings = np.array(values).reshape(len(tracks), -1)
    is_left = (readings[:, -1] < model.steps.shortest) | (readings[:, -1] > model.steps.longest)
    readings[is_left, -1] = 0
    joined = bytearray().join([track.state for track in tracks])
    states = np.frombuffer(joined, model.dtype).reshape(len(tracks), -1)
    before = states[:, : len(model.states)].copy()
    outputs = model.engine.step_batch(readings.astype(model.dtype), states)
    is_left |= outputs.refused | ~model.recovery.are_calm(before, outputs.mean, outputs.covariance)
    next_states = states.view(f"V{states[0].nbytes}")[:, 0].tolist()  # as bytes
    for track, row, time, state, left in zip(tracks, rows, times, next_states, is_left.tolist(), strict=True):
        if not left:
            track.move_to(state, row, time)
    covariances = [None] * len(tracks) if outputs.covariance is None else outputs.covariance.tolist()
    extra = [None] * len(tracks) if outputs.outputs is None else outputs.outputs.tolist()
    return Results(outputs.mean.tolist(), covariances, extra, {}), np.flatnonzero(is_left).tolist()
