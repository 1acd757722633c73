"""Gradient steps on batches of windows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.loops import Engine
from kalmanrt_models.training.schedule import pace
from kalmanrt_models.training.windows import Windows

ParameterGroup = tuple[Sequence[Tensor], float]  # parameters, and their peak learning rate


class Descent:
    """Adam on a cosine schedule, with the gradient taken through the whole of each window.

    Cutting it shorter would be quicker, but would hide what a swallowed bad reading costs later on.
    """

    def __init__(self, filter_: Filter[Any], groups: Sequence[ParameterGroup], engine: Engine, is_brisk: bool) -> None:
        """`is_brisk` takes longer steps and forgets sooner, to keep its pace where the gradient shrinks on the way."""
        self._filter, self._engine = filter_, engine
        self._parameters = [parameter for parameters, _ in groups for parameter in parameters]
        self._rates = [rate * (1.75 if is_brisk else 1) for _, rate in groups]
        betas = (0.7, 0.8) if is_brisk else (0.9, 0.98)
        self._optimizer = torch.optim.Adam([{"params": list(group)} for group, _ in groups], betas=betas, fused=True)

    def update(self, windows: Windows, progress: float) -> None:
        """One step, `progress` of the way from 0 to 1. It is skipped if its gradient is not finite."""
        sums = windows.sums(self._filter, self._filter.has_covariance, self._engine)
        if sums.is_sound.any() and not sums.is_sound.all():
            # One NaN spoils the gradient of the whole batch, so go again without those windows.
            windows = windows.only(sums.is_sound)
            sums = windows.sums(self._filter, self._filter.has_covariance, self._engine)
        self._filter.zero_grad()
        sums.loss().backward()
        if not torch.nn.utils.clip_grad_norm_(self._parameters, 1.0).isfinite():
            return
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * pace(progress, warming=30, floor=0.01)
        self._optimizer.step()
