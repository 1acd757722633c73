"""Stepping a log so that the state before and after each row is kept."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats, Outputs, blank_outputs, waves
from kalmanrt.model import Model


class Passage(NamedTuple):
    """A log's results, with the state before and after each row."""

    outputs: Outputs
    before: Floats
    after: Floats


def step_watched(model: Model, readings: Floats, tracks: NDArray[np.intp], states: Floats) -> Passage:
    """As `Engine.step_log`, but slower."""
    outputs = blank_outputs(model.description, len(readings), model.dtype)
    before, after = np.empty((2, len(readings), states.shape[1]), states.dtype)
    for rows in waves(tracks):
        before[rows] = states[tracks[rows]]
        for whole, part in zip(outputs, model.engine.step_log(readings[rows], tracks[rows], states), strict=True):
            if whole is not None:
                whole[rows] = part
        after[rows] = states[tracks[rows]]
    return Passage(outputs, before, after)
