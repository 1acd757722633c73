"""`evaluate --outage`: cutting gaps into a log's observations, and scoring how far a model drifts through them."""

import math
import tomllib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError, LogError, quoted, suggestion
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_report.scoring.scores import Scorer

_ALIGNING = 0.25  # of a track: a filter that has not yet aligned says little of what an outage costs


class Drift(NamedTuple):
    outages: int
    final_rmse: dict[str, float]  # at the last row with truth of each outage


class CutOutages:
    """After a quarter of each track, a sensor is out for its seconds and back for as long, in turns."""

    def __init__(self, log: Log, model: Description, outages: Mapping[str, float]) -> None:
        self._seconds = _seconds_by_input(model, outages)
        block, longest = log.whole(), self._seconds.max()
        steps, clock = np.nan_to_num(block.steps(), nan=model.dt), np.empty(len(block.lines))
        for rows in block.rows_by_track():
            elapsed = steps[rows].cumsum() - steps[rows[0]]
            clock[rows] = elapsed - max(longest, _ALIGNING * elapsed[-1])
        if clock.max() <= 0:
            raise LogError(f"{log.path} has no track that is long enough for an outage of {longest:g} s.")
        order = np.argsort(block.lines)
        self._lines, self._clock = block.lines[order], clock[order]  # which counts from a track's first outage
        self._finals: dict[tuple[int, int], tuple[float, Floats, Floats]] = {}

    def cut(self, rows: Block) -> Block:
        return rows._replace(values=np.where(self.are_out(rows), np.nan, rows.values))

    def are_out(self, rows: Block) -> NDArray[np.bool_]:
        """rows × inputs"""
        turns = self._clock_of(rows)[:, None] / np.where(self._seconds > 0, self._seconds, np.inf)
        return np.asarray((turns > 0) & (np.ceil(turns) % 2 == 1))

    def add(self, rows: Block, means: Floats) -> None:
        """Keep the last row with truth of each of the longest outages."""
        clock = self._clock_of(rows)
        turns = np.ceil(clock / self._seconds.max())
        for row in np.flatnonzero((turns > 0) & (turns % 2 == 1) & ~np.isnan(means[:, 0])):
            key, rank = (int(rows.tracks[row]), int(turns[row])), clock[row] * (~np.isnan(rows.truth[row])).any()
            if rank >= self._finals.get(key, (0,))[0]:
                self._finals[key] = rank, rows.truth[row].copy(), means[row].copy()

    def finals(self) -> list[tuple[Floats, Floats]]:
        """(the truth, the estimate) at the end of each outage."""
        return [(truth, mean) for _, truth, mean in self._finals.values()]

    def _clock_of(self, rows: Block) -> Floats:
        return self._clock[np.searchsorted(self._lines, rows.lines)]


def drift_of(model: Description, finals: list[tuple[Floats, Floats]]) -> Drift:
    scorer = Scorer(model.states)
    if finals:
        truth, means = map(np.array, zip(*finals, strict=True))
        scorer.add(truth, means, None)
    return Drift(len(finals), scorer.scores().rmse if scorer.rows else {})


def _seconds_by_input(model: Description, outages: Mapping[str, float]) -> Floats:
    """A name is that of an observation, or of one of its parts."""
    names = [observation.name for observation in model.observations]
    parts, seconds = {name: [name] for name in names}, np.zeros(len(model.input_names))
    for name, entry in tomllib.loads(model.system).get("observations", {}).items():
        usual = [f"{name}_{axis}" for axis in ("wxyz" if entry.get("rotation") else "xyz"[: entry.get("size", 0)])]
        if found := [part for part in entry.get("parts", usual) if part in names]:
            parts[name] = found
    for name, length in outages.items():
        if name not in parts:
            raise KalmanrtError(f"There is no observation {quoted(name)} to have outages. {suggestion(name, parts)}")
        if not 0 < length < math.inf:
            raise KalmanrtError(f"The outages of {name} last some seconds, above 0; got {length}.")
        seconds[[names.index(part) for part in parts[name]]] = length
    return seconds
