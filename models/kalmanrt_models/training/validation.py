"""Running a filter over held-out rows as the exported model will meet them: in whole runs, from their start."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.loops import Engine
from kalmanrt_models.rows import Array, Indices, Rows, Spans
from kalmanrt_models.training.lengths import LONGEST_RUN
from kalmanrt_models.training.outages import trial_outage
from kalmanrt_models.training.record import Kind, Record, Trial, scored_indices
from kalmanrt_models.training.weights import Weights
from kalmanrt_models.training.windows import WindowMaker, Windows

_MOST_ROWS, _FEWEST_RUNS = 60_000, 16
_SCARCE, _MOST_COPIES, _SPELL = 0.5, 64, 300  # transplants: from what scarcity, how many runs, and the rows of each
_DIVERGED = 1e3  # the loss if no window stays finite
_FEWEST_PIECES, _MOST_PIECES = 3, 12  # whose results give the spread


class Validation:
    """`unit` is that of the loss, for each axis of the state."""

    def __init__(self, maker: WindowMaker, rows: Rows, held_out: Spans, unit: Array, seed: int, engine: Engine) -> None:
        random, self._engine, self._rows, self._unit = np.random.default_rng(seed), engine, rows, unit
        scored = held_out.cut(LONGEST_RUN)
        most = max(_FEWEST_RUNS, _MOST_ROWS // int(scored.lengths.max()))
        scored = scored.take(random.permutation(len(scored.starts))[:most])

        def runs(copies: int) -> tuple[Spans, Indices, Indices]:
            """A vector of runs costs no more than one, so where chance has a part each run comes several times."""
            owners = np.tile(np.arange(len(scored.starts)), max(1, copies // len(scored.starts)))
            own = scored.take(owners)
            starts = np.maximum(rows.from_track_starts(own).starts, own.stops - LONGEST_RUN)
            return Spans(starts, own.stops), own.starts, owners

        def plain(outages: Array) -> tuple[Windows, Indices]:
            spans, scored_from, owners = runs(_FEWEST_RUNS if outages.any() else 0)
            return maker.plain(spans, random, scored_from, outages), owners

        self._batches: dict[Kind, tuple[Windows, Indices]] = {"logged": plain(maker.outages)}
        if rows.has_truth.any() and not maker.outages.any() and (seconds := trial_outage(rows)):
            self._batches["outages"] = plain(np.full_like(maker.outages, seconds))
        # The held-out rows may have none of the rare bad spells that a filter is kept for, or the only one.
        self.is_scarce = maker.scarcity > _SCARCE
        if self.is_scarce and not maker.outages.any():
            spans, scored_from, owners = runs(min(_MOST_COPIES, _MOST_ROWS * 4 // int(scored.lengths.max())))
            self._batches["transplanted"] = (
                maker.transplanted(spans, rows.tracks(), _SPELL, random, scored_from),
                owners,
            )
        self._runs, self._maker, self._random = runs, maker, random

    def add_offsets(self) -> None:
        """From now on a network is also judged on these rows with lasting offsets added."""
        spans, scored_from, owners = self._runs(_FEWEST_RUNS)
        self._batches["offsets"] = self._maker.with_offsets(spans, _SPELL, self._random, scored_from), owners

    @torch.no_grad()
    def loss(self, filter_: Filter[Any]) -> float:
        """As in training, and far quicker than a record."""
        kinds: list[Kind] = ["logged"]
        if "offsets" in self._batches and filter_.network_parameters():
            kinds.append("offsets")
        losses = []
        for sums in (self._batches[kind][0].sums(filter_, filter_.has_covariance, self._engine) for kind in kinds):
            diverged = sums.weights[~sums.is_sound].sum() / sums.weights.sum().clamp(min=1)
            losses.append(float(sums.loss().nan_to_num() + _DIVERGED * diverged))
        return float(np.mean(losses))

    def record(self, filter_: Filter[Any], may_split: bool = False) -> Record:
        """`may_split` cuts a few long runs into pieces, where no other fold will give a spread."""
        return Record(
            self._rows,
            self._unit,
            {kind: self._trial(filter_, *batch, may_split) for kind, batch in self._batches.items()},
        )

    @torch.no_grad()
    def _trial(self, filter_: Filter[Any], windows: Windows, owners: Indices, may_split: bool) -> Trial:
        system, places = filter_.system, scored_indices(self._rows)
        mean, covariance, surprise, forecast, forecasts = windows.results(filter_, self._engine)
        is_known = ~np.isnan(truth := windows.truth.numpy())[:, :, system.space.index_of]
        # The kernel's likelihood is in units of `typical_std`, which each survey measures anew.
        rescaling = is_known @ np.log(system.statistics.typical_std.numpy() / self._unit) * filter_.has_covariance
        is_scored = is_known.any(2) | (forecasts > 0)
        parts = -(-_FEWEST_PIECES // (owners.max() + 1)) if may_split else 1
        progress = (is_scored.cumsum(0) - 1) / np.maximum(is_scored.sum(0), 1)
        pieces = (owners * parts + (progress * parts).astype(np.intp)) % _MOST_PIECES
        copies = np.broadcast_to(np.arange(len(owners)) // (owners.max() + 1), is_scored.shape)
        pieces, copies, is_scored = pieces.T, copies.T, is_scored.T  # so that each run's rows stay together
        return Trial(
            pieces[is_scored],
            copies[is_scored],
            truth.swapaxes(0, 1)[is_scored][:, places],
            mean.swapaxes(0, 1)[is_scored][:, places],
            covariance.swapaxes(0, 1)[is_scored] if filter_.has_covariance else None,
            (surprise + rescaling + forecast).T[is_scored],
            forecasts.T[is_scored],
        )


def out_of_fold(
    filter_: Filter[Any], validations: Sequence[Validation], weights: Sequence[Weights], holder: Filter[Any]
) -> Record:
    """Of `filter_` on each fold, with that fold's `weights` put into `holder`. The two filters share their system."""
    records = []
    for validation, own in zip(validations, weights, strict=True):
        own.put(holder)
        records.append(validation.record(filter_, len(validations) == 1))
    return Record.joined(records)


class Best:
    """The weights of `filter_` that have had the lowest validation loss."""

    def __init__(self, filter_: Filter[Any], validation: Validation) -> None:
        self._filter, self._validation = filter_, validation
        self.loss, self.weights = validation.loss(filter_), Weights.of(filter_)

    def consider(self) -> None:
        if not all(tensor.isfinite().all() for tensor in self._filter.parameters()):
            self.weights.put(self._filter)
        elif (loss := self._validation.loss(self._filter)) < self.loss:
            self.loss, self.weights = loss, Weights.of(self._filter)
