"""Gaps that training and validation cut into the observations, so that no filter meets one unprepared."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_models.rows import Array
from kalmanrt_models.systems.system import System

_WITH_GAPS = 0.15  # the share of windows that get a random gap


def outage_seconds(system: System, given: Mapping[str, float]) -> Array:
    """For each observed value, the length of the outages that matter, or 0. `given` adds to the system file's."""
    columns, seconds = system.equations.columns, np.zeros(len(system.observations))
    for name, length in {**system.equations.file.training.outages, **given}.items():
        if name not in columns:
            raise KalmanrtError(f"There is no observation {quoted(name)} to have outages. {suggestion(name, columns)}")
        if not 0 <= length < np.inf:
            raise KalmanrtError(f"The outages of {name} last some seconds, 0 or more; got {length}.")
        seconds[columns[name]] = length
    return seconds


def regular_gaps(dt: Array, seconds: Array, random: np.random.Generator) -> NDArray[np.bool_]:
    """steps × windows × values, for `dt` of steps × windows. A sensor is out for its `seconds`, then back for as long.

    Each window first has one to three such lengths to settle in.
    """
    turns = dt.cumsum(0)[:, :, None] / np.where(seconds > 0, seconds, np.inf) - random.uniform(1, 3, (dt.shape[1], 1))
    return np.asarray((turns > 0) & (turns % 2 < 1))


def random_gaps(shape: tuple[int, ...], longest: float, random: np.random.Generator) -> NDArray[np.bool_]:
    """One gap in a few windows, in all sensors or in some. `longest` is in rows."""
    steps, count, sensors = shape
    since = np.arange(steps)[:, None] - random.integers(steps, size=count)
    during = (since >= 0) & (since < np.exp(random.uniform(0, np.log(1 + longest), count)))
    affected = (random.random((count, sensors)) < 0.5) | (random.random((count, 1)) < 0.5)
    return during[:, :, None] & affected & (random.random((count, 1)) < _WITH_GAPS)
