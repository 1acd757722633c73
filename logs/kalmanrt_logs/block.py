"""Rows of a log, as arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Seconds = NDArray[np.float64]


class Block(NamedTuple):
    """Consecutive rows, in the log's order. NaN is absent."""

    lines: NDArray[np.intp]  # rows; for messages
    tracks: NDArray[np.intp]  # rows; positions in `Log.track_names`
    times: Seconds  # rows
    sort_times: Seconds  # rows; a row with no time has that of its track's row above
    delays: Seconds  # rows; by how much the row is older than an earlier one of its track, or 0
    time_texts: NDArray[np.object_]  # rows; as the log has them
    values: NDArray[np.float64]  # rows × inputs
    truth: NDArray[np.float64]  # rows × states

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    def take(self, rows: NDArray[np.intp] | slice) -> "Block":
        return Block._make(part[rows] for part in self)

    def rows_by_track(self) -> list[NDArray[np.intp]]:
        """Each track's rows in the order of their times."""
        order = np.lexsort((self.sort_times, self.tracks))
        return np.split(order, np.flatnonzero(np.diff(self.tracks[order])) + 1)

    def steps(self) -> Seconds:
        """The seconds before each row in its sorted track, or NaN."""
        order, steps = np.argsort(self.sort_times, kind="stable"), np.empty(len(self.lines))
        steps[order] = time_steps(self.tracks[order], self.times[order], np.full(self.tracks.max() + 1, np.nan))
        return steps


def time_steps(tracks: NDArray[np.intp], times: Seconds, latest: Seconds) -> Seconds:
    """The seconds since each row's track had its last row, NaN if either has no time. Updates `latest`."""
    order = np.argsort(tracks, kind="stable")
    tracks, times = tracks[order], times[order]
    first = np.diff(tracks, prepend=-1) != 0
    steps = np.empty(len(times))
    with np.errstate(over="ignore"):
        steps[order] = times - np.where(first, latest[tracks], np.roll(times, 1))
    last = np.roll(first, -1)
    latest[tracks[last]] = times[last]
    return steps
