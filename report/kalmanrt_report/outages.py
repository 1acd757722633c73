"""Finding the stretches of a track in which a sensor is silent for much longer than it usually is."""

import numpy as np

from kalmanrt_logs.block import Seconds

_USUAL_INTERVALS = 5  # a silence must be longer than this many
_LONGEST = 200  # silences that are kept
_SAMPLE = 10_000  # intervals, for the usual one


class Outages:
    """Of one sensor on one track."""

    def __init__(self, start: float) -> None:
        self._last = start
        self._silences, self._intervals = np.empty((0, 2)), np.empty(0)

    def add(self, times: Seconds) -> None:
        """The times of its next readings."""
        edges = np.maximum.accumulate(np.append(self._last, times))
        silences, self._last = np.column_stack([edges[:-1], edges[1:]]), edges[-1]
        lengths = np.diff(edges)
        self._intervals = np.append(self._intervals, lengths[lengths > 0])[:_SAMPLE]
        self._silences = np.vstack([self._silences, silences])
        self._silences = self._silences[np.argsort(np.diff(self._silences)[:, 0])[-_LONGEST:]]

    def until(self, end: float) -> list[tuple[float, float]]:
        """(the reading before, the reading after), with the track's ends in place of those that there are not."""
        if not len(self._intervals):
            return []
        least = _USUAL_INTERVALS * np.median(self._intervals) * (1 + 1e-6)
        return sorted((a, b) for a, b in [*self._silences.tolist(), (float(self._last), end)] if b - a > least)
