"""Systems, filters and their training, in torch."""

from typing import TYPE_CHECKING

from kalmanrt.lazy import lazily

if TYPE_CHECKING:
    from kalmanrt_models.api import simulate, smooth
    from kalmanrt_models.training.api import Trained, train
    from kalmanrt_report.api import evaluate

__all__ = ["Trained", "evaluate", "simulate", "smooth", "train"]
__getattr__ = lazily(
    __name__,
    {
        "Trained": "kalmanrt_models.training.api",
        "train": "kalmanrt_models.training.api",
        "simulate": "kalmanrt_models.api",
        "smooth": "kalmanrt_models.api",
        "evaluate": "kalmanrt_report.api",
    },
)
