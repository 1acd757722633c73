"""One descent on some of the rows: of the system's noises and constants, or of a network too."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.training.descent import Descent, ParameterGroup
from kalmanrt_models.training.lanes import Lanes
from kalmanrt_models.training.lengths import Lengths, batch_size
from kalmanrt_models.training.plan import Plan
from kalmanrt_models.training.schedule import Schedule
from kalmanrt_models.training.validation import Best
from kalmanrt_models.training.windows import WindowMaker


class Stage(NamedTuple):
    name: str
    filter: Filter[Any]
    groups: Sequence[ParameterGroup]
    updates: int
    lengths: Lengths
    batch: int  # windows or lanes, at most
    is_carried: bool  # in lanes, and not in windows that start near the truth
    is_brisk: bool
    pull: float  # towards the system file's own noises
    checks: int  # validations, if there is one to watch


def fit(
    stage: Stage,
    rows: Rows,
    fitted: Spans,
    maker: WindowMaker,
    plan: Plan,
    deadline: float,
    best: Best | None,
    report: Callable[[float, float | None], None],
) -> Schedule:
    """Change the stage's filter in place. With `best`, it ends at that one's weights.

    `report` gets the share that is done, and the seconds that are left.
    """
    random, (short, long) = np.random.default_rng(plan.seed), stage.lengths
    if plan.should_stop() or time.monotonic() >= deadline:
        return Schedule(stage.updates, deadline)
    descent = Descent(stage.filter, stage.groups, plan.engine, stage.is_brisk, stage.pull)
    lanes = Lanes(maker, rows, fitted, min(stage.batch, batch_size(long)), random) if stage.is_carried else None
    # This compiles the kernel, whose time says nothing of the pace to come.
    maker.drawn(fitted, 2, 2, random).sums(stage.filter, stage.filter.has_covariance, plan.engine)
    if lanes:
        lanes.spread_out(stage.filter, long, plan.engine)
    schedule, checked_at, unchecked, owed = Schedule(stage.updates, deadline), 0.0, 0, 0
    while (progress := schedule.progress()) < 1 and not plan.should_stop():
        report(progress, schedule.seconds_left())
        if best and (progress - checked_at) * stage.checks >= 1 and unchecked >= 10:
            best.consider()
            checked_at, unchecked = progress, 0
        # Short windows give many cheap updates. Long ones get two thirds of the rows, and the last word.
        length = long if owed >= long or progress > 0.9 else short
        owed += -length if length > short else 2 * short
        windows = (
            lanes.next(length) if lanes else maker.drawn(fitted, min(stage.batch, batch_size(length)), length, random)
        )
        carry = descent.update(windows, progress)
        if lanes:
            lanes.carry_on(carry)
        schedule.done += 1
        unchecked += 1
    if best:
        if unchecked:
            best.consider()
        best.weights.put(stage.filter)
    return schedule
