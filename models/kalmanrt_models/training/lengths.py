"""How many rows a training window has, and how many windows an update takes."""

from typing import NamedTuple

import numpy as np

from kalmanrt_models.rows import Array, Rows, Spans
from kalmanrt_models.training.plan import Plan
from kalmanrt_models.training.survey import sensor_intervals

BATCH = 128  # windows in an update
LONGEST_RUN = 30_000  # rows: a longer track is cut
_USUAL = 300  # rows: longer windows come fewer to a batch
_SLOW_READINGS, LONGEST_WINDOW = 60, 6000  # in a long window: of the slowest sensor, and rows at most


class Lengths(NamedTuple):
    short: int
    long: int  # as `short`, unless the sensors run at very different rates


def window_lengths(rows: Rows, fitted: Spans, dt: float, usual: int, plan: Plan, outages: Array) -> Lengths:
    if plan.scheme == "whole":
        return Lengths(*[int(fitted.lengths.max())] * 2)
    if plan.window or plan.scheme == "truncated":
        return Lengths(*[plan.window or usual] * 2)
    slowest = np.nanmax([*sensor_intervals(rows), dt])
    wanted = max(_SLOW_READINGS * slowest, 3 * outages.max()) / max(np.mean(np.minimum(rows.dt, slowest)), 1e-30)
    return Lengths(usual, max(usual, round(min(wanted, LONGEST_WINDOW))))


def tuning_lengths(rows: Rows, fitted: Spans, usual: Lengths, plan: Plan) -> Lengths:
    """Whole runs, if some state has no truth to start a window from. A bias takes longer than a window to settle."""
    longest = min(int(fitted.lengths.max()), LONGEST_RUN)
    is_partial = rows.has_truth.any() and not rows.has_whole_truth.any()
    return (
        Lengths(longest, longest)
        if is_partial and longest > usual.long and plan.scheme == "chunks" and not plan.window
        else usual
    )


def batch_size(length: int) -> int:
    return min(BATCH, max(BATCH // 4, BATCH * _USUAL // length))
