"""The engine for `.onnx` files: onnxruntime on one thread."""

import hashlib
import struct
import sys
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import onnxruntime
from numpy.typing import NDArray

from kalmanrt.checks import HEALTHY, SCORE
from kalmanrt.description import METADATA_KEY, SENSORS_KEY, Description
from kalmanrt.engines import shortcuts
from kalmanrt.engines.engine import Floats, Outputs, blank_outputs, state_reader, waves
from kalmanrt.engines.self_contained import has_external_data
from kalmanrt.errors import ModelError
from kalmanrt.file_kind import FileKind, kind_of

_TYPES = {"float32": "tensor(float)", "float64": "tensor(double)"}
_BEST_BATCH = 256  # with more rows, a wide layer no longer fits in the cache


class _Graph:
    """A session whose tensors for a single step lie in `parts`, and are bound once."""

    def __init__(self, session: Any, description: Description, parts: dict[str, Floats], source: str) -> None:
        _check_tensors(session, description, source)
        shapes = _tensor_shapes(description)
        self.session, self._binding = session, session.io_binding()
        for name, part in parts.items():
            bind = self._binding.bind_input if name in ("reading", "state") else self._binding.bind_output
            bind(name, "cpu", 0, part.dtype.type, (1, *shapes[name]), part.ctypes.data)
        try:  # the public method spends as long as three nodes on checks that hold once and for all here
            self.run = partial(session._sess.run_with_iobinding, self._binding._iobinding, None)
            self.run()
        except (AttributeError, TypeError):
            self.run = partial(session.run_with_iobinding, self._binding)


class OnnxEngine:
    name = "onnxruntime"

    def __init__(self, content: bytes, source: str) -> None:
        session = open_session(content, source)
        metadata = session.get_modelmeta().custom_metadata_map
        if METADATA_KEY not in metadata:
            raise ModelError(
                f"{source} is an ONNX file but not a kalmanrt model: it has no {METADATA_KEY!r} metadata. "
                "Make one with `kalmanrt export`."
            )
        self.description = description = Description.from_json(metadata[METADATA_KEY], source)
        self.sensors = str(metadata.get(SENSORS_KEY, ""))
        self.identity = hashlib.sha256(content).digest()
        self.dtype: np.dtype[Any] = np.dtype(description.precision)
        self._outputs, self._observations = list(_tensor_shapes(description))[2:], len(description.observations)
        _check_tensors(session, description, source)  # before any memory is laid out by the metadata's sizes
        parts = self._lay_out()
        self._whole = self._usual = self._blank = self._full = _Graph(session, description, parts, source)
        self._longest_dt, self._for_batches = -1.0, [self._whole] * 3
        if shortcuts.KEY in metadata and (found := shortcuts.unpack(metadata[shortcuts.KEY], source)):

            def opened(graphs: shortcuts.Graphs) -> list[_Graph]:
                return [_Graph(open_session(graph, source), description, parts, source) for graph in graphs]

            self._longest_dt, self._for_batches = found.longest_dt, opened(found.batch)
            self._usual, self._blank, self._full = opened(found.single) if found.single else self._for_batches
        self._flags = slice(description.state_layout.known, description.running_index + 1)
        self._flag_bytes = slice(self._flags.start * self.dtype.itemsize, self._flags.stop * self.dtype.itemsize)
        self._running = np.ones(self._flags.stop - self._flags.start, self.dtype).tobytes()
        self._checks = checks = description.checks
        self._score = state_reader(description, checks.first + SCORE) if checks and checks.is_tested else None

    def _lay_out(self) -> dict[str, Floats]:
        """The tensors of a single step, end to end in one buffer."""
        shapes = _tensor_shapes(self.description)
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        self._buffer = np.zeros(ends[-1], self.dtype)
        parts = dict(zip(shapes, np.split(self._buffer, ends[:-1]), strict=True))
        self._pack = struct.Struct(f"{ends[0]}{self.dtype.char}").pack_into
        self._reading = parts["reading"].data.cast("B")
        self._state = parts["state"].data.cast("B")
        self._estimate = self._buffer[ends[1] : ends[-2]].data
        self._next_state = parts["next_state"].data
        width = self.dtype.itemsize
        self._top_bytes = slice(width - 1 if sys.byteorder == "little" else 0, None, width)
        self._lock = threading.Lock()  # onnxruntime lets other threads run while it uses the buffer
        return parts

    def step(self, reading: Sequence[float], state: bytes, may_cut_short: bool = True) -> tuple[bytes, bytes] | None:
        graph = self._whole
        may_cut_short = may_cut_short and (not self._score or self._score(state)[0] <= HEALTHY)
        if may_cut_short and reading[-1] <= self._longest_dt and state[self._flag_bytes] == self._running:
            if (total := sum(reading)) == total:
                graph = self._full
            elif reading[0] != reading[0] and all(value != value for value in reading[: self._observations]):
                graph = self._blank
            else:
                graph = self._usual
        with self._lock:
            self._pack(self._reading, 0, *reading)
            self._state[:] = state
            graph.run()
            estimate, after = self._estimate.tobytes(), self._next_state.tobytes()
        # The state holds the estimate, so one test covers both. Only NaN, infinity and the very largest
        # numbers have these top bytes, and searching for them costs a tenth of a numpy call.
        top = after[self._top_bytes]
        if (0x7F in top or 0xFF in top) and not np.isfinite(np.frombuffer(after, self.dtype)).all():
            # A shortcut may overflow on a value that the whole graph copes with.
            return None if graph is self._whole else self.step(reading, state, False)
        return estimate, after

    def step_batch(self, readings: Floats, states: Floats) -> Outputs:
        graph, checks = self._whole, self._checks
        if (readings[:, -1] <= self._longest_dt).all() and (states[:, self._flags] == 1).all():
            usual, blank, full = self._for_batches if len(states) != 1 else (self._usual, self._blank, self._full)
            is_absent = np.isnan(readings)
            graph = blank if is_absent[:, : self._observations].all() else usual if is_absent.any() else full
        *results, next_states = self._run_rows(graph, readings, states)
        refused, finite = np.zeros(len(states), np.bool_), np.isfinite(next_states)
        if graph is not self._whole:
            again = ~checks.are_healthy(states[:, checks.span]) if checks else refused
            if (again := again if finite.all() else again | ~finite.all(axis=1)).any():
                parts = self._run_rows(self._whole, readings[again], states[again])
                for whole, part in zip((*results, next_states), parts, strict=True):
                    whole[again] = part
                finite = np.isfinite(next_states)
        if not finite.all():
            refused[:] = ~finite.all(axis=1)
            next_states[refused] = states[refused]
            for result in results:
                result[refused] = np.nan
        states[:] = next_states
        named = dict(zip(self._outputs, results, strict=False))
        found = next_states[:, checks.span] if checks else None
        return Outputs(named["estimate"], named.get("covariance"), refused, named.get("outputs"), found)

    def _run_rows(self, graph: _Graph, readings: Floats, states: Floats) -> list[Floats]:
        if (count := round(len(states) / _BEST_BATCH)) > 1:
            runs = map(partial(self._run_rows, graph), np.array_split(readings, count), np.array_split(states, count))
            return [np.concatenate(parts) for parts in zip(*runs, strict=True)]
        results: list[Floats] = graph.session.run(self._outputs, {"reading": readings, "state": states})
        return results

    def step_log(self, readings: Floats, tracks: NDArray[np.intp], states: Floats) -> Outputs:
        outputs = blank_outputs(self.description, len(readings), self.dtype)
        for rows in waves(tracks):
            if len(rows) == 1:
                self._step_row(readings, rows[0], states[tracks[rows[0]]], outputs)
                continue
            chosen = states[tracks[rows]]
            for whole, part in zip(outputs, self.step_batch(readings[rows], chosen), strict=True):
                if whole is not None:
                    whole[rows] = part
            states[tracks[rows]] = chosen
        return outputs

    def _step_row(self, readings: Floats, row: int, state: Floats, outputs: Outputs) -> None:
        result = self.step(readings[row].tolist(), state.tobytes())
        if result is not None:
            state[:] = np.frombuffer(result[1], self.dtype)
        if self._checks and outputs.checks is not None:
            outputs.checks[row] = state[self._checks.span]
        if result is None:
            outputs.refused[row] = True
            return
        values = np.frombuffer(result[0], self.dtype)
        for part in (outputs.mean, outputs.covariance, outputs.outputs):
            if part is not None:
                part[row].flat, values = values[: part[row].size], values[part[row].size :]


