"""Opening a checkpoint of any kind, or a system, by what the file holds."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from kalmanrt import KalmanrtError, Model
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt.file_kind import FileKind, file_kind
from kalmanrt_export.expectation import Expectation
from kalmanrt_export.importing.research_checkpoint import ResearchCheckpoint
from kalmanrt_export.importing.torch_file import read_torch_file
from kalmanrt_export.model_file import export_onnx
from kalmanrt_export.verification import ExportError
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
    if kind is FileKind.OTHER:
        raise KalmanrtError(f"{path} ({size:,} bytes) is cut off, damaged or not a checkpoint.")
    given = load_system(system, may_leave_out=True) if system else None
    if research := open_research(path):
        return research.to_checkpoint(given, variant, warn)
    if variant:
        raise KalmanrtError(f"--variant goes with a research checkpoint, and {path} holds its own settings.")
    return load_checkpoint(path, given)


class Opened(NamedTuple):
    content: bytes  # of a `.onnx` file
    assurance: str  # what it was checked against


def open_model(
    source: str,
    system: str | None,
    variant: str | None,
    warn: Callable[[str], None],
    expected: Expectation | None = None,
) -> Opened:
    """`source` itself, or the export of a checkpoint or a system. Raises if it does not give what is `expected`."""
    path, assurance = Path(source), "It agrees with the torch filter."
    if file_kind(path) is FileKind.ONNX or path.suffix == ".onnx":
        if system or variant:
            raise KalmanrtError(f"--system and --variant go with a checkpoint, and {source} is a model.")
        Model.load(path)
        contents, assurance = {"": path.read_bytes()}, ""
    elif expected and (research := open_research(path)):
        candidates = research.candidates(load_system(system, may_leave_out=True) if system else None, variant)
        research.tell_notes(warn)
        contents = {name: export_onnx(checkpoint.filter) for name, checkpoint in candidates.items()}
    else:
        checkpoint = open_source(source, system, variant, warn)
        contents = {"": export_onnx(checkpoint.filter)}
        if checkpoint.is_imported:
            assurance = "It has the authors' forward pass. To check that against your own code, add --expect and --log."
    if expected is None:
        return Opened(contents[""], assurance)
    found = {name: expected.compare(Model(OnnxEngine(content, source), source)) for name, content in contents.items()}
    best = min(found, key=found.__getitem__)
    if found[best].excess > 1:
        facts = "; ".join(f"as {name}, {fact}" if len(found) > 1 else fact for name, (_, fact) in found.items())
        raise ExportError(
            f"{source} does not give the estimates in {expected.estimates}, so nothing was written: {facts}. "
            "Look for a change to the forward pass, or for another f, h or start."
        )
    variant_found = f"It is the {best} variant. " * (len(found) > 1)
    return Opened(contents[best], f"{variant_found}It agrees with {expected.estimates} {found[best].fact}.")


def open_source(source: str, system: str | None, variant: str | None, warn: Callable[[str], None]) -> Checkpoint:
    """A checkpoint, or for a system its plain EKF."""
    path = Path(source)
    if file_kind(path) is not FileKind.OTHER or (path.is_file() and path.suffix in _CHECKPOINT_SUFFIXES):
        return open_checkpoint(path, system, variant, warn)
    checkpoint = Checkpoint(build_filter("ekf", load_system(source)))
    if system or variant:
        raise KalmanrtError(f"--system and --variant go with a checkpoint, and {source} is a system itself.")
    return checkpoint
