"""Making the model file of a filter."""

import base64
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import onnx
import torch

from kalmanrt.description import METADATA_KEY, SENSORS_KEY
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_compiler.onnx_graph.emitting import to_onnx
from kalmanrt_compiler.tracer import trace
from kalmanrt_export.verification import verify
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter


def export_onnx(filter_: Filter[Any]) -> bytes:
    """The content of a `.onnx` file, which has been run against `filter_` and found to agree."""
    flat = FlatFilter(filter_)
    description = flat.describe()
    reading = torch.full((1, len(description.input_names) + 1), math.nan, dtype=filter_.system.dtype)
    examples = reading, torch.zeros(1, description.state_layout.size, dtype=filter_.system.dtype)
    weights = [parameter for parameter in filter_.network_parameters() if parameter.dim() == 2]
    numbers = torch.cat([reading[0, :0], *(matrix.detach().flatten() for matrix in weights)]).numpy()

    def converted(function: Callable[..., Sequence[torch.Tensor]], *outputs: str) -> onnx.ModelProto:
        return to_onnx(trace(function, examples, weights), numbers, {"reading": True, "state": False}, outputs)

    model = converted(
        flat,
        "estimate",
        *["covariance"] * description.covariance,
        *["outputs"] * bool(description.outputs),
        "next_state",
    )
    sensors = base64.b64encode(converted(flat.sensors, "expected", "weighing").SerializeToString()).decode()
    onnx.helper.set_model_props(model, {METADATA_KEY: json.dumps(description.to_dict()), SENSORS_KEY: sensors})
    onnx.checker.check_model(model, full_check=True)
    content: bytes = model.SerializeToString()
    verify(flat, OnnxEngine(content, "The exported model"))
    return content
