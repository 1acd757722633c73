"""Where a reading alone puts each state, so that readings can be drawn among the estimates."""

from functools import cached_property

import numpy as np

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import ModelError
from kalmanrt.fleet import reading_tensor
from kalmanrt.model import Model

_PROBES = 6


class Sightings:
    """A state is seen by a sensor that is linear in it alone, or else through a `start` that reads observations.

    Both are found by trying the model. NaN stands for all that is unknown.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def __call__(self, values: Floats) -> Floats:
        """rows × inputs → rows × states"""
        model = self._model
        seen, started = np.full((len(values), len(model.states)), np.nan), model.recovery.waits.copy()
        started[[state for state, *_ in self._direct]] = False
        if started.any():
            states = np.zeros((len(values), model.description.state_layout.size), model.dtype)
            seen[:, started] = model.engine.step_batch(reading_tensor(model, values, 0.0), states).mean[:, started]
        for state, index, offset, slope in self._direct:
            seen[:, state] = np.where(np.isnan(seen[:, state]), (values[:, index] - offset) / slope, seen[:, state])
        return seen

    @cached_property
    def _direct(self) -> list[tuple[int, int, float, float]]:
        """(state, observation, offset, slope)"""
        model, random = self._model, np.random.default_rng(0)
        if not model.engine.sensors:
            return []
        means = random.normal(size=(_PROBES, len(model.states))) * np.geomspace(0.5, 100, _PROBES)[:, None]
        means = model.description.space.whole(means)
        states = np.array([model.new_state(dict(zip(model.states, mean.tolist(), strict=True))) for mean in means])
        readings = reading_tensor(model, random.normal(size=(_PROBES, len(model.inputs))), model.dt)
        try:
            expected = model.forecaster.expected(readings, states)[:, : len(model.description.observations)]
        except ModelError:
            return []
        found = []
        for state, probes in enumerate(means.T):
            for index, read in enumerate(np.nan_to_num(expected.T.astype(np.float64), posinf=0, neginf=0)):
                slope, offset = np.polyfit(probes, read, 1)
                if np.abs(read - offset - slope * probes).max() < 1e-4 * np.ptp(read):
                    found.append((state, index, offset * (abs(offset) > 1e-6 * np.ptp(read)), float(f"{slope:.6g}")))
        return found
