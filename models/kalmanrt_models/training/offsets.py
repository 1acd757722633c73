"""Lasting errors that training adds to observations where the logs have no truth, or too few bad spells.

Observations alone cannot tell a sensor's slow error from real motion, so a network would learn to follow it, and be
sure of itself. An added offset is an error whose size is known: the filter is scored against what was logged.
"""

from collections.abc import Sequence

import numpy as np

from kalmanrt_models.rows import Array

_EACH = 0.4  # the chance that a sensor is among them
_SIZES = (2.0, 20.0)  # in typical innovations
_LENGTHS = (0.02, 0.3)  # of a window


def _log_uniform(ends: tuple[float, float], count: int, random: np.random.Generator) -> Array:
    return np.exp(random.uniform(np.log(ends[0]), np.log(ends[1]), count))


def random_offsets(
    shape: tuple[int, ...], typical: Array, owners: Sequence[int], share: float, random: np.random.Generator
) -> Array:
    """steps × windows × values: one stretch in this `share` of the windows, with an offset in some sensors.

    Values with the same one of `owners` go together.
    """
    steps, count, sensors = shape
    since = np.arange(steps)[:, None] - random.integers(steps, size=count)
    during = (since >= 0) & (since < steps * _log_uniform(_LENGTHS, count, random))
    sizes = _log_uniform(_SIZES, count, random)[:, None] * (random.random((count, 1)) < share)
    chances = random.random((count, max(owners) + 1))
    sizes = sizes * (chances < np.maximum(chances.min(axis=1, keepdims=True) + 1e-9, _EACH))[:, owners]
    return np.asarray(during[:, :, None] * (sizes * typical * random.standard_normal((count, sensors))))
