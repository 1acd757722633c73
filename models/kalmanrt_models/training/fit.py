"""One descent: AdamW on random windows, with the gradient taken through the whole of each.

Cutting it shorter would be quicker, but would hide what a swallowed bad reading costs later on.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.rows import Spans
from kalmanrt_models.systems.networks import Network
from kalmanrt_models.training.batches import Batch, Sampler
from kalmanrt_models.training.loss import noise_prior
from kalmanrt_models.training.schedule import Schedule, pace
from kalmanrt_models.training.settings import Plan


class Group(NamedTuple):
    parameters: Sequence[Tensor]
    peak_rate: float
    weight_decay: float = 0.0


class Descent(NamedTuple):
    """What a stage of training moves, and how."""

    name: str
    filter: Filter[Any]
    groups: Sequence[Group]
    updates: int
    shape: tuple[int, int]  # of a batch: its rows, and its windows
    noise_prior: float
    network: Network | None = None  # of the system: the one that this stage adds


def fit(
    descent: Descent, sampler: Sampler, fitted: Spans, plan: Plan, deadline: float, report: Callable[[Schedule], None]
) -> Schedule:
    """Change the filter in place, to its last weights."""
    random = np.random.default_rng(plan.seed)
    if plan.should_stop() or time.monotonic() >= deadline:
        return Schedule(descent.updates, deadline)
    if descent.network and not descent.network.is_used():
        descent.network.wake(plan.seed)
    groups = [{"params": list(group.parameters), "weight_decay": group.weight_decay} for group in descent.groups]
    optimizer = torch.optim.AdamW(groups, betas=(0.8, 0.95), fused=True)
    # This compiles the kernel, whose time says nothing of the pace to come.
    sampler.drawn(fitted, (2, 2), random).sums(descent.filter, plan.engine)
    schedule, refreshes = Schedule(descent.updates, deadline), 0
    while (progress := schedule.progress()) < 1 and not plan.should_stop():
        report(schedule)
        if not descent.filter.network_parameters() and progress * plan.settings.refreshes > refreshes:
            sampler.refresh(descent.filter)
            refreshes += 1
        for settings, group in zip(optimizer.param_groups, descent.groups, strict=True):
            settings["lr"] = group.peak_rate * pace(progress, warming=15, floor=0.01)
        update(descent, optimizer, sampler.drawn(fitted, descent.shape, random), plan)
        schedule.done += 1
    return schedule


def update(descent: Descent, optimizer: torch.optim.Optimizer, batch: Batch, plan: Plan) -> None:
    """One step, which is skipped if its gradient is not finite."""
    filter_ = descent.filter
    sums = batch.sums(filter_, plan.engine)
    if (are_finite := sums.are_finite()).any() and not are_finite.all():
        sums = batch.only(are_finite).sums(filter_, plan.engine)  # one NaN would spoil the gradient of all
    filter_.zero_grad()
    (sums.loss(plan.settings.likelihood_weight) + descent.noise_prior * noise_prior(filter_.system)).backward()
    moved = [parameter for group in descent.groups for parameter in group.parameters]
    if torch.nn.utils.clip_grad_norm_(moved, 1.0).isfinite():
        optimizer.step()
