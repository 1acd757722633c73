"""What a model expects its sensors to read, before it has seen them."""

import base64

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats, waves
from kalmanrt.errors import ModelError
from kalmanrt.model import Model
from kalmanrt.space import Space


class Forecaster:
    """A forecast is a row: the observations' expected values, then their errors' variances if the filter has those."""

    def __init__(self, model: Model) -> None:
        from kalmanrt.engines.onnx_engine import open_session  # a native model loads onnxruntime for this alone

        try:
            self._sensors = open_session(base64.b64decode(model.engine.sensors), model.name)
        except (ValueError, ModelError):
            raise ModelError(f"{model.name} cannot be scored without ground truth. Export it anew.") from None
        self._engine = model.engine
        self._count = len(model.description.observations)
        self.width = self._count + len(Space(model.description.observations).errors) * model.description.covariance

    def of_log(self, readings: Floats, tracks: NDArray[np.intp], states: Floats) -> Floats:
        """For the arguments of `Engine.step_log`. Each reading is also stepped aside with its observations absent."""
        before = np.empty((len(readings), states.shape[1]), states.dtype)
        for rows in waves(tracks):
            before[rows] = states[tracks[rows]]
            self._engine.step_log(readings[rows], tracks[rows], states)
        return self.of_states(readings, before)

    def of_states(self, readings: Floats, before: Floats) -> Floats:
        """For each reading and the state before it, which is overwritten."""
        blank = readings.copy()
        blank[:, : self._count] = np.nan
        has_prior = ~np.isnan(self._engine.step_batch(blank, before).mean[:, :1])
        return np.where(has_prior, self.expected(blank, before), np.nan)

    def expected(self, readings: Floats, states: Floats) -> Floats:
        """The forecast in each of `states` itself, with the controls of `readings`."""
        found: Floats = self._sensors.run(None, {"reading": readings, "state": states})[0]
        return found
