"""Gradient steps on batches of windows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.loops import Engine, Tensors
from kalmanrt_models.training.loss import straying
from kalmanrt_models.training.schedule import pace
from kalmanrt_models.training.windows import Windows

ParameterGroup = tuple[Sequence[Tensor], float]  # parameters, and their peak learning rate


class Descent:
    """Adam on a cosine schedule, with the gradient taken through the whole of each window.

    Cutting it shorter would be quicker, but would hide what a swallowed bad reading costs later on.
    """

    def __init__(
        self, filter_: Filter[Any], groups: Sequence[ParameterGroup], engine: Engine, is_brisk: bool, pull: float
    ) -> None:
        """`is_brisk` takes longer steps and forgets sooner, to keep its pace where the gradient shrinks on the way."""
        self._filter, self._engine, self._pull = filter_, engine, pull
        self._parameters = [parameter for parameters, _ in groups for parameter in parameters]
        self._rates = [rate * (1.75 if is_brisk else 1) for _, rate in groups]
        betas = (0.7, 0.8) if is_brisk else (0.9, 0.98)
        self._optimizer = torch.optim.Adam([{"params": list(group)} for group, _ in groups], betas=betas, fused=True)

    def update(self, windows: Windows, progress: float) -> Tensors:
        """One step, `progress` of the way from 0 to 1. It is skipped if its gradient is not finite.

        It returns the state in which the windows ended.
        """
        sums = windows.sums(self._filter, self._filter.has_covariance, self._engine)
        carry = sums.carry
        if sums.is_sound.any() and not sums.is_sound.all():
            # One NaN spoils the gradient of the whole batch, so go again without those windows.
            windows = windows.only(sums.is_sound)
            sums = windows.sums(self._filter, self._filter.has_covariance, self._engine)
        self._filter.zero_grad()
        (sums.loss() + self._pull * straying(self._filter.system)).backward()
        if not torch.nn.utils.clip_grad_norm_(self._parameters, 1.0).isfinite():
            return carry
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * pace(progress, warming=30, floor=0.01)
        self._optimizer.step()
        return carry
