"""A model file, loaded."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from kalmanrt import saved_track
from kalmanrt.batch import Batch
from kalmanrt.errors import KalmanrtError, ModelError, quoted, suggestion
from kalmanrt.file_kind import FileKind, kind_of
from kalmanrt.readings import number
from kalmanrt.recent import Recent
from kalmanrt.stepper import Stepper
from kalmanrt.track import Track


class Model(Stepper):
    """A filter, ready to run any number of tracks."""

    # The readers of logs and the compiler stand above this package, so the front door supplies these.
    _run_log: ClassVar[Callable[..., Any]]
    _compile: ClassVar[Callable[[bytes, "Model"], bytes]]

    @classmethod
    def load(cls, path: str | os.PathLike[str], engine: Literal["onnxruntime", "native"] = "onnxruntime") -> "Model":
        """Load a model file. The model is named by the file's stem.

        Args:
            path: A `.onnx` file, or a `.so` file, which always runs natively.
            engine: With `"native"`, a `.onnx` file is compiled once, and its library is kept in the user's cache.
                That needs the `compile` extra and a C compiler.

        Raises:
            ModelError: The file cannot be read, or is no model.
        """
        from kalmanrt.engines import cache
        from kalmanrt.engines.native_engine import NativeEngine

        if engine not in (choices := ("onnxruntime", "native")):
            raise KalmanrtError(f"Unknown engine {quoted(engine)}. {suggestion(engine, choices)}")
        file = Path(path)
        try:
            content = file.read_bytes()
        except OSError as error:
            raise ModelError(f"Cannot read the model {file}: {error.strerror}.") from None
        if kind_of(content) is FileKind.NATIVE:
            return cls(NativeEngine(content, str(file)), file.stem)
        if engine == "native" and (found := cache.cached(content, str(file))):
            return cls(found, file.stem)
        from kalmanrt.engines.onnx_engine import OnnxEngine  # it is large, and a native model does without it

        model = cls(OnnxEngine(content, str(file)), file.stem)
        if engine == "onnxruntime":
            return model
        cache.keep(model.engine.identity, library := Model._compile(content, model))
        return cls(NativeEngine(library, str(file)), file.stem)

    def track(
        self,
        start: Mapping[str, float] | None = None,
        resume: bytes | None = None,
        max_delay: float | None = None,
        start_std: Mapping[str, float] | None = None,
    ) -> Track:
        """Start a track, or resume a saved one.

        Args:
            start: Values that replace the system's `start`, for some states.
            resume: What `Track.save` gave.
            max_delay: The seconds by which a reading may be older than the latest. By default 0, or as the track was
                saved, or as a native library was exported.
            start_std: Values that replace the system's `start_std`.
        """
        if resume is not None and (start is not None or start_std is not None):
            raise KalmanrtError("Give `start` or `resume`, not both.")
        if resume is None:
            track = Track(self, self.new_state(start, start_std).tobytes(), None)
            max_delay = getattr(self.engine, "max_delay", None) if max_delay is None else max_delay
        else:
            track = Track(self, *saved_track.unpack(self, resume))
        if max_delay is not None:
            if not (seconds := number("max_delay", max_delay)) >= 0:
                raise KalmanrtError(f"`max_delay` is in seconds, 0 or more; got {max_delay}.")
            track.recent = Recent(seconds, track.recent.kept if track.recent else []) if seconds else None
        return track

    def batch(self, size: int, start: Mapping[str, float] | None = None) -> Batch:
        """Start many tracks that step together.

        Args:
            size: How many.
            start: Values that replace the system's `start`, in every track.
        """
        if size < 1:
            raise KalmanrtError(f"A batch needs one track or more, not {size}.")
        return Batch(self, np.tile(self.new_state(start), (size, 1)))

    def run(
        self,
        log: Any,
        *,
        map: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        covariance: bool = False,
        columns: Mapping[str, str] | None = None,
        time_unit: str | None = None,
        max_delay: float | None = None,
        diagnostics: bool = False,
    ) -> Any:
        """The estimates for each row of a log, with the columns that `kalmanrt run` writes.

        A frame gives a frame of its own kind, and any other log a dict of arrays.

        Args:
            log: A path, a pandas or Polars frame, or a mapping of columns.
            map: A map file, or a dict with what it would hold.
            covariance: Add a column `cov_A_B` for each entry of the covariance's upper triangle.
            columns: The log's header for each name that it spells otherwise.
            time_unit: The unit of the log's times: ns, us, ms, s, min, h or d.
            max_delay: Refuse rows that are later than this many seconds. By default all are sorted.
            diagnostics: Add the innovations, the log-likelihood and `healthy`.
        """
        return Model._run_log(
            self, log, covariance, diagnostics, max_delay, map=map, columns=columns, time_unit=time_unit
        )

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.description.filter} of {', '.join(self.states)}>"
