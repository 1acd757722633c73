"""The engine for `.so` files: a model's C, compiled for this machine."""

import atexit
import ctypes
import functools
import os
import shutil
import struct
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines import native_file
from kalmanrt.engines.engine import Floats, Outputs, blank_outputs
from kalmanrt.errors import ModelError


class NativeEngine:
    name = "native"

    def __init__(self, content: bytes, source: str) -> None:
        library, self.description, self.identity, self.sensors, self.max_delay = native_file.unpack(content, source)
        self.dtype: np.dtype[Any] = np.dtype(self.description.precision)
        try:
            loaded = _load(library)
        except OSError as error:
            raise ModelError(f"Cannot load {source}: {error}") from None
        # A single step is too short for releasing the GIL to pay; many are not.
        # Its three pointers are not declared, as checking their types would take as long as a small filter's step.
        self._one = ctypes.PYFUNCTYPE(ctypes.c_int)(("krt_native_one", loaded))
        self._arrays = 7 + bool(self.description.checks)
        pointers = [ctypes.c_void_p] * self._arrays
        self._many = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t, *pointers)(("krt_native_many", loaded))
        self._width = len(self.description.input_names) + 1
        self._pack = struct.Struct(f"{self._width}{self.dtype.char}").pack
        side, values = len(self.description.errors), len(self.description.states) + len(self.description.outputs)
        self._state_bytes = self.description.state_layout.size * self.dtype.itemsize
        estimate_bytes = (values + side * side * self.description.covariance) * self.dtype.itemsize
        self._output_bytes = self._state_bytes + estimate_bytes
        self._state, self._estimate = slice(self._state_bytes), slice(self._state_bytes, None)

    def step(self, reading: Sequence[float], state: bytes) -> tuple[bytes, bytes] | None:
        if type(state) is not bytes or len(state) != self._state_bytes:
            raise ValueError("The state is of another model.")
        output = bytes(self._output_bytes)  # nothing else has it yet, so C may fill it. A ctypes array is slower
        if self._one(self._pack(*reading), state, output):
            return None
        return output[self._estimate], output[self._state]

    def step_batch(self, readings: Floats, states: Floats) -> Outputs:
        return self.step_log(readings, np.arange(len(states)), states)

    def step_log(self, readings: Floats, tracks: NDArray[np.intp], states: Floats) -> Outputs:
        readings, tracks = np.ascontiguousarray(readings, self.dtype), np.ascontiguousarray(tracks, np.intp)
        # C would take a wrong size out on the memory round it.
        fits = readings.shape == (len(tracks), self._width) and ((tracks >= 0) & (tracks < len(states))).all()
        if not (fits and states.flags.carray and states.dtype == self.dtype and states[0].nbytes == self._state_bytes):
            raise ValueError("The arrays do not fit the model.")
        outputs = blank_outputs(self.description, len(readings), self.dtype)
        arrays = (readings, tracks, states, *outputs)[: self._arrays]
        self._many(len(readings), *(None if array is None else array.ctypes.data for array in arrays))
        return outputs


@functools.cache
def _load(library: bytes) -> ctypes.CDLL:
    """Load a private copy. The system knows a library by its path, and would hand back an old one of that name."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        descriptor = os.memfd_create("kalmanrt-model")  # stays open, so that its number is never used again
        with open(descriptor, "wb", closefd=False) as file:
            file.write(library)
        return ctypes.CDLL(f"/proc/self/fd/{descriptor}")
    # Windows loads no file that is open, and deletes none that is loaded.
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(), ignore_errors=True)
    (copy := Path(folder, "model.so")).write_bytes(library)
    return ctypes.CDLL(str(copy))
