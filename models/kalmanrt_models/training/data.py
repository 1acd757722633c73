"""Training logs in memory, and the share of them that is held out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from kalmanrt.errors import LogError
from kalmanrt.logs.reader import Log
from kalmanrt.logs.replay import time_steps
from kalmanrt_models.systems.system import Reading, System

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

_HELD_OUT = 0.15
_ENOUGH_TRACKS = 10  # with fewer, whole tracks are too precious to hold out


class Spans(NamedTuple):
    """Runs of consecutive rows, each within one track."""

    starts: Indices
    stops: Indices

    @property
    def lengths(self) -> Indices:
        return self.stops - self.starts

    def take(self, which: Indices | NDArray[np.bool_] | slice) -> "Spans":
        return Spans(self.starts[which], self.stops[which])

    def joined(self, other: "Spans") -> "Spans":
        return Spans(np.append(self.starts, other.starts), np.append(self.stops, other.stops))

    def rows(self) -> Indices:
        return np.concatenate([np.arange(start, stop) for start, stop in zip(*self, strict=True)])

    def grid(self) -> tuple[Indices, NDArray[np.bool_]]:
        """steps × spans: the rows, with a short span repeating its last, and which of them are real."""
        rows = self.starts + np.arange(self.lengths.max())[:, None]
        return np.minimum(rows, self.stops - 1), rows < self.stops

    def cut(self, longest: int) -> "Spans":
        """The same rows, in pieces of about equal length."""
        edges = [
            np.linspace(start, stop, -((start - stop) // longest) + 1).astype(np.intp)
            for start, stop in zip(*self, strict=True)
        ]
        return Spans(np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges]))


@dataclass(frozen=True)
class Rows:
    """The rows of many tracks, one track after another, each from the row at which it starts."""

    observations: Array  # NaN is absent
    controls: Array  # absent ones hold their last value
    dt: Array
    truth: Array  # NaN is unknown
    is_first: NDArray[np.bool_]
    is_validation: NDArray[np.bool_]  # from a log that was given for validation

    def tracks(self) -> Spans:
        starts = np.flatnonzero(self.is_first)
        return Spans(starts, np.append(starts[1:], len(self.dt)))

    def reading(self, rows: Indices, observations: Array | None = None) -> Reading:
        """The readings at `rows`, of any shape, perhaps with other observations."""
        values = self.observations[rows] if observations is None else observations
        present = ~np.isnan(values)
        parts = (np.where(present, values, 0), present, self.controls[rows], self.dt[rows][..., None])
        return Reading(*(tensor(part) for part in parts))


def tensor(array: NDArray[np.generic]) -> torch.Tensor:
    return torch.from_numpy(array).to(torch.get_default_dtype())


def read_rows(system: System, training: Sequence[Log], validation: Sequence[Log] = ()) -> Rows:
    tracks = []
    for log in (*training, *validation):
        found = _read_tracks(system, log)
        if not found:
            raise LogError(f"{log.path} has no row with the observations that the system's `start` needs.")
        if all(np.isnan(truth).all() for *_, truth in found):
            raise LogError(
                f"{log.path} has no ground truth to train on. It needs a column for at least one of the "
                f"states {', '.join(system.state_names)}."
            )
        for track in found:
            is_first = np.arange(len(track[0])) == 0
            tracks.append((*track, is_first, np.full_like(is_first, log in validation)))
    return Rows(*(np.concatenate(column) for column in zip(*tracks, strict=True)))


def _read_tracks(system: System, log: Log) -> list[tuple[Array, Array, Array, Array]]:
    block = log.whole()
    values, truth = block.values, block.truth
    dt = np.nan_to_num(time_steps(block.tracks, block.times, np.full(len(log.track_names), np.nan)), nan=system.dt)
    needed = system.start_needs.any(1).numpy()
    found = []
    for rows in block.rows_by_track():
        observations, controls = values[rows, : system.n], np.nan_to_num(held(values[rows, system.n :]))
        can_start = ~np.isnan(observations[:, needed]).any(axis=1)
        if can_start.any():
            first = can_start.argmax()
            found.append((observations[first:], controls[first:], dt[rows[first:]], truth[rows[first:]]))
    return found


def held(values: Array) -> Array:
    """Each NaN replaced by the last number above it, if there is one."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, latest, axis=0)


def split(rows: Rows, random: np.random.Generator) -> tuple[Spans, Spans]:
    """(for fitting, held out): the validation logs, else some whole tracks, else the end of each track."""
    tracks = rows.tracks()
    counts = np.append(0, np.cumsum(~np.isnan(rows.truth).all(axis=1)))  # of rows with truth, before each row
    tracks = tracks.take(counts[tracks.stops] > counts[tracks.starts])
    chosen = rows.is_validation[tracks.starts]
    if not chosen.any() and len(chosen) >= _ENOUGH_TRACKS:
        chosen[random.permutation(len(chosen))[: round(_HELD_OUT * len(chosen))]] = True
        if tracks.take(chosen).lengths.sum() > 2 * _HELD_OUT * tracks.lengths.sum():
            chosen[:] = False  # the tracks are so uneven that these would take too much
    if chosen.any():
        return tracks.take(~chosen), tracks.take(chosen)
    totals = counts[tracks.stops] - counts[tracks.starts]
    if totals.max() < 2:
        raise LogError("The logs are too short to train on: a track needs two rows with ground truth or more.")
    fitted = np.maximum(np.floor((1 - _HELD_OUT) * totals), 1)
    cuts = np.searchsorted(counts, counts[tracks.starts] + fitted)
    return Spans(tracks.starts, cuts), Spans(cuts, tracks.stops).take(totals >= 2)
