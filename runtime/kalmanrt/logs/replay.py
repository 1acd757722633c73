"""Running a model over a log."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from kalmanrt.batch import Estimates, reading_tensor
from kalmanrt.engines.engine import Outputs, blank_outputs
from kalmanrt.errors import LogError, ReadingError
from kalmanrt.logs.reader import Block, Log
from kalmanrt.model import Model
from kalmanrt.readings import NOT_FINITE
from kalmanrt.track import Track

_MOST_WARNINGS = 5


def replay(model: Model, log: Log, warn: Callable[[str], None]) -> Iterator[tuple[Block, Estimates]]:
    """Each block of `log` with its estimates. A refused reading has none, and is passed to `warn`."""
    tracks = _Tracks(model)
    refusals = Refusals(log, warn)
    started = False
    for block in log:
        if (too_large := np.abs(block.values) > model.largest).any():
            row, column = np.argwhere(too_large)[0]
            raise LogError(
                f"{log.path}, line {block.lines[row]}, column {model.inputs[column]}: "
                f"{block.values[row, column]:g} is too large for this model's precision."
            )
        tracks.grow(len(log.track_names))
        outputs = blank_outputs(model.description, len(block.lines), model.dtype)
        tracks.step(block, slice(0, len(block.lines)), outputs)
        for line in block.lines[outputs.refused]:
            refusals.add(line)
        started = started or not np.isnan(outputs.mean[:, 0]).all()
        yield block, Estimates(model.states, *outputs)
    refusals.finish()
    if not started and not refusals.count:
        warn(f"{log.path} gives no estimate: no row has the observations that the system's `start` needs.")


def follow(model: Model, log: Log, warn: Callable[[str], None]) -> Iterator[tuple[Block, Estimates]]:
    """As `replay`, but a row at a time, as each arrives. A bad row has no estimate, and does not end the run."""
    tracks: defaultdict[int, Track] = defaultdict(model.track)
    for row, fault in log.one_by_one():
        outputs = blank_outputs(model.description, 1, model.dtype)
        try:
            if fault:
                raise fault
            estimate = tracks[row.tracks.item()].step(row.values[0], row.times.item())
            outputs.mean[0] = estimate.mean
            if outputs.covariance is not None:
                outputs.covariance[0] = estimate.covariance
        except (LogError, ReadingError) as error:
            warn(str(fault or f"{log.path}, line {row.lines[0]}: {error}"))
            outputs.refused[0] = True
        yield row, Estimates(model.states, *outputs)


class Refusals:
    """Warns of a log's first refused readings, and counts the rest."""

    def __init__(self, log: Log, warn: Callable[[str], None]) -> None:
        self._log, self._warn = log, warn
        self.count = 0

    def add(self, line: int) -> None:
        self.count += 1
        if self.count <= _MOST_WARNINGS:
            self._warn(f"{self._log.path}, line {line}: {NOT_FINITE}")

    def finish(self) -> None:
        if self.count > _MOST_WARNINGS:
            self._warn(f"{self._log.path}: {self.count} readings were refused in all.")


class _Tracks:
    """The state and the latest time of each track of a log."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._states = np.zeros((0, model.description.state_layout.size), model.dtype)
        self._times = np.zeros(0)

    def grow(self, count: int) -> None:
        if count > len(self._times):
            more = 2 * count - len(self._times)
            self._states = np.pad(self._states, ((0, more), (0, 0)))
            self._times = np.pad(self._times, (0, more), constant_values=np.nan)

    def step(self, block: Block, rows: slice, outputs: Outputs) -> None:
        involved, tracks = np.unique(block.tracks[rows], return_inverse=True)
        states, latest = self._states[involved], self._times[involved]
        steps = time_steps(tracks, block.times[rows], latest)
        result = self._model.engine.step_log(reading_tensor(self._model, block.values[rows], steps), tracks, states)
        if not result.refused.any():
            self._states[involved], self._times[involved] = states, latest
        elif len(tracks) > 1:
            # A refused reading lengthens the next one's step, so halve the rows until it stands alone.
            middle = (rows.start + rows.stop) // 2
            self.step(block, slice(rows.start, middle), outputs)
            self.step(block, slice(middle, rows.stop), outputs)
            return
        for whole, part in zip(outputs, result, strict=True):
            if whole is not None:
                whole[rows] = part


def time_steps(
    tracks: NDArray[np.intp], times: NDArray[np.float64], latest: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The seconds since each row's track had its last row, NaN if either has no time. Updates `latest`."""
    order = np.argsort(tracks, kind="stable")
    tracks, times = tracks[order], times[order]
    first = np.diff(tracks, prepend=-1) != 0
    steps = np.empty(len(times))
    steps[order] = times - np.where(first, latest[tracks], np.roll(times, 1))
    last = np.roll(first, -1)
    latest[tracks[last]] = times[last]
    return steps
