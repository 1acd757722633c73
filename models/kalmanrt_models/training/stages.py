"""What each stage of training moves, how far, and on which windows."""

import math
from typing import Any

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.rows import Array, Rows, Spans
from kalmanrt_models.training.fitting import Stage
from kalmanrt_models.training.lengths import BATCH, TUNING_BATCH, tuning_lengths, window_lengths
from kalmanrt_models.training.plan import Origin, Plan

_GOING_ON = 0.25  # the share of its learning rate that a trained network gets
_TUNING_UPDATES, _TUNING_RATE = 45, 0.2
_BLIND_TUNING = 2  # times as many updates: observations tell the noises apart less clearly than truth does
_FEW_STATES, _CHEAP_TUNING = 6, 3  # so small a system can afford that many times the updates
_MULTI_RATE = 2.5  # times the updates, as few of them then have long windows. Folds leave no time for that
_CHECKS = 20  # validations in a run
_STARTS_TO_LEARN_FROM = 20  # with fewer tracks, a fitted `start_std` would only describe those few starts
_PULL = 0.003  # in the loss, for the square of each noise's log factor


def stages(
    filter_: Filter[Any], ekf: Filter[Any], rows: Rows, fitted: Spans, outages: Array, plan: Plan, is_scarce: bool
) -> tuple[Stage | None, Stage | None]:
    """(tuning, the network)"""
    system, recipe, is_new = filter_.system, filter_.recipe, plan.origin is Origin.NEW
    lengths, longest = window_lengths(rows, fitted, recipe.window, plan, outages), int(fitted.lengths.max())
    tuned = [
        system.constants.shifts,
        system.noises.log_state_scale,
        system.noises.log_observation_scale,
        system.noises.log_control_scale,
    ]
    if rows.is_first[fitted.starts].sum() >= _STARTS_TO_LEARN_FROM:
        tuned.append(system.noises.log_start_scale)

    tuning = (_TUNING_UPDATES if is_new or not recipe.updates else 0) * (_BLIND_TUNING if rows.lacks_truth.any() else 1)
    if is_scarce and system.m <= _FEW_STATES and not rows.lacks_truth.any():
        tuning *= _CHEAP_TUNING
    share = tuning / (tuning + recipe.updates)
    shortness = recipe.window / min(recipe.window, lengths.short, longest)
    is_multi_rate = lengths.long > lengths.short
    more = _MULTI_RATE if is_multi_rate and filter_.starts_as_ekf and recipe.updates and not is_scarce else 1
    total = plan.updates or round((tuning + recipe.updates) * min(3, more * shortness**0.5))
    first, checks, pull = math.ceil(share * total), round(share * _CHECKS), _PULL * is_scarce
    # Where every state has truth, a window can start near that. Otherwise only a run from the start knows the rest.
    may_carry = plan.scheme == "chunks" and not rows.has_whole_truth.any() and longest > lengths.short

    batch = TUNING_BATCH if is_scarce else BATCH
    own = tuning_lengths(longest, lengths, plan) if may_carry else lengths
    # Noises are slow to move without truth, and get few updates where the windows are long.
    is_slow = bool(rows.lacks_truth.any()) or is_multi_rate
    tuner = ekf if recipe.updates else filter_
    noises = Stage(
        "tuning the noises", tuner, [(tuned, _TUNING_RATE)], first, own, batch, may_carry, is_slow, pull, checks
    )
    groups = [
        (filter_.network_parameters(), recipe.learning_rate * (1 if is_new else _GOING_ON)),
        (tuned, _TUNING_RATE / 20),
    ]
    is_carried = may_carry and filter_.starts_as_ekf
    network = Stage(
        "training the network",
        filter_,
        groups,
        max(1, total - first),
        lengths,
        BATCH,
        is_carried,
        False,
        pull,
        _CHECKS - checks,
    )
    return noises if tuning else None, network if recipe.updates else None
