"""How many rows a training window has, and how many windows an update takes."""

from typing import NamedTuple

import numpy as np

from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.training.plan import Plan
from kalmanrt_models.training.survey import sensor_intervals

BATCH = 128  # windows in an update
_USUAL = 300  # rows: longer windows come fewer to a batch
_SLOW_READINGS, _LONGEST = 60, 6000  # in a long window: of the slowest sensor, and rows at most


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
    return Lengths(usual, max(usual, round(min(wanted, _LONGEST))))


def batch_size(length: int) -> int:
    return min(BATCH, max(BATCH // 4, BATCH * _USUAL // length))
