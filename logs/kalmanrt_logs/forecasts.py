"""What a model expects its sensors to read before it has seen them, and how it then weighs them."""

import base64
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats, Outputs, blank_outputs, waves
from kalmanrt.errors import ModelError
from kalmanrt.model import Model
from kalmanrt.space import Space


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


class Forecaster:
    """A forecast is a row: the observations' expected values, then their errors' variances if the filter has those."""

    def __init__(self, model: Model) -> None:
        from kalmanrt.engines.onnx_engine import open_session  # a native model loads onnxruntime for this alone

        try:
            self._sensors = open_session(base64.b64decode(model.engine.sensors), model.name)
        except (ValueError, ModelError):
            raise ModelError(f"{model.name} cannot be scored without ground truth. Export it anew.") from None
        self._engine = model.engine
        self._count, self._space = len(model.description.observations), Space(model.description.observations)
        self.width = self._count + len(self._space.errors) * model.description.covariance
        self.weighs = "weighing" in [output.name for output in self._sensors.get_outputs()]

    @classmethod
    def that_weighs(cls, model: Model) -> "Forecaster | None":
        """None for a model whose file does not say how it weighs its sensors."""
        forecaster = cls(model) if model.engine.sensors else None
        return forecaster if forecaster and forecaster.weighs else None

    def of_states(self, readings: Floats, before: Floats) -> Floats:
        """For each reading and the state before it, which is overwritten."""
        blank = readings.copy()
        blank[:, : self._count] = np.nan
        has_prior = ~np.isnan(self._engine.step_batch(blank, before).mean[:, :1])
        return np.where(has_prior, self.expected(blank, before), np.nan)

    def expected(self, readings: Floats, states: Floats) -> Floats:
        """The forecast in each of `states` itself, with the controls of `readings`."""
        found: Floats = self._sensors.run(["expected"], {"reading": readings, "state": states})[0]
        return found

    def weighings(self, readings: Floats, after: Floats) -> Floats:
        """rows × 2 × axes: each observation's noise as the filter used it, and 1 if it was gated. NaN is absent.

        The noise is 0 for a filter that has none.
        """
        found = self._sensors.run(["weighing"], {"reading": readings, "state": after})[0]
        is_absent = np.isnan(readings[:, None, self._space.place_of])
        return np.where(is_absent, np.nan, found.reshape(len(readings), 2, -1))
