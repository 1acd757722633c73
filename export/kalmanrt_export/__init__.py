"""Checkpoints in, model files out."""

from typing import TYPE_CHECKING

from kalmanrt.lazy import lazily

if TYPE_CHECKING:
    from kalmanrt_export.api import export

__all__ = ["export"]
__getattr__ = lazily(__name__, {"export": "kalmanrt_export.api"})
