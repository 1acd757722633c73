"""Our graph and our C beside those of other tools, for the reference RKN.

It needs `pip install onnxscript onnxslim`, and `emx-onnx-cgen` on the path.
"""

import ctypes
import importlib
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import onnx
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from benchmarks.pairing import paired
from benchmarks.reference import reference_rkn
from benchmarks.step_time import STEPS, Run, c_run, filterpy_linear, track_run
from kalmanrt import Model
from kalmanrt.engines import shortcuts
from kalmanrt.engines.engine import Floats
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_cli.terminal import table
from kalmanrt_export.c.sources import c_sources
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.flat import FlatFilter

EMX_LOOP = """
#include "emx.c"
void loop(const float *readings, int steps) {
    float states[2][1][SIZE] = {{{0}}}, estimate[1][2], covariance[1][2][2];
    for (int i = 0; i < steps; i++)
        emx((void *)(readings + 2 * i), (void *)states[i % 2], estimate, covariance, states[1 - i % 2]);
}
"""


def library_graph(size: int) -> onnx.ModelProto:
    """torch's exporter with onnxscript's optimizer and rewriter, then onnxslim. The batch is fixed at 1."""
    example = torch.zeros(1, 2), torch.zeros(1, size)
    # The step branches on its own constants, which torch.export cannot read. Tracing settles those branches.
    traced = make_fx(FlatFilter(reference_rkn()), _error_on_data_dependent_ops=False)(*example)
    program = torch.onnx.export(
        traced.eval(),
        example,
        input_names=["reading", "state"],
        output_names=["estimate", "covariance", "next_state"],
        optimize=True,
        verbose=False,
    )
    assert program is not None
    slim: onnx.ModelProto = importlib.import_module("onnxslim").slim(program.model_proto)
    return slim


def alone(graph: onnx.ModelProto, ours: onnx.ModelProto) -> Model:
    """With our description, and without our shortcuts, which would run in its place."""
    copy = onnx.load_from_string(graph.SerializeToString())
    onnx.helper.set_model_props(copy, {own.key: own.value for own in ours.metadata_props if own.key != shortcuts.KEY})
    return Model(OnnxEngine(copy.SerializeToString(), "graph"), "graph")


def emx_run(content: bytes, size: int, readings: Floats) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.onnx").write_bytes(content)
        Path(folder, "loop.c").write_text(EMX_LOOP.replace("SIZE", str(size)))
        options = "--model-name emx --input-dim batch=1 --large-temp-threshold 0 --large-weight-threshold 0"
        for command in (
            f"emx-onnx-cgen compile {options} model.onnx emx.c",
            "cc -O3 -march=native -fPIC -shared loop.c -lm -o loop.so",
        ):
            subprocess.run(command.split(), cwd=folder, check=True, stdout=subprocess.DEVNULL)
        loop = ctypes.CDLL(f"{folder}/loop.so").loop

    def run() -> int:
        loop(ctypes.c_void_p(readings.ctypes.data), len(readings))
        return len(readings)

    return run


def main() -> None:
    content = export_onnx(reference_rkn())
    model, ours = Model(OnnxEngine(content, "ours"), "ours"), onnx.load_from_string(content)
    size = model.description.state_layout.size
    theirs = library_graph(size)
    values = np.arange(1.0, STEPS + 1)[:, None] + np.random.default_rng(0).standard_normal((STEPS, 1))
    readings = np.column_stack([values, np.ones(STEPS)]).astype(np.float32)
    runs = {
        "FilterPy": filterpy_linear(values),
        "our model, with its shortcuts": track_run(model, values),
        f"our whole graph, {len(ours.graph.node)} nodes": track_run(alone(ours, ours), values),
        f"torch.onnx, onnxscript and onnxslim, {len(theirs.graph.node)} nodes": track_run(alone(theirs, ours), values),
        "our C": c_run(c_sources(content, model), readings),
        "emx-onnx-cgen's C, from our graph": emx_run(content, size, readings),
    }
    print(table([["", "× FilterPy"], *([name, f"{timing.ratio:.3f}"] for name, timing in paired(runs).items())]))


if __name__ == "__main__":
    main()
