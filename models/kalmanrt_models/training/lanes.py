"""Batches that go on where the last ones ended, so that training meets biases as settled as a long run does."""

from typing import Any

import numpy as np
import torch

from kalmanrt_models.filters.base import Carried, Filter
from kalmanrt_models.loops import Engine, Tensors
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.training.lengths import LONGEST_RUN
from kalmanrt_models.training.outages import first_outages
from kalmanrt_models.training.windows import WindowMaker, Windows


class Lanes:
    """Each lane runs through a track from its start, a chunk at a time, and then takes another track.

    A lane's state passes from chunk to chunk with no gradient. It passes through held-out rows too, unscored.
    """

    def __init__(self, maker: WindowMaker, rows: Rows, fitted: Spans, count: int, random: np.random.Generator) -> None:
        self._maker, self._fitted, self._random = maker, fitted, random
        self._clock = rows.dt.cumsum()
        self._is_fitted = np.isin(np.arange(len(rows.dt)), fitted.rows())
        leading = rows.from_track_starts(fitted)
        self._runs = leading.take(np.append(np.diff(leading.starts) > 0, True)).cut(LONGEST_RUN)
        self._indices, self._stops = np.zeros((2, count), np.intp)
        self._outages_from = np.zeros(count)
        self._carry: Tensors = ()

    @torch.no_grad()
    def spread_out(self, filter_: Filter[Any], length: int, engine: Engine) -> None:
        """Start the lanes one after another, so that each batch covers all parts of a run."""
        chunks = -(-int(self._runs.lengths.max()) // length)
        turns = np.arange(len(self._stops)) % chunks
        for turn in range(chunks - 1):
            self._stops[turns == turn] = 0
            self.carry_on(self.next(length).sums(filter_, filter_.has_covariance, engine).carry)
        self._stops[turns == chunks - 1] = 0

    def next(self, length: int) -> Windows:
        is_new = self._indices >= self._stops
        runs = self._runs.take(self._random.integers(len(self._runs.starts), size=is_new.sum()))
        self._indices[is_new], self._stops[is_new] = runs
        self._outages_from[is_new] = self._clock[runs.starts] + first_outages(
            self._maker.outages, self._clock[runs.stops - 1] - self._clock[runs.starts], self._random
        )
        chunks = Spans(self._indices, np.minimum(self._indices + length, self._stops))
        self._indices = chunks.stops.copy()
        windows = self._maker.varied(chunks, self._fitted, self._random, self._outages_from, self._is_fitted, ~is_new)
        return windows._replace(carried=Carried(torch.from_numpy(~is_new), self._carry) if self._carry else None)

    def carry_on(self, carry: Tensors | None) -> None:
        """`carry` is the lanes' state after the last batch. A lane that has none, or a broken one, starts afresh."""
        self._carry = carry or ()
        if not self._carry:
            self._stops[:] = 0
        for part in self._carry:
            self._stops[~part.flatten(1).isfinite().all(1).numpy()] = 0
