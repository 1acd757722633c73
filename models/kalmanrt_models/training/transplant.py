"""Moving sensor errors from one stretch of the logs to another.

A few real drives hold only a few bad stretches. A network would learn those by heart, and then trust its
sensors too much on a new drive. So a window may get h(truth) plus the errors and gaps of another window.
"""

import numpy as np
import torch

from kalmanrt.space import wrapped
from kalmanrt_models.rows import Array, Indices, Rows, Spans
from kalmanrt_models.systems.system import System

_MOST = 0.7  # the share of windows that get a transplant when errors are scarcest
_SCARCE, _PLENTIFUL = 500, 20_000  # counts of independent errors
_RESCALING = 0.35  # the standard deviation of the log of a transplant's scale, when errors are scarcest
_WIDEST_GAP = 1.5  # in the truth, as intervals of the sensor whose errors it is to show


class Transplanter:
    @torch.no_grad()
    def __init__(self, system: System, rows: Rows, fitted: Spans, guesses: Array) -> None:
        """`guesses` stand in for the states that have no truth."""
        self._rows = rows
        truth, gaps = _interpolated_truth(rows)
        known = ~np.isnan(truth)
        equations = system.equations
        count = len(system.observations)
        symbols = [
            (*state.symbols, *state.matrix) if state.is_rotation else (own,)
            for state in equations.state_variables
            for own in state.symbols
        ]
        reads = np.array([[model.has(*own) for model in equations.models[:count]] for own in symbols])
        reads |= "sensors" in system.corrections
        reads &= np.asarray(known.any(axis=0))[:, None]
        context = system.context(rows.reading(np.arange(len(rows.dt))))
        ideal = system.observe(system.tensor(np.where(known, truth, guesses)), context)[:, :count].double().numpy()
        # A rotation's error is no sum, and a noise that varies belongs to its own row.
        varies = np.array(system.noises.sensor_variation.varies)[system.sensor_space.axis_of[:count]]
        is_bound = ~reads.any(axis=0) | varies | [quantity.rotation for quantity in system.observations]
        intervals = rows.sensor_intervals[system.sensor_space.axis_of[:count]]
        is_far = gaps.max(axis=1, keepdims=True) > _WIDEST_GAP * np.nan_to_num(intervals)
        self._ideal = np.where(~known @ reads | is_far | ~np.isfinite(ideal) | is_bound, np.nan, ideal)
        self._errors: Array = wrapped(rows.observations - self._ideal, system.observations)
        with_truth = fitted.rows()[~rows.lacks_truth[fitted.rows()]]
        sample = self._errors[with_truth]
        columns = [column[~np.isnan(column)] for column in sample.T]
        self._centres = np.array([np.median(column) if len(column) else 0.0 for column in columns])
        # A sensor takes part if the truth explains nearly all of its readings.
        readings = (~np.isnan(rows.observations[with_truth])).sum(axis=0)
        self._usable = np.array([len(column) for column in columns]) >= np.maximum(0.8 * readings, 2)
        counts = [_independent_count(column) for column, use in zip(columns, self._usable, strict=True) if use]
        fewest = np.clip(min(counts, default=_PLENTIFUL), _SCARCE, _PLENTIFUL)
        self.scarcity = float(np.log(_PLENTIFUL / fewest) / np.log(_PLENTIFUL / _SCARCE))

    def observations(self, grid: Indices, donors: Spans, random: np.random.Generator) -> Array:
        """The observations at `grid` (steps × windows), some windows with the errors of their donor."""
        steps, count = grid.shape
        own = self._rows.observations[grid]
        # A donor is read to and fro, from its start or from its end, for as long as the window lasts.
        phase = (np.arange(steps)[:, None] + donors.lengths * random.integers(2, size=count)) % (2 * donors.lengths)
        source = donors.starts + np.minimum(phase, 2 * donors.lengths - 1 - phase)
        scale = np.exp(_RESCALING * self.scarcity * random.standard_normal((count, 1)))
        scale = scale * random.choice([-1, 1], (count, own.shape[2]))
        moved = self._ideal[grid] + self._centres + scale * (self._errors[source] - self._centres)
        chosen = (random.random((count, 1)) < _MOST * self.scarcity) & self._usable
        return np.where(chosen & ~np.isnan(self._ideal[grid]), moved, own)


def _interpolated_truth(rows: Rows) -> tuple[Array, Array]:
    """A recording has its truth in rows of its own. This gives it in the others too, and the gap that was bridged."""
    places, is_known = np.arange(len(rows.dt))[:, None], ~np.isnan(rows.truth)
    before = np.maximum.accumulate(np.where(is_known, places, 0))
    after = np.minimum.accumulate(np.where(is_known, places, places[-1])[::-1])[::-1]
    clock, owners, space = rows.dt.cumsum(), rows.is_first.cumsum(), rows.system.space
    first, last = (torch.from_numpy(np.take_along_axis(rows.truth, own, 0)) for own in (before, after))
    gaps = clock[after] - clock[before]
    shares = torch.from_numpy(((clock[places] - clock[before]) / np.maximum(gaps, 1e-300))[:, space.index_of])
    between = np.where(owners[before] == owners[after], space.plus(first, shares * space.minus(last, first)), np.nan)
    return np.where(is_known, rows.truth, between), np.where(np.isnan(between), 0, gaps)


def _independent_count(errors: Array) -> float:
    """How many independent values `errors` is worth, going by the correlation of neighbours."""
    centred = errors - np.median(errors)
    centred = np.clip(centred, *np.quantile(centred, [0.001, 0.999]))
    correlation = np.clip(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300), 0, 0.999)
    return float(len(errors) * (1 - correlation) / (1 + correlation))
