"""Opening whatever `export` and `inspect` are given, by its content."""

from pathlib import Path

from kalmanrt.errors import KalmanrtError
from kalmanrt.file_kind import FileKind, file_kind
from kalmanrt_models.checkpoint import Checkpoint, load_checkpoint
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import load_system


def open_source(source: str, system: str | None = None) -> Checkpoint:
    """A checkpoint, or for a system its plain EKF. `system` is a file or a built-in name."""
    path = Path(source)
    kind = file_kind(path)
    if kind is FileKind.CHECKPOINT:
        return load_checkpoint(path, load_system(system) if system else None)
    if kind is FileKind.ONNX:
        raise KalmanrtError(f"{path} is a model already. Give a checkpoint or a system file.")
    checkpoint = Checkpoint(build_filter("ekf", load_system(source)))
    if system:
        raise KalmanrtError(f"--system goes with a checkpoint, and {source} is a system itself.")
    return checkpoint
