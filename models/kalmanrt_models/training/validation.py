"""Judging weights on the held-out rows, and keeping the best."""

import math
from typing import Any

import numpy as np
import torch

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.rows import Spans
from kalmanrt_models.training.loss import WindowSums
from kalmanrt_models.training.plan import Plan, Verdict
from kalmanrt_models.training.windows import WindowMaker
from kalmanrt_report.scoring.scores import Scorer

_LONGEST = 600  # rows in a row
_MOST_ROWS = 60_000
_DIVERGED = 1e3  # the loss if no window stays finite


class Validation:
    def __init__(self, maker: WindowMaker, held_out: Spans, donors: Spans, size: int, length: int, plan: Plan) -> None:
        random, self._engine = np.random.default_rng(plan.seed), plan.engine
        pieces = held_out.cut(max(_LONGEST, length))
        count = max(1, _MOST_ROWS // int(pieces.lengths.max()))
        self._real = maker.plain(pieces.take(random.permutation(len(pieces.starts))[:count]), random)
        self._batches = [self._real]
        # A short held-out stretch may hold none of the rare bad spells that a filter is kept for.
        if extra := round(size * maker.scarcity):
            self._batches.append(maker.varied(held_out, donors, extra, length, random))

    @torch.no_grad()
    def loss(self, filter_: Filter[Any], with_likelihood: bool) -> float:
        return float(np.mean([_loss(batch.sums(filter_, with_likelihood, self._engine)) for batch in self._batches]))

    @torch.no_grad()
    def verdict(self, filter_: Filter[Any], with_likelihood: bool) -> Verdict:
        """The loss, and the scores on the held-out rows just as they were logged."""
        beliefs = self._real.run(filter_, self._engine)
        truth, mean, covariance = (part.flatten(0, 1).numpy() for part in (self._real.truth, *beliefs))
        sound = np.isfinite(mean).all(axis=1) & np.isfinite(covariance).all(axis=(1, 2))
        scorer = Scorer(filter_.system.states)
        scorer.add(truth[sound], mean[sound], covariance[sound] if filter_.has_covariance else None)
        has_diverged = not np.isnan(truth[~sound]).all()
        return Verdict(
            self.loss(filter_, with_likelihood), None if has_diverged or not scorer.rows else scorer.scores()
        )


def _loss(sums: WindowSums) -> float:
    diverged = sums.weights[~sums.is_sound].sum() / sums.weights.sum().clamp(min=1)
    return float(sums.loss().nan_to_num() + _DIVERGED * diverged)


class Best:
    """The weights of `filter_` that have had the lowest validation loss."""

    def __init__(self, filter_: Filter[Any], validation: Validation) -> None:
        self._filter, self._validation = filter_, validation
        self.loss = math.inf
        self.consider()

    def consider(self) -> None:
        weights = self._filter.state_dict()
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            self.restore()
        elif (loss := self._validation.loss(self._filter, self._filter.has_covariance)) < self.loss:
            self.loss, self._weights = loss, {name: tensor.clone() for name, tensor in weights.items()}

    def restore(self) -> None:
        self._filter.load_state_dict(self._weights)
