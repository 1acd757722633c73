"""Opening a checkpoint of any kind, or a system, by what the file holds."""

from collections.abc import Callable
from pathlib import Path

from kalmanrt.errors import KalmanrtError
from kalmanrt.file_kind import FileKind, file_kind
from kalmanrt_export.expectation import Expectation, Opened, agreeing
from kalmanrt_export.importing.research_checkpoint import ResearchCheckpoint
from kalmanrt_export.importing.torch_file import read_torch_file
from kalmanrt_export.model_file import export_onnx
from kalmanrt_logs.output import PathLike
from kalmanrt_models.checkpoint import Checkpoint, load_checkpoint, read_safetensors
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import load_system

_CHECKPOINT_SUFFIXES = (".pt", ".pth", ".ckpt", ".safetensors")


def open_research(path: Path) -> ResearchCheckpoint | None:
    """None if `path` is one of our own checkpoints, or no checkpoint."""
    kind = file_kind(path)
    if kind is FileKind.CHECKPOINT:
        metadata, tensors = read_safetensors(path)
        return ResearchCheckpoint(path, tensors) if metadata is None else None
    return ResearchCheckpoint(path, read_torch_file(path)) if kind is FileKind.TORCH else None


def open_checkpoint(path: Path, system: str | None, variant: str | None, warn: Callable[[str], None]) -> Checkpoint:
    """Ours or a research one. `system` is a file or a built-in name, and replaces any in the checkpoint."""
    kind, size = file_kind(path), path.stat().st_size
    if kind in (FileKind.ONNX, FileKind.NATIVE):
        raise KalmanrtError(
            f"{path} is a model, which has no way back to torch. Give the checkpoint that it came from."
        )
    if kind in (FileKind.OTHER, FileKind.ZIP):
        raise KalmanrtError(f"{path} ({size:,} bytes) is cut off, damaged or not a checkpoint.")
    given = load_system(system, may_leave_out=True) if system else None
    if research := open_research(path):
        return research.to_checkpoint(given, variant, warn)
    if variant:
        raise KalmanrtError(f"--variant goes with a research checkpoint, and {path} holds its own settings.")
    return load_checkpoint(path, given)


def exported(
    source: Checkpoint | PathLike,
    system: str | None,
    variant: str | None,
    warn: Callable[[str], None],
    expected: Expectation | None,
) -> Opened:
    """The model of a checkpoint or a system. Raises if it does not give what is `expected`."""
    name, assurance = (
        "The filter" if isinstance(source, Checkpoint) else str(source),
        "It agrees with the torch filter.",
    )
    if expected and not isinstance(source, Checkpoint) and (research := open_research(Path(source))):
        candidates = research.candidates(load_system(system, may_leave_out=True) if system else None, variant)
        research.tell_notes(warn)
        return agreeing(
            {key: export_onnx(candidate.filter) for key, candidate in candidates.items()}, assurance, name, expected
        )
    checkpoint = source if isinstance(source, Checkpoint) else open_source(name, system, variant, warn)
    if checkpoint.is_imported:
        assurance = "It has the authors' forward pass. To check that against your own code, add --expect and --log."
    return agreeing({"": export_onnx(checkpoint.filter)}, assurance, name, expected)


def open_source(source: str, system: str | None, variant: str | None, warn: Callable[[str], None]) -> Checkpoint:
    """A checkpoint, or for a system its plain EKF."""
    path = Path(source)
    if file_kind(path) is not FileKind.OTHER or (path.is_file() and path.suffix in _CHECKPOINT_SUFFIXES):
        return open_checkpoint(path, system, variant, warn)
    checkpoint = Checkpoint(build_filter("ekf", load_system(source)))
    if system or variant:
        raise KalmanrtError(f"--system and --variant go with a checkpoint, and {source} is a system itself.")
    return checkpoint
