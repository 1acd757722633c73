"""Making the model file of a filter."""

import base64
import json
import math
from typing import Any

import onnx
import torch

from kalmanrt.description import METADATA_KEY, SENSORS_KEY
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_export.graph.emitting import to_onnx
from kalmanrt_export.verification import verify
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter


def export_onnx(filter_: Filter[Any]) -> bytes:
    """The content of a `.onnx` file, which has been run against `filter_` and found to agree."""
    flat = FlatFilter(filter_)
    description = flat.describe()
    examples = {
        "reading": torch.full((1, len(description.input_names) + 1), math.nan, dtype=filter_.system.dtype),
        "state": torch.zeros(1, description.state_layout.size, dtype=filter_.system.dtype),
    }
    model = to_onnx(flat, examples, ["estimate", *["covariance"] * description.covariance, "next_state"])
    sensors = base64.b64encode(to_onnx(flat.expected, examples, ["expected"]).SerializeToString()).decode()
    onnx.helper.set_model_props(model, {METADATA_KEY: json.dumps(description.to_dict()), SENSORS_KEY: sensors})
    onnx.checker.check_model(model, full_check=True)
    content: bytes = model.SerializeToString()
    verify(flat, OnnxEngine(content, "The exported model"))
    return content