def _check_tensors(session: Any, description: Description, source: str) -> None:
    shapes, tensors = _tensor_shapes(description), [*session.get_inputs(), *session.get_outputs()]
    found = {tensor.name: tuple(tensor.shape[1:]) for tensor in tensors}
    if found != shapes:
        raise ModelError(f"{source} is damaged: its tensors are {found}, and its metadata says {shapes}.")
    if {tensor.type for tensor in tensors} != {_TYPES[description.precision]}:
        raise ModelError(f"{source} is damaged: its metadata says {description.precision}, and its tensors are not.")


def _tensor_shapes(description: Description) -> dict[str, tuple[int, ...]]:
    """Each tensor's shape without its batch axis: the two inputs, then the outputs."""
    side, state = len(description.errors), (description.state_layout.size,)
    return {
        "reading": (len(description.input_names) + 1,),
        "state": state,
        "estimate": (len(description.states),),
        **({"covariance": (side, side)} if description.covariance else {}),
        **({"outputs": (len(description.outputs),)} if description.outputs else {}),
        "next_state": state,
    }


def open_session(content: bytes, source: str) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_reuse = False  # checking that a buffer can be reused costs more than these small ones do
    options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED  # as written, which keeps a batch in cache
    options.log_severity_level = 4
    try:
        if not has_external_data(content):
            return onnxruntime.InferenceSession(
                content, options, providers=["CPUExecutionProvider"], enable_fallback=False
            )
    except Exception as error:  # onnxruntime's errors share no base class
        if kind_of(content) in (FileKind.CHECKPOINT, FileKind.TORCH):
            raise ModelError(
                f"{source} looks like a checkpoint, not a model. Make a model of it with `kalmanrt export`."
            ) from None
        cause = " ".join(str(error).split(" : ")[-1].split())[:200]
        raise ModelError(f"{source} is cut off, damaged or not an ONNX model ({cause})") from None
    raise ModelError(f"{source} has external data: it would read other files. A kalmanrt model is one whole file.")
