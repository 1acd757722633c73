"""Changing the observations of training windows, so that a filter meets more trouble than a few logs hold."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt.space import wrapped
from kalmanrt_models.rows import Array, Indices, Rows, Spans
from kalmanrt_models.systems.system import System
from kalmanrt_models.training.settings import TrainingSettings
from kalmanrt_models.training.statistics import correlation_rows

Mask = NDArray[np.bool_]


class ResidualBootstrap:
    """A window may get h(truth) plus the sensor errors and gaps of another window, turned and rescaled at random.

    A few real drives hold only a few bad stretches. A network would learn those by heart, and then trust its sensors
    too much on a new drive.
    """

    def __init__(self, rows: Rows, fitted: Spans, estimates: Array, settings: TrainingSettings) -> None:
        """`estimates` stand in for the states that have no truth."""
        self._rows, self._settings, self._ideal = rows, settings, _ideal_observations(rows, estimates)
        self._errors: Array = wrapped(rows.observations - self._ideal, rows.system.observations)
        with_truth = fitted.rows()[~rows.lacks_truth[fitted.rows()]]
        columns = [column[~np.isnan(column)] for column in self._errors[with_truth].T]
        self._centres = np.array([np.median(column) if len(column) else 0.0 for column in columns])
        self._sizes = np.array(
            [np.median(np.abs(column - np.median(column))) if len(column) else 0 for column in columns]
        )
        self._sizes[self._sizes == 0] = 1
        # Values of one unit that always come together are turned as a vector. Any other is only flipped.
        groups: dict[object, list[int]] = {}
        for index, quantity in enumerate(rows.system.observations):
            groups.setdefault((quantity.unit or str(index), np.isnan(self._errors[:, index]).tobytes()), []).append(
                index
            )
        self._groups = list(groups.values())
        # A sensor takes part if the truth explains nearly all of its readings.
        readings = (~np.isnan(rows.observations[with_truth])).sum(axis=0)
        self._takes_part = np.array([*map(len, columns)]) >= np.maximum(0.8 * readings, 2)
        counts = [len(column) / correlation_rows(column) for column in columns if len(column) > 1]
        plenty, scarcest = settings.plenty_of_errors, settings.scarcest_errors
        fewest = np.clip(min(counts, default=plenty), scarcest, plenty)
        self.scarcity = float(np.log(plenty / fewest) / np.log(plenty / scarcest)) * self._takes_part.any()

    def observations(self, grid: Indices, donors: Spans, random: np.random.Generator) -> Array:
        """The observations at `grid` (steps × windows), some windows with the errors of their donor."""
        (steps, count), logged, settings = grid.shape, self._rows.observations[grid], self._settings
        # A donor is read to and fro, from its start or from its end, for as long as the window lasts.
        phase = (np.arange(steps)[:, None] + donors.lengths * random.integers(2, size=count)) % (2 * donors.lengths)
        source = donors.starts + np.minimum(phase, 2 * donors.lengths - 1 - phase)
        scale = np.exp(settings.bootstrap_scaling * self.scarcity * random.standard_normal((count, 1)))
        errors = (self._errors[source] - self._centres) / self._sizes
        for group in self._groups:
            turns, triangles = np.linalg.qr(random.standard_normal((count, len(group), len(group))))
            errors[:, :, group] = np.einsum(
                "swi,wij->swj", errors[:, :, group], turns * np.sign(triangles.diagonal(0, 1, 2))[:, None]
            )
        moved = self._ideal[grid] + self._centres + scale * self._sizes * errors
        is_chosen = (random.random((count, 1)) < settings.bootstrap_share * self.scarcity) & self._takes_part
        return np.where(is_chosen & ~np.isnan(self._ideal[grid]), moved, logged)


@torch.no_grad()
def _ideal_observations(rows: Rows, estimates: Array) -> Array:
    """h(truth), and NaN where the truth does not tell it or its error cannot be moved to another row."""
    system, (truth, gaps) = rows.system, _interpolated_truth(rows)
    is_known, count, equations = ~np.isnan(truth), len(system.observations), system.equations
    symbols = [
        (*state.symbols, *state.matrix) if state.is_rotation else (symbol,)
        for state in equations.state_variables
        for symbol in state.symbols
    ]
    reads = np.array([[model.has(*parts) for model in equations.models[:count]] for parts in symbols])
    reads = (reads | ("sensors" in system.corrections)) & np.asarray(is_known.any(axis=0))[:, None]
    context = system.context(rows.reading(np.arange(len(rows.dt))))
    ideal = system.observe(system.tensor(np.where(is_known, truth, estimates)), context)[:, :count].double().numpy()
    # A rotation's error is no sum, and a noise that varies belongs to its own row.
    axes = system.sensor_space.axis_of[:count]
    is_bound = np.array(system.noises.sensor_variation.varies)[axes] | [q.rotation for q in system.observations]
    is_bound |= [model.has(*equations.network_symbols) for model in equations.models[:count]]  # its errors are lessons
    is_far = gaps.max(axis=1, keepdims=True) > 1.5 * np.nan_to_num(rows.sensor_intervals[axes])
    return np.where(~is_known @ reads | ~reads.any(axis=0) | is_far | ~np.isfinite(ideal) | is_bound, np.nan, ideal)


def _interpolated_truth(rows: Rows) -> tuple[Array, Array]:
    """A recording has its truth in rows of its own. This gives it in the others too, and the gap that was bridged."""
    indices, is_known = np.arange(len(rows.dt))[:, None], ~np.isnan(rows.truth)
    before = np.maximum.accumulate(np.where(is_known, indices, 0))
    after = np.minimum.accumulate(np.where(is_known, indices, indices[-1])[::-1])[::-1]
    clock, owners, space = rows.dt.cumsum(), rows.is_first.cumsum(), rows.system.space
    first, last = (torch.from_numpy(np.take_along_axis(rows.truth, side, 0)) for side in (before, after))
    gaps = clock[after] - clock[before]
    shares = torch.from_numpy(((clock[indices] - clock[before]) / np.maximum(gaps, 1e-300))[:, space.index_of])
    between = np.where(owners[before] == owners[after], space.plus(first, shares * space.minus(last, first)), np.nan)
    return np.where(is_known, rows.truth, between), np.where(np.isnan(between), 0, gaps)


def _stretches(steps: int, lengths: Array, random: np.random.Generator) -> Mask:
    """steps × windows: in each window, one stretch of its length."""
    since = np.arange(steps)[:, None] - random.integers(steps, size=len(lengths))
    return np.asarray((since >= 0) & (since < lengths))


def _log_uniform(low: float, high: float, count: int, random: np.random.Generator) -> Array:
    return np.exp(random.uniform(np.log(low), np.log(high), count))


def random_offsets(system: System, steps: int, count: int, share: float, random: np.random.Generator) -> Array:
    """steps × windows × values: in this `share` of the windows, some sensors are off by 2 to 20 usual innovations.

    Observations alone cannot tell a sensor's slow error from real motion, so a network would learn to follow it, and be
    sure of itself. An added offset is an error whose size is known: the filter is scored against what was logged.
    """
    sensors = system.equations.given_variables
    owners = [index for index, sensor in enumerate(sensors) for _ in sensor.parts]
    usual = system.statistics.typical_innovation.numpy()[system.sensor_space.axis_of[: len(owners)]]
    usual = usual * [not quantity.rotation for quantity in system.observations]
    chances = random.random((count, len(sensors)))
    is_affected = (chances <= np.maximum(chances.min(axis=1, keepdims=True), 0.4))[:, owners]
    sizes = _log_uniform(2, 20, count, random)[:, None] * (random.random((count, 1)) < share) * is_affected
    during = _stretches(steps, steps * _log_uniform(0.02, 0.3, count, random), random)
    return np.asarray(during[:, :, None] * (sizes * usual * random.standard_normal(sizes.shape)))


def outage_seconds(rows: Rows, given: Mapping[str, float], settings: TrainingSettings) -> Array:
    """For each observed value, the length of the outages that matter, or 0. `given` adds to the system file's."""
    system = rows.system
    columns, seconds = system.equations.columns, np.zeros(len(system.observations))
    for name, length in {**system.equations.file.training.outages, **given}.items():
        if name not in columns:
            raise KalmanrtError(f"There is no observation {quoted(name)} to have outages. {suggestion(name, columns)}")
        if not 0 <= length < np.inf:
            raise KalmanrtError(f"The outages of {name} last some seconds, 0 or more; got {length}.")
        seconds[columns[name]] = length
    if rows.copies and system.controls and not seconds.any():
        # Truth that is a sensor's own reading teaches nothing until that sensor is out, with all from its receiver.
        is_read, copied = ~np.isnan(rows.observations), [sensor for _, sensor in rows.copies]
        is_with_it = (is_read == is_read[:, copied].any(axis=1, keepdims=True)).mean(axis=0) > 0.999
        is_with_it &= np.fmax.reduce(rows.observations) > np.fmin.reduce(rows.observations)  # or it is a constraint
        length = settings.copied_outage * np.nanmax([*rows.sensor_intervals, system.dt])
        seconds[is_with_it] = length * (rows.dt.sum() > 10 * length * rows.is_first.sum())
    return seconds


def regular_gaps(clock: Array, seconds: Array) -> Mask:
    """steps × windows × values. From the 0 of `clock` on, a sensor is out for its `seconds`, and back for as long."""
    turns = clock[:, :, None] / np.where(seconds > 0, seconds, np.inf)
    return np.asarray((turns > 0) & (turns % 2 < 1))
