"""An engine, with all that a track needs to know of its model."""

import math
import struct
import warnings
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np

from kalmanrt.engines.engine import Engine, Floats
from kalmanrt.errors import KalmanrtError
from kalmanrt.forecaster import Forecaster
from kalmanrt.precision import CoarsenessWatch
from kalmanrt.readings import RowBuilder
from kalmanrt.recovery import Recovery
from kalmanrt.resetting import Named, with_values
from kalmanrt.step_lengths import StepWatch


class Stepper:
    def __init__(self, engine: Engine, name: str, warn: Callable[..., None] = warnings.warn) -> None:
        self.engine = engine
        self.name = name
        self.description = engine.description
        self.identity = engine.identity.hex()
        self.dtype = engine.dtype
        self.largest = float(np.finfo(self.dtype).max)
        self.dt = self.description.dt
        self.states = self.description.state_names
        self.shown = self.states + self.description.output_names
        self.inputs = self.description.input_names
        self.coarseness = CoarsenessWatch(self.description, name, warn)
        self.build_row = RowBuilder(self.description, self.coarseness).build
        self.recovery = Recovery(engine)
        self.steps = StepWatch(self.description, name, self.recovery.long_step, warn)
        side = len(self.description.errors) * self.description.covariance
        ends = [0, *accumulate([len(self.states), *[side] * side, len(self.description.outputs)])]
        self.result_parts = [*starmap(slice, pairwise(ends))]  # of a step's: the mean, each row of P, and the outputs
        self.unpack_result = struct.Struct(f"{ends[-1]}{self.dtype.char}").unpack

    @cached_property
    def forecaster(self) -> Forecaster:
        return Forecaster(self.engine, self.name)

    def new_state(self, start: Named = None, start_std: Named = None) -> Floats:
        """That of a track before its first reading. The two replace the system's own, for some states."""
        state: Floats = np.zeros(self.description.state_layout.size, self.dtype)
        if start is None and start_std is None:
            return state
        return with_values(self.engine, state, start, start_std, ("start", "start_std"))

    def holds_start_std(self, state: bytes) -> bool:
        """The track waits with a `start_std` in its triangle, which a model without `takes_start_std` would drop."""
        description, width = self.description, self.dtype.itemsize
        running, triangle = description.running_index * width, description.triangle_indices
        if description.takes_start_std or any(state[running : running + width]):
            return False
        return any(state[triangle.start * width : triangle.stop * width])

    def keeping_start_std(self, before: bytes, after: bytes) -> bytes:
        state, triangle = np.frombuffer(after, self.dtype).copy(), self.description.triangle_indices
        if not state[self.description.running_index]:
            state[triangle] = np.frombuffer(before, self.dtype)[triangle]
        return state.tobytes()

    def running_state(self, mean: Floats, covariance: Floats | None, controls: Floats | float = 0.0) -> Floats:
        """That of a track which has this estimate, and whose network remembers nothing yet."""
        description, state = self.description, self.new_state(dict(zip(self.states, mean.tolist(), strict=True)))
        state[description.control_indices] = controls
        if (result := self.engine.step([math.nan] * len(self.inputs) + [0.0], state.tobytes())) is None:
            raise KalmanrtError(f"{self.name} has no finite result at this estimate.")
        state = np.frombuffer(result[1], self.dtype).copy()
        state[: len(mean)] = mean
        if covariance is not None and description.covariance:
            state[description.triangle_indices] = covariance[np.triu_indices(len(covariance))]
        return state
