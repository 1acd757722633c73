"""`export`, for a notebook."""

import warnings
from pathlib import Path

from kalmanrt import Model
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_export.model_file import export_onnx
from kalmanrt_export.sources import open_model
from kalmanrt_logs.output import PathLike, replacing
from kalmanrt_models.checkpoint import Checkpoint


def export(
    source: Checkpoint | PathLike, path: PathLike, *, system: PathLike | None = None, variant: str | None = None
) -> Model:
    """Write a model to `path`, after checking that it computes what `source` does, and return it loaded."""
    is_given = isinstance(source, Checkpoint)
    with replacing(path, None if is_given else str(source), system) as draft:
        content = (
            export_onnx(source.filter)
            if isinstance(source, Checkpoint)
            else open_model(str(source), str(system) if system else None, variant, warnings.warn).content
        )
        draft.write_bytes(content)
    return Model(OnnxEngine(content, str(path)), Path(path).stem)
