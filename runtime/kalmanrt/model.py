"""A model file, loaded."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kalmanrt import saved_track
from kalmanrt.batch import Batch
from kalmanrt.engines.engine import Engine, Floats
from kalmanrt.errors import KalmanrtError, ModelError
from kalmanrt.estimate import state_index
from kalmanrt.file_kind import FileKind, kind_of
from kalmanrt.readings import RowBuilder, number
from kalmanrt.recent import Recent
from kalmanrt.track import Track


class Model:
    """A filter, ready to run any number of tracks."""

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

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Load a `.onnx` or a `.so` file. The model is named by the file's stem."""
        file = Path(path)
        try:
            content = file.read_bytes()
        except OSError as error:
            raise ModelError(f"Cannot read the model {file}: {error.strerror}.") from None
        # Each engine is imported when it is needed: onnxruntime is large, and a native model does without it.
        if kind_of(content) is FileKind.NATIVE:
            from kalmanrt.engines.native_engine import NativeEngine

            return cls(NativeEngine(content, str(file)), file.stem)
        from kalmanrt.engines.onnx_engine import OnnxEngine

        return cls(OnnxEngine(content, str(file)), file.stem)

    def track(
        self, start: Mapping[str, float] | None = None, resume: bytes | None = None, max_delay: float | None = None
    ) -> Track:
        """A new track, or with `resume` a saved one. `start` replaces the system's `start` for some states.

        A reading may be up to `max_delay` seconds older than the latest. By default that is 0, or as it was saved.
        """
        if resume is not None and start is not None:
            raise KalmanrtError("Give `start` or `resume`, not both.")
        if resume is None:
            state, time, recent = self._new_state(start).tobytes(), None, None
        else:
            state, time, recent = saved_track.unpack(self, resume)
        if max_delay is not None:
            if not (seconds := number("max_delay", max_delay)) >= 0:
                raise KalmanrtError(f"`max_delay` is in seconds, 0 or more; got {max_delay}.")
            recent = Recent(seconds, recent.kept if recent else []) if seconds else None
        return Track(self, state, time, recent)

    def batch(self, size: int, start: Mapping[str, float] | None = None) -> Batch:
        """`size` new tracks that step together."""
        if size < 1:
            raise KalmanrtError(f"A batch needs one track or more, not {size}.")
        return Batch(self, np.tile(self._new_state(start), (size, 1)))

    def _new_state(self, start: Mapping[str, float] | None) -> Floats:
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

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.description.filter} of {', '.join(self.states)}>"
