"""Whole logs in memory, track by track, for the filters in torch."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from kalmanrt.errors import LogError
from kalmanrt.space import Space as Layout
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.loops import Loop, Tensors, engine_named
from kalmanrt_models.systems.system import Reading, System

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
_FEW = 20  # rows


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
    derived: Array  # see `Reading`
    truth: Array  # NaN is unknown
    is_first: NDArray[np.bool_]
    is_validation: NDArray[np.bool_]  # from a log that was given for validation
    lacks_truth: NDArray[np.bool_]  # no truth is near, so training goes by the observations' likelihood
    system: System

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        return replace(parts[0], **arrays)

    def only(self, spans: Spans) -> "Rows":
        """`spans` must each begin a track."""
        arrays: dict[str, Any] = {name: getattr(self, name)[spans.rows()] for name in _ARRAYS}
        return replace(self, **arrays)

    @property
    def has_truth(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.truth).all(axis=1))

    @property
    def has_whole_truth(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self.truth).any(axis=1))

    @property
    def has_true_step(self) -> NDArray[np.bool_]:
        """Every state is known at the row, and at the one before it."""
        return np.asarray(self.has_whole_truth & np.roll(self.has_whole_truth, 1) & ~self.is_first & (self.dt > 0))

    @property
    def is_scored(self) -> NDArray[np.bool_]:
        return np.asarray(self.has_truth | (self.lacks_truth & ~np.isnan(self.observations).all(axis=1)))

    @cached_property
    def sensor_intervals(self) -> Array:
        """The median seconds between each sensor's readings; NaN for one that is never read twice."""
        clock, owners, intervals = np.cumsum(self.dt), np.cumsum(self.is_first), []
        for is_present in self.reading(np.arange(len(self.dt))).present.numpy().T > 0:
            steps = np.diff(clock[is_present])[np.diff(owners[is_present]) == 0]
            intervals.append(np.median(steps[steps > 0]) if steps.any() else np.nan)
        return np.array(intervals)

    @cached_property
    def copies(self) -> list[tuple[int, int]]:
        """(a value of the state, an observation) wherever the truth is that sensor's own reading, as RTK often is."""
        found = []
        for index, truth in enumerate(self.truth.T):
            for sensor, read in enumerate(self.observations.T):
                both = ~np.isnan(truth + read)
                if both.sum() > _FEW and np.ptp(truth[both]) and np.mean(truth[both] == read[both]) > 0.9:
                    found.append((index, sensor))
        return found

    def tracks(self) -> Spans:
        starts = np.flatnonzero(self.is_first)
        return Spans(starts, np.append(starts[1:], len(self.dt)))

    def from_track_starts(self, spans: Spans) -> Spans:
        """`spans`, each reaching back to the start of its track."""
        starts = self.tracks().starts
        return Spans(starts[np.searchsorted(starts, spans.starts, "right") - 1], spans.stops)

    def reading(self, rows: Indices, observations: Array | None = None) -> Reading:
        """The readings at `rows`, of any shape, perhaps with other observations."""
        values = self.observations[rows] if observations is None else observations
        return self.system.reading(
            *map(self.system.tensor, (values, self.controls[rows], self.dt[rows][..., None], self.derived[rows]))
        )


_ARRAYS = [field.name for field in fields(Rows) if field.name != "system"]


@torch.no_grad()
def started_tracks(system: System, log: Log, block: Block) -> tuple[Rows, Indices]:
    """The rows of `block` at which a track has started, and the place of each in `block`."""
    dt = np.nan_to_num(block.steps(), nan=system.dt)
    values, derived = (
        _screened(system, block, dt) if system.screening.is_used else (block.values.copy(), block.values[:, :0])
    )
    observations, controls = np.split(values, [count := len(system.observations)], axis=1)
    observations, truth = Layout(system.observations).whole(observations), Layout(system.states).whole(block.truth)
    for rows in block.rows_by_track():
        controls[rows] = np.nan_to_num(held(controls[rows]))
    reading = system.reading(*map(system.tensor, (observations, controls, dt[:, None], derived)))
    observations[system.present_values(reading).numpy()[:, :count] == 0] = np.nan
    if system.conditions:
        reading = system.conditioned(reading, system.space.normalised(system.start(reading)))
    can_start = (1 - system.present_values(reading).numpy()[:, :count]) @ system.start_needs.sum(1).numpy() == 0
    tracks = [rows[can_start[rows].argmax() :] for rows in block.rows_by_track() if can_start[rows].any()]
    if not tracks:
        raise LogError(f"{log.path} has no row with the observations that the system's `start` needs.")
    indices = np.concatenate(tracks)
    is_first = np.isin(indices, [track[0] for track in tracks])
    parts = observations[indices], controls[indices], dt[indices], derived[indices], truth[indices]
    return Rows(*parts, is_first, np.zeros_like(is_first), np.zeros_like(is_first), system), indices


def _screened(system: System, block: Block, dt: Array) -> tuple[Array, Array]:
    """The values that count, and what is derived from them. The filter's step does the same to each row in turn."""
    tracks, screening = block.rows_by_track(), system.screening
    ends = np.cumsum([*map(len, tracks)])
    places, is_real = Spans(np.append(0, ends[:-1]), ends).grid()
    grid, values, derived = (
        np.concatenate(tracks)[places],
        block.values.copy(),
        np.empty((len(dt), len(system.equations.derived))),
    )

    def step(carry: Tensors, row: Tensors) -> Tensors:
        return screening.forward(row[0], row[1], row[2], carry[2])

    first = [
        system.tensor(np.zeros((len(tracks), size))) for size in (values.shape[1], derived.shape[1], screening.size)
    ]
    rows = [system.tensor(part[grid]) for part in (np.nan_to_num(values), ~np.isnan(values), dt[:, None])]
    found = engine_named().run(Loop("screening", screening, step, lambda before, after, row: after[:2]), first, rows)
    counts, derived[grid[is_real]] = (part.numpy()[is_real] for part in found)
    values[grid[is_real]] = np.where(counts > 0, values[grid[is_real]], np.nan)
    return values, derived


def held(values: Array) -> Array:
    """Each NaN replaced by the last number above it, if there is one."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]), axis=0)
    return np.take_along_axis(values, latest, axis=0)
