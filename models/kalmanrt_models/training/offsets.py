"""Lasting errors that training adds to observations where the logs have no truth, or too few bad spells.

Observations alone cannot tell a sensor's slow error from real motion, so a network would learn to follow it, and be
sure of itself. An added offset is an error whose size is known: the filter is scored against what was logged.
"""

import numpy as np

from kalmanrt_models.rows import Array

_WITH_OFFSETS = 0.5  # the share of windows
_SIZES = (2.0, 20.0)  # in typical innovations
_LENGTHS = (0.02, 0.3)  # of a window


def _log_uniform(ends: tuple[float, float], count: int, random: np.random.Generator) -> Array:
    return np.exp(random.uniform(np.log(ends[0]), np.log(ends[1]), count))


def random_offsets(shape: tuple[int, ...], typical: Array, share: float, random: np.random.Generator) -> Array:
    """steps × windows × values: one stretch in some windows, with a constant offset."""
    steps, count, sensors = shape
    since = np.arange(steps)[:, None] - random.integers(steps, size=count)
    during = (since >= 0) & (since < steps * _log_uniform(_LENGTHS, count, random))
    sizes = _log_uniform(_SIZES, count, random)[:, None] * (random.random((count, 1)) < share * _WITH_OFFSETS)
    return np.asarray(during[:, :, None] * (sizes * typical * random.standard_normal((count, sensors))))
