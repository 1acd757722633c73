"""Gradient steps over a stream of windows."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.training.loss import likelihood_loss
from kalmanrt_models.training.rollout import Carry, begin, roll_out
from kalmanrt_models.training.windows import Windows

ParameterGroup = tuple[Sequence[Tensor], float]  # parameters, and their peak learning rate


class Descent:
    """Adam on a cosine schedule. Each update takes the next `chunk` steps of the current windows.

    The tracks carry on from one chunk to the next and only the gradient is cut, so the filter learns on
    long runs at the price of short ones.
    """

    def __init__(
        self, filter_: Filter[Any], groups: Sequence[ParameterGroup], draw: Callable[[], Windows], chunk: int
    ) -> None:
        self._filter, self._draw, self._chunk = filter_, draw, chunk
        self._parameters = [parameter for parameters, _ in groups for parameter in parameters]
        self._rates = [rate for _, rate in groups]
        self._optimizer = torch.optim.Adam(
            [{"params": list(parameters)} for parameters, _ in groups], betas=(0.9, 0.98)
        )
        self._pending: tuple[Windows, Carry] | None = None

    def update(self, progress: float) -> None:
        """One step, `progress` of the way from 0 to 1. It is skipped if its gradient is not finite."""
        loss = self._loss()
        if loss is None or not loss.requires_grad:
            return
        self._filter.zero_grad()
        loss.backward()
        if not torch.nn.utils.clip_grad_norm_(self._parameters, 1.0).isfinite():
            return
        pace = min(1.0, 0.1 + 30 * progress) * (0.01 + 0.495 * (1 + math.cos(math.pi * progress)))
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * pace
        self._optimizer.step()

    def _loss(self) -> Tensor | None:
        filter_ = self._filter
        if self._pending is None:
            windows = self._draw()
            carry = begin(filter_, windows.start(filter_.system), windows.readings)
        else:
            (windows, carry), self._pending = self._pending, None
        steps = math.ceil(len(windows.truth) / math.ceil(len(windows.truth) / self._chunk))
        for _ in range(2):
            now = windows.part(slice(steps))
            beliefs, after = roll_out(filter_, now.readings, carry)
            totals, counts = likelihood_loss(filter_.system, beliefs, now.truth)
            sound = totals.isfinite()
            if sound.all():
                if len(windows.truth) > steps:
                    self._pending = windows.part(slice(steps, None)), after.detached()
                return totals.sum() / counts.sum() if counts.any() else None
            if not sound.any():
                break
            # One NaN spoils the gradient of the whole batch, so go again without those windows.
            windows, carry = windows.part(slice(None), sound), carry.detached(sound)
        return None
