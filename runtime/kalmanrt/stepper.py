"""An engine, with all that a track needs to know of its model."""

import math
from collections.abc import Mapping

import numpy as np

from kalmanrt.engines.engine import Engine, Floats
from kalmanrt.errors import KalmanrtError, state_index
from kalmanrt.readings import RowBuilder, number
from kalmanrt.recovery import Recovery


class Stepper:
    def __init__(self, engine: Engine, name: str) -> None:
        self.engine = engine
        self.name = name
        self.description = engine.description
        self.identity = engine.identity.hex()
        self.dtype = engine.dtype
        self.largest = float(np.finfo(self.dtype).max)
        self.dt = self.description.dt
        self.states = self.description.state_names
        self.inputs = self.description.input_names
        self.build_row = RowBuilder(self.description, name).build
        self.recovery = Recovery(engine)

    def new_state(self, start: Mapping[str, float] | None = None) -> Floats:
        """That of a track before its first reading. `start` replaces the system's `start` for some states."""
        layout = self.description.state_layout
        state: Floats = np.zeros(layout.size, self.dtype)
        if not isinstance(start, Mapping | None):
            raise KalmanrtError(f"`start` maps names to numbers, as in {{{self.states[0]!r}: 0.0}}.")
        for name, given in (start or {}).items():
            index = state_index(name, self.states)
            if not math.isnan(value := number(name, given, self.largest)):
                state[layout.mean + index] = value
                state[layout.known + index] = 1
        return state

    def running_state(self, mean: Floats, covariance: Floats | None, controls: Floats | float = 0.0) -> Floats:
        """That of a track which has this estimate, and whose network remembers nothing yet."""
        description, state = self.description, self.new_state(dict(zip(self.states, mean.tolist(), strict=True)))
        state[description.control_places] = controls
        if (result := self.engine.step([math.nan] * len(self.inputs) + [0.0], state.tobytes())) is None:
            raise KalmanrtError(f"{self.name} has no finite result at this estimate.")
        state = np.frombuffer(result[1], self.dtype).copy()
        state[: len(mean)] = mean
        if covariance is not None and description.covariance:
            state[description.triangle_places] = covariance[np.triu_indices(len(covariance))]
        return state
