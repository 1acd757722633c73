"""Gaps that training and validation cut into the observations, so that no filter meets one unprepared."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_models.rows import Array, Rows
from kalmanrt_models.systems.system import System

_TRIAL_OUTAGE = 50  # intervals of the slowest sensor
_SETTLING = 0.25  # of a run: a filter that has not yet aligned says little of what outages cost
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


def trial_outage(rows: Rows) -> float:
    """Its seconds, or 0. Sensors that never fail in the logs hide how well the controls alone carry the state."""
    seconds = _TRIAL_OUTAGE * float(np.nanmax([*rows.sensor_intervals, rows.system.dt]))
    clock, is_read = rows.dt.cumsum(), ~np.isnan(rows.observations)
    has_own = any(np.diff(clock[own]).max(initial=0) > seconds for own in is_read.T)
    return seconds * bool(rows.system.controls and not has_own and clock[-1] > 10 * seconds * rows.is_first.sum())


def training_outages(rows: Rows, given: Mapping[str, float]) -> Array:
    """As `outage_seconds`. But truth that is a sensor's own reading teaches nothing until that sensor is out."""
    seconds = outage_seconds(rows.system, given)
    if rows.copies and not seconds.any():
        seconds[:] = trial_outage(rows) * np.isin(np.arange(len(seconds)), _read_with(rows))
    return seconds


def _read_with(rows: Rows) -> list[int]:
    """The observations that come in the same rows as one that the truth copies, and so from the same receiver."""
    is_read = ~np.isnan(rows.observations)
    copied = is_read[:, [sensor for _, sensor in rows.copies]].any(axis=1)
    return [sensor for sensor, own in enumerate(is_read.T) if (own == copied).mean() > 0.999]


def first_outages(seconds: Array, durations: Array, random: np.random.Generator) -> Array:
    """For runs of these `durations`, the seconds in which each may settle before its first outage."""
    longest = seconds.max(initial=0)
    return np.asarray(np.maximum(longest, _SETTLING * durations) + random.uniform(0, 2 * longest, len(durations)))


def regular_gaps(clock: Array, seconds: Array) -> NDArray[np.bool_]:
    """steps × windows × values, for a `clock` of steps × windows.

    From its 0 on, a sensor is out for its `seconds`, and then back for as long.
    """
    turns = clock[:, :, None] / np.where(seconds > 0, seconds, np.inf)
    return np.asarray((turns > 0) & (turns % 2 < 1))


def random_gaps(shape: tuple[int, ...], longest: float, random: np.random.Generator) -> NDArray[np.bool_]:
    """One gap in a few windows, in all sensors or in some. `longest` is in rows."""
    steps, count, sensors = shape
    since = np.arange(steps)[:, None] - random.integers(steps, size=count)
    during = (since >= 0) & (since < np.exp(random.uniform(0, np.log(1 + longest), count)))
    affected = (random.random((count, sensors)) < 0.5) | (random.random((count, 1)) < 0.5)
    return during[:, :, None] & affected & (random.random((count, 1)) < _WITH_GAPS)
