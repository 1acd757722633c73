"""Noticing values that float32 cannot hold finely enough."""

import math
import warnings

import numpy as np

from kalmanrt.description import Description

_COARSE = 2**18  # times its noise: from here on, rounding a value moves it by about a fiftieth of that


class PrecisionWarning(UserWarning):
    """A float32 model is given values that need float64."""


class CoarsenessWatch:
    """Warns once for a model. To cost a step nothing, it is shown only the values beyond its `limits`."""

    def __init__(self, model: Description, name: str) -> None:
        self._model, self._name, self._coarse = model, name, coarse_limits(model)
        self._open = [float(np.finfo(model.precision).max)] * len(model.input_names)
        self.limits = [-1.0] * len(self._coarse) + self._open[len(self._coarse) :]  # so that it sees each first value
        self._suspects: dict[int, float] = {}

    def look_at(self, place: int, value: float) -> None:
        """A lone wild value is no reason for float64, so a later one must come twice."""
        is_first, self.limits[place] = self.limits[place] < 0, min(self._coarse[place], self._open[place])
        if abs(value) <= self._coarse[place]:
            return
        if is_first or math.isclose(value, self._suspects.get(place, 0), rel_tol=0.01):
            self.limits[:] = self._open
            warnings.warn(f"{self._name}: {too_coarse(self._model, place, value)}", PrecisionWarning, stacklevel=5)
        self._suspects[place] = value


def coarse_limits(model: Description) -> list[float]:
    """For each observation, the size beyond which it is too coarse. A float64 model has none."""
    return [_COARSE * noise for noise in model.observation_std if model.precision == "float32"]


def too_coarse(model: Description, place: int, value: float) -> str:
    return (
        f"{model.observations[place].name} is about {value:.7g}, which float32 rounds in steps of "
        f"{np.spacing(np.float32(abs(value))):.2g}: too coarse for its noise of {model.observation_std[place]:.2g}. "
        'Put precision = "float64" in the system file.'
    )
