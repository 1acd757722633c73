"""How many rows a training window has, and how many windows an update takes."""

from typing import NamedTuple

import numpy as np

from kalmanrt_models.rows import Array, Rows, Spans
from kalmanrt_models.training.plan import Plan

BATCH = 128  # windows in an update
TUNING_BATCH = 32  # for scarce data. A network gets a full batch even then: its result varies less with the seed
LONGEST_RUN = 30_000  # rows: a longer track is cut
_USUAL = 300  # rows: longer windows come fewer to a batch
_SLOW_READINGS, LONGEST_WINDOW = 60, 6000  # in a long window: of the slowest sensor, and rows at most
_CHUNKS, _LONGEST_CHUNK = 4, 4000  # in a run, and rows at most, unless a long window has more


class Lengths(NamedTuple):
    short: int
    long: int  # as `short`, unless the sensors run at very different rates


def window_lengths(rows: Rows, fitted: Spans, usual: int, plan: Plan, outages: Array) -> Lengths:
    if plan.scheme == "whole":
        return Lengths(*[int(fitted.lengths.max())] * 2)
    if plan.window or plan.scheme == "truncated":
        return Lengths(*[plan.window or usual] * 2)
    slowest = np.nanmax([*rows.sensor_intervals, rows.system.dt])
    wanted = max(_SLOW_READINGS * slowest, 3 * outages.max()) / max(np.mean(np.minimum(rows.dt, slowest)), 1e-30)
    return Lengths(usual, max(usual, round(min(wanted, LONGEST_WINDOW))))


def tuning_lengths(longest: int, usual: Lengths, plan: Plan) -> Lengths:
    """Long chunks alone, for runs of up to `longest` rows. A gradient sees only what a noise does within its chunk."""
    length = usual.long if plan.window else max(usual.long, min(longest // _CHUNKS, _LONGEST_CHUNK))
    return Lengths(length, length)


def batch_size(length: int) -> int:
    return min(BATCH, max(BATCH // 4, BATCH * _USUAL // length))
