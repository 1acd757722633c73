"""The result of one step."""

from functools import cached_property
from typing import Any

import numpy as np

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import state_index
from kalmanrt.recovery import Refusals
from kalmanrt.stepper import Stepper


class Estimate:
    """A mean and a covariance. Both hold NaN while the track waits for its `start` observations."""

    __slots__ = ("__dict__", "__weakref__", "_model", "_raw", "_refusals", "_state", "restarted", "time")

    def __init__(
        self,
        model: Stepper,
        raw: bytes,
        time: float | None,
        restarted: bool = False,
        state: bytes = b"",
        refusals: Refusals | None = None,
    ) -> None:
        self._model = model
        self._raw = raw  # arrays are made on demand: most loops read few of them
        self.time = time
        self.restarted = restarted  # the track started afresh with this reading
        self._state, self._refusals = state, refusals  # the track's, after it

    @property
    def healthy(self) -> bool:
        """False while the track's recent innovations say that its covariance is not to be believed."""
        return not self._state or self._model.recovery.is_healthy(self._state, self._refusals)

    @property
    def names(self) -> tuple[str, ...]:
        """The states, in the order of `mean`."""
        return self._model.states

    @cached_property
    def mean(self) -> Floats:
        """A value for each state."""
        return np.frombuffer(self._raw, self._model.dtype, len(self.names)).copy()

    @cached_property
    def covariance(self) -> Floats | None:
        """Its axes are the description's `errors`: the states, less each rotation's w. None if the filter has none."""
        if not self._model.description.covariance:
            return None
        first, side = len(self.names), len(self._model.description.errors)
        return np.frombuffer(self._raw, self._model.dtype)[first : first + side * side].reshape(side, side).copy()

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The system file's `[outputs]`."""
        names = self._model.description.output_names
        return dict(zip(names, np.frombuffer(self._raw, self._model.dtype)[-len(names) :].tolist(), strict=False))

    @property
    def std(self) -> Floats | None:
        """The roots of the covariance's diagonal. None if the filter has no covariance."""
        return None if self.covariance is None else standard_deviations(self.covariance)

    @property
    def started(self) -> bool:
        """False while the track waits for the observations that its `start` reads."""
        return not np.isnan(self.mean[0])

    def __getitem__(self, name: str) -> float:
        """A state or an output."""
        index = state_index(name, self._model.shown)
        return float(self.mean[index]) if index < len(self.names) else self.outputs[name]

    def __repr__(self) -> str:
        return f"Estimate({', '.join(f'{name}={self[name]:.6g}' for name in self.names)})"


def as_lists(model: Stepper, raw: bytes) -> tuple[Any, Any, Any]:
    """The mean, the rows of the covariance and the outputs in the result of an engine's single step."""
    mean, *rows, outputs = map(model.unpack_result(raw).__getitem__, model.result_parts)
    return mean, rows or None, outputs


def standard_deviations(covariance: Floats) -> Floats:
    # A variance of zero can round to just below it.
    deviations: Floats = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    return deviations
