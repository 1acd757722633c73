"""How many rows a training window has, and how many windows an update takes."""

import math
import time
from typing import NamedTuple

import numpy as np

from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.training.plan import Plan
from kalmanrt_models.training.survey import sensor_intervals

BATCH = 128  # windows in an update
_USUAL = 300  # rows: longer windows come fewer to a batch
_SLOW_READINGS = 20  # of the slowest sensor, in a long window
_LONGEST, _ROWS_A_MINUTE = 4000, 600  # the limits on a long window's rows: in all, and for each minute allowed
_TUNING_ROWS_A_MINUTE, _SHORTEST = 12_000, 60  # what a busy machine gets through; the rows of a window


class Lengths(NamedTuple):
    short: int
    long: int  # as `short`, unless the sensors run at very different rates


def window_lengths(rows: Rows, fitted: Spans, dt: float, usual: int, plan: Plan) -> Lengths:
    if plan.scheme == "whole":
        return Lengths(*[int(fitted.lengths.max())] * 2)
    if plan.window or plan.scheme == "truncated":
        return Lengths(*[plan.window or usual] * 2)
    slowest = np.nanmax([*sensor_intervals(rows), dt])
    wanted = _SLOW_READINGS * slowest / max(np.mean(np.minimum(rows.dt, slowest)), 1e-30)
    return Lengths(usual, max(usual, round(min(wanted, _LONGEST, _ROWS_A_MINUTE * _minutes(plan)))))


def tuning_lengths(lengths: Lengths, updates: int, share_of_time: float, plan: Plan) -> Lengths:
    """Noises that are far off need all their updates more than they need long windows."""
    affordable = _TUNING_ROWS_A_MINUTE * _minutes(plan) * share_of_time / updates
    short = min(lengths.short, _USUAL, max(_SHORTEST, round(affordable)))
    return Lengths(short, lengths.long if lengths.long > lengths.short else short)


def batch_size(length: int) -> int:
    return min(BATCH, max(BATCH // 4, BATCH * _USUAL // length))


def _minutes(plan: Plan) -> int:
    """Whole ones, so that the same seed gives the same windows."""
    return max(1, math.ceil(min(plan.deadline - time.monotonic(), 3600) / 60))
