"""Running a model over a log."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats, blank_outputs
from kalmanrt.errors import LogError, ReadingError
from kalmanrt.fleet import Estimates, reading_tensor
from kalmanrt.model import Model
from kalmanrt.track import Track
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.running.diagnostics import diagnostic_names, diagnostics
from kalmanrt_logs.running.summary import Summary
from kalmanrt_logs.running.tracks import Results, Tracks, Wanted

REFUSED = "The reading is wild, or its result is not finite, so it was refused and the track keeps its last state."
RESTARTED = "The track could not go on from its last state, and started afresh."
UNHEALTHY = "The track has become unhealthy: its readings disagree with it."
_MOST_WARNINGS = 5
_PLAIN = Wanted()
_WINDOW = 65_536  # rows: how far up the log a late row can be moved


class Replayed(NamedTuple):
    block: Block
    estimates: Estimates
    forecasts: Floats | None  # rows × …: see `kalmanrt.forecaster`
    weighings: Floats | None = None  # likewise


class _Waiting(NamedTuple):
    """A block whose rows have not all been stepped."""

    block: Block
    results: Results
    is_due: NDArray[np.bool_]


def replay(
    model: Model,
    log: Log,
    max_delay: float | None = None,
    wanted: Wanted = _PLAIN,
    summary: Summary | None = None,
    cut: Callable[[Block], Block] | None = None,
    blocks: Iterable[Block] | None = None,
) -> Iterator[Replayed]:
    """Each block of `log` with its estimates, for which each track takes its rows in the order of their times.

    A refused reading has no estimate, and is warned of. So is one that is later than `max_delay`, and a
    restart, unless a `summary` is to tell of it. The model gets the rows as `cut` leaves them. `blocks` are
    those of a log that has been read already.
    """
    tracks, refusals = Tracks(model, log.path, wanted, cut), Refusals(log)
    window: deque[_Waiting] = deque()
    started = False

    def finished() -> Replayed:
        nonlocal started
        _step_first(window, tracks)
        block, results, _ = window.popleft()
        estimates = results.estimates(model)
        for line in block.lines[estimates.refused]:
            refusals.add(line)
        if summary:
            summary.add(block, estimates)
        for line in () if summary else block.lines[estimates.restarted]:
            refusals.add_restart(line)
        started = started or not np.isnan(estimates.mean[:, 0]).all()
        return Replayed(block, estimates, results.forecasts, results.weighings)

    for block in log if blocks is None else blocks:
        allowed = math.inf if max_delay is None else max_delay + 2 * np.spacing(np.abs(block.times))
        for line in block.lines[is_late := block.delays > allowed]:
            refusals.add(line, f"The reading is later than --max-delay {max_delay:g} allows, so it was refused.")
        tracks.grow(len(log.track_names))
        window.append(_Waiting(block, tracks.blank_results(len(block.lines)), ~is_late))
        if sum(len(waiting.is_due) for waiting in window) - len(window[0].is_due) >= _WINDOW:
            yield finished()
    while window:
        yield finished()
    refusals.finish()
    if not started and not refusals.count:
        log.warn(f"{log.path} gives no estimate: no row has the observations that the system's `start` needs.")


def _step_first(window: deque[_Waiting], tracks: Tracks) -> None:
    """Step the rest of the first block, along with the rows of later ones that belong before those."""
    first = window[0]
    newest = np.full(tracks.count, -np.inf)
    np.maximum.at(newest, first.block.tracks[first.is_due], first.block.sort_times[first.is_due])
    indices = [
        np.flatnonzero(is_due & (block is first.block or block.sort_times < newest[block.tracks]))
        for block, _, is_due in window
    ]
    rows = Block.joined([waiting.block.take(chosen) for waiting, chosen in zip(window, indices, strict=True)])
    if not len(rows.lines):
        return
    # Tracks stay interleaved as they were, unless some row is out of order.
    order = np.argsort(rows.sort_times, kind="stable") if rows.delays.any() else np.arange(len(rows.lines))
    results, back = tracks.step(rows.take(order)), np.argsort(order)
    for waiting, chosen, found in zip(window, indices, np.split(back, np.cumsum([*map(len, indices)])), strict=False):
        waiting.is_due[chosen] = False
        for whole, part in zip(waiting.results, results, strict=True):
            if whole is not None and part is not None:
                whole[chosen] = part[found]


def follow(
    model: Model, log: Log, max_delay: float | None = None, wanted: Wanted = _PLAIN, summary: Summary | None = None
) -> Iterator[Replayed]:
    """As `replay`, but a row at a time, as each arrives. A bad row has no estimate, and does not end the run."""
    tracks: defaultdict[int, Track] = defaultdict(partial(model.track, max_delay=max_delay))
    newest_texts: dict[int, NDArray[np.object_]] = {}
    for row, fault in log.one_by_one():
        results = Estimates.of(model.description, blank_outputs(model.description, 1, model.dtype))
        if wanted.diagnostics:
            results = replace(
                results, diagnostics=np.full((1, len(diagnostic_names(model.description))), np.nan, model.dtype)
            )
        track = None
        try:
            if fault:
                raise fault
            track = tracks[row.tracks.item()]
            before, latest, was_healthy = track.state, track.time, track.healthy
            estimate = track.step(row.values[0], row.times.item())
            results.put(0, estimate, track)
            if estimate.restarted or (was_healthy and not estimate.healthy):
                log.warn(f"{log.path}, line {row.lines[0]}: {RESTARTED if estimate.restarted else UNHEALTHY}")
            if estimate.time is not None and estimate.time > row.times[0]:  # the estimate is for the latest time
                row = row._replace(time_texts=newest_texts[row.tracks.item()])
            elif results.diagnostics is not None:
                reading = reading_tensor(model, row.values, row.times - (np.nan if latest is None else latest))
                states = (np.frombuffer(state, model.dtype)[None] for state in (before, track.state))
                results.diagnostics[:] = diagnostics(model, reading, *states)
            newest_texts[row.tracks.item()] = row.time_texts
        except (LogError, ReadingError) as error:
            log.warn(str(fault or f"{log.path}, line {row.lines[0]}: {error}"))
            results.put(0, None, track)
        if summary and track:
            summary.add(row, results)
        yield Replayed(row, results, None)


class Refusals:
    """Warns of a log's first refused readings and restarts, and counts the rest."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self.count = self._restarts = 0

    def add(self, line: int, cause: str = REFUSED) -> None:
        self.count += 1
        if self.count <= _MOST_WARNINGS:
            self._log.warn(f"{self._log.path}, line {line}: {cause}")

    def add_restart(self, line: int) -> None:
        self._restarts += 1
        if self._restarts <= _MOST_WARNINGS:
            self._log.warn(f"{self._log.path}, line {line}: {RESTARTED}")

    def finish(self) -> None:
        for count, what in ((self.count, "readings were refused"), (self._restarts, "restarts were made")):
            if count > _MOST_WARNINGS:
                self._log.warn(f"{self._log.path}: {count} {what} in all.")
