"""Noticing values that float32 cannot hold finely enough."""

import math
from collections.abc import Callable

import numpy as np

from kalmanrt.description import Description

_COARSE = 2**18  # times its noise: from here on, rounding a value moves it by about a fiftieth of that
_COARSE_ESTIMATE = 2 * _COARSE  # times its standard deviation, which is usually below the noise
_EVERY = 64  # steps
_EXACT = 1e-20  # a variance up to this is that of a known constant


class PrecisionWarning(UserWarning):
    """A float32 model is given values that need float64."""


class CoarsenessWatch:
    """Warns once for a model. To cost a step nothing, it is shown only the values beyond its `limits`."""

    def __init__(self, model: Description, name: str, warn: Callable[..., None]) -> None:
        self._model, self._name, self._coarse, self._tell = model, name, coarse_limits(model), warn
        self._open = [float(np.finfo(model.precision).max)] * len(model.input_names)
        self.limits = [-1.0] * len(self._coarse) + self._open[len(self._coarse) :]  # so that it sees each first value
        self._suspects: dict[int, float] = {}
        self.is_over = model.precision != "float32" or not model.covariance  # for estimates
        self.countdown = _EVERY  # of steps, until the next estimate is to be looked at

    def look_at(self, index: int, value: float) -> None:
        """A lone wild value is no reason for float64, so a later one must come twice."""
        is_first, self.limits[index] = self.limits[index] < 0, min(self._coarse[index], self._open[index])
        if abs(value) <= self._coarse[index]:
            return
        if is_first or math.isclose(value, self._suspects.get(index, 0), rel_tol=0.01):
            self._warn(too_coarse(self._model, index, value))
        self._suspects[index] = value

    def look_at_estimate(self, state: bytes) -> None:
        """A sensor that reports its accuracy can make a track far surer than the system file's noises tell."""
        self.countdown, model = _EVERY, self._model
        if self.is_over:
            return
        values = memoryview(state).cast("f")
        for error, index, at in zip(model.errors, model.space.index_of, model.variance_indices, strict=True):
            if _EXACT < values[at] < (values[index] / _COARSE_ESTIMATE) ** 2:
                self._warn(_too_coarse(error.name, values[index], f"its std of {values[at] ** 0.5:.2g}"))
                return

    def _warn(self, message: str) -> None:
        self.limits[:], self.is_over = self._open, True
        self._tell(f"{self._name}: {message}", PrecisionWarning, stacklevel=6)


def coarse_limits(model: Description) -> list[float]:
    """For each observation, the size beyond which it is too coarse. A float64 model has none."""
    return [_COARSE * noise for noise in model.observation_std if model.precision == "float32"]


def too_coarse(model: Description, index: int, value: float) -> str:
    return _too_coarse(model.observations[index].name, value, f"its noise of {model.observation_std[index]:.2g}")


def _too_coarse(name: str, value: float, beside: str) -> str:
    return (
        f"{name} is about {value:.7g}, which float32 rounds in steps of "
        f"{np.spacing(np.float32(abs(value))):.2g}: too coarse for {beside}. "
        'Put precision = "float64" in the system file.'
    )
