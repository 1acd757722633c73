"""Making the model file of a filter."""

import base64
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import onnx
import torch
from torch import Tensor

from kalmanrt.description import METADATA_KEY, SENSORS_KEY
from kalmanrt.engines import shortcuts
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_compiler.onnx_graph.emitting import is_quicker_whole, to_onnx
from kalmanrt_compiler.onnx_graph.single import for_one_track
from kalmanrt_compiler.tracer import trace
from kalmanrt_export.verification import verify
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter

_SMALL = 100_000  # bytes of a graph, beside its weights
MOST_REPEATED = 200_000  # weights: with more, their arithmetic takes the time, and a shortcut would only copy them


def export_onnx(filter_: Filter[Any], keeps_matrices: bool | None = None) -> bytes:
    """The content of a `.onnx` file, which has been run against `filter_` and found to agree.

    By default the covariance stays a matrix if that is cheaper than scalars.
    """
    flat, system = FlatFilter(filter_), filter_.system
    description = flat.describe()
    reading = torch.full((1, len(description.input_names) + 1), math.nan, dtype=system.dtype)
    examples = reading, torch.zeros(1, description.state_layout.size, dtype=system.dtype)
    used = (network.parameters() for network in system.networks.members if network.is_used())
    weights = [parameter for parameter in chain(flat.filter.network_parameters(), *used) if parameter.dim() == 2]
    numbers = torch.cat([reading[0, :0], *(matrix.detach().flatten() for matrix in weights)]).numpy()
    if keeps_matrices is None:
        keeps_matrices = description.covariance and is_quicker_whole(system.m)

    def converted(
        function: Callable[..., Sequence[Tensor]], *outputs: str, is_compact: bool = False, may_be_nan: bool = True
    ) -> onnx.ModelProto:
        traced = trace(function, examples, weights, keeps_matrices, may_be_nan)
        return to_onnx(traced, numbers, {"reading": may_be_nan, "state": False}, outputs, is_compact)

    outputs = (
        "estimate",
        *["covariance"] * description.covariance,
        *["outputs"] * bool(description.outputs),
        "next_state",
    )
    model = converted(flat, *outputs, is_compact=keeps_matrices)
    of_sensors = "expected", "weighing", *["covariance"] * description.covariance, "start"
    sensors = converted(flat.sensors, *of_sensors, is_compact=True).SerializeToString()
    metadata = {METADATA_KEY: json.dumps(description.to_dict()), SENSORS_KEY: base64.b64encode(sensors).decode()}
    if len(numbers) <= MOST_REPEATED:
        graphs = [
            converted(partial(flat.usual, is_blank=kind == "blank"), *outputs, may_be_nan=kind != "full")
            for kind in shortcuts.Graphs._fields
        ]
        groups = [graphs, map(for_one_track, graphs)] if keeps_matrices else [graphs]
        packed = (shortcuts.Graphs(*(graph.SerializeToString() for graph in group)) for group in groups)
        metadata[shortcuts.KEY] = shortcuts.pack(shortcuts.Shortcuts(system.longest_usual_step, *packed))
        if not keeps_matrices and model.ByteSize() > _SMALL + 2 * numbers.nbytes:  # it now serves only the rare rows
            model = converted(flat, *outputs, is_compact=True)
    onnx.helper.set_model_props(model, metadata)
    onnx.checker.check_model(model, full_check=True)
    content: bytes = model.SerializeToString()
    verify(flat, OnnxEngine(content, "The exported model"))
    return content
