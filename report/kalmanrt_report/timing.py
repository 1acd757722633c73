"""Timing a model's step on the machine at hand."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from kalmanrt.errors import ReadingError
from kalmanrt.model import Model

_WARM_UP, _TRACK_LENGTH = 200, 100
_STEPS_A_REPORT = 20_000


class StepTimes(NamedTuple):
    """Of `Track.step`, in microseconds."""

    median: float
    p99: float
    worst: float


def step_times(model: Model, steps: int, report: Callable[[float], None] = lambda share: None) -> StepTimes:
    """A step's arithmetic is the same for any values, so ones will do, on a track that is renewed now and then."""
    reading = dict.fromkeys(model.inputs, 1.0)
    nanoseconds = np.empty(_WARM_UP + steps)
    for step in range(len(nanoseconds)):
        if step % _TRACK_LENGTH == 0:
            track = model.track()
        if step % _STEPS_A_REPORT == 0:
            report(step / len(nanoseconds))
        with suppress(ReadingError):  # a refused step has done all its work too
            began = time.perf_counter_ns()
            try:
                track.step(reading)
            finally:
                nanoseconds[step] = time.perf_counter_ns() - began
    return StepTimes(*(np.quantile(nanoseconds[_WARM_UP:], [0.5, 0.99, 1]) / 1000).tolist())
