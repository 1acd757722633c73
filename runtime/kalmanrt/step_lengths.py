"""Noticing a step that the system's motion cannot take."""

import math
from collections.abc import Callable

from kalmanrt.description import Description

_JITTER = 0.5  # of dt


class StepWarning(UserWarning):
    """Two readings are a time apart that the system's motion is not made for."""


class StepWatch:
    """Warns once for a model. To cost a step nothing, it is shown only those outside `shortest` to `longest`."""

    def __init__(self, model: Description, name: str, longest: float, warn: Callable[..., None]) -> None:
        """Steps beyond `longest` are of interest to the caller anyway."""
        self._model, self._name, self._longest, self._warn = model, name, longest, warn
        self.shortest = (1 - _JITTER) * model.dt if model.untimed else 0.0
        self._limit = (1 + _JITTER) * model.dt if model.untimed else model.longest_step or math.inf
        self.longest = min(self._limit, longest)

    def look_at(self, step: float) -> None:
        if self.shortest * (1 - 1e-3) <= step <= self._limit * (1 + 1e-3):  # times are rounded
            return
        self.shortest, self._limit, self.longest = 0.0, math.inf, self._longest
        self._warn(f"{self._name}: a step is {step:.6g} s. {step_note(self._model)}", StepWarning, stacklevel=5)


def step_note(model: Description) -> str:
    """The steps that the motion cannot take, and the cure. Empty if there are none."""
    if model.module:
        return f"{model.filter} knows no time, so every row moves it on by {model.dt:g} s. Give a row for each step."
    if model.untimed:
        return (
            f"The motion of {model.untimed[0]} ignores dt, so every row moves it on by {model.dt:g} s. "
            "Write it with dt or as a rate, or give one row for each usual step."
        )
    if model.longest_step:
        return (
            f"The motion is unstable over a step of more than {model.longest_step:.2g} s. "
            "Raise motion.substeps, or add empty rows."
        )
    return ""
