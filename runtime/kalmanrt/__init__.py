"""Learned Kalman filters: load a model and step its tracks, or simulate, train, export and evaluate one.

This front door is the only module that reaches up to the other packages. It loads each when it is first used, so a
device that only steps tracks needs none of them.
"""

from typing import TYPE_CHECKING, Any

from kalmanrt.batch import Batch
from kalmanrt.errors import KalmanrtError, LogError, ModelError, ReadingError
from kalmanrt.estimate import Estimate
from kalmanrt.expected import Expected
from kalmanrt.extras import check_installed
from kalmanrt.fleet import Estimates
from kalmanrt.lazy import lazily
from kalmanrt.model import Model
from kalmanrt.precision import PrecisionWarning
from kalmanrt.step_lengths import StepWarning
from kalmanrt.track import Track
from kalmanrt.version import VERSION

if TYPE_CHECKING:
    from kalmanrt_export.api import export as export
    from kalmanrt_export.modules.api import export_module as export_module
    from kalmanrt_models.api import simulate as simulate
    from kalmanrt_models.api import smooth as smooth
    from kalmanrt_models.training.api import train as train
    from kalmanrt_report.api import evaluate as evaluate

__version__ = VERSION
__all__ = [
    "Batch",
    "Estimate",
    "Estimates",
    "Expected",
    "KalmanrtError",
    "LogError",
    "Model",
    "ModelError",
    "PrecisionWarning",
    "ReadingError",
    "StepWarning",
    "Track",
]
# Not in `__all__`, or `from kalmanrt import *` would need torch.
_HOMES = {
    "evaluate": "kalmanrt_report.api",
    "export": "kalmanrt_export.api",
    "export_module": "kalmanrt_export.modules.api",
    "simulate": "kalmanrt_models.api",
    "smooth": "kalmanrt_models.api",
    "train": "kalmanrt_models.training.api",
}
_EXTRAS = {"export": "compile", "export_module": "train", "simulate": "train", "smooth": "train", "train": "train"}
if not TYPE_CHECKING:  # or mypy would take any name
    __getattr__ = lazily(__name__, _HOMES, _EXTRAS)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})


def _run_log(*arguments: Any, **options: Any) -> Any:
    from kalmanrt_logs.api import run_model

    return run_model(*arguments, **options)


def _compile(content: bytes, model: Model) -> bytes:
    check_installed("compile")
    from kalmanrt_export.api import compiled

    return compiled(content, model)


Model._run_log, Model._compile = _run_log, _compile
