"""Scores, plots, and one self-contained HTML file of both."""

from typing import TYPE_CHECKING

from kalmanrt.lazy import lazily

if TYPE_CHECKING:
    from kalmanrt_report.api import Report, evaluate

__all__ = ["Report", "evaluate"]
__getattr__ = lazily(__name__, {"Report": "kalmanrt_report.api", "evaluate": "kalmanrt_report.api"})
