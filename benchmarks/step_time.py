"""The time of one step on every path, beside FilterPy's and OpenCV's."""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

from benchmarks.pairing import paired
from benchmarks.reference import reference_rkn
from kalmanrt import Model
from kalmanrt.engines.engine import Floats
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_cli.terminal import table
from kalmanrt_export.c.building import native_library
from kalmanrt_export.c.sources import Sources, c_sources
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system

Run = Callable[[], int]
BATCH, STEPS = 256, 200
LOOP = """
#include "NAME.h"
void loop(const float *readings, int steps, int width) {
    NAME_state state = {0};
    float estimate[32], covariance[32 * 32];
    for (int i = 0; i < steps; i++) NAME_step(&state, readings + i * width, estimate, covariance);
}
"""


def filterpy_linear(values: Floats) -> Run:
    positions = values[:, 0].tolist()

    def run() -> int:
        kalman = KalmanFilter(dim_x=2, dim_z=1)
        kalman.F, kalman.H, kalman.Q = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.diag([0, 1e-4])
        for position in positions:
            kalman.predict()
            kalman.update(position)
        return len(positions)

    return run


def opencv_constant_velocity(values: Floats) -> Run:
    """The built-in `constant-velocity`. Its readings are arrays already, which is OpenCV's quickest way."""
    readings = [*values.astype(np.float32)[:, :, None]]

    def run() -> int:
        kalman: Any = cv2.KalmanFilter(4, 2)
        kalman.transitionMatrix = np.eye(4, dtype=np.float32) + np.eye(4, k=2, dtype=np.float32)
        kalman.measurementMatrix = np.eye(2, 4, dtype=np.float32)
        kalman.processNoiseCov = 0.01 * np.eye(4, dtype=np.float32)
        for reading in readings:
            kalman.predict()
            kalman.correct(reading)
        return len(readings)

    return run


class VehicleEkf(ExtendedKalmanFilter):  # type: ignore[misc]
    """The built-in `vehicle`, as a FilterPy user would write it."""

    def predict_x(self, u: Any = 0) -> None:
        north, east, heading, speed, turn = self.x
        dt = 0.5
        cos, sin = dt * math.cos(heading + dt * turn / 2), dt * math.sin(heading + dt * turn / 2)
        self.F[:2, 2:] = [[-speed * sin, cos, -speed * sin * dt / 2], [speed * cos, sin, speed * cos * dt / 2]]
        self.F[2, 4] = dt
        self.x: Floats = np.array([north + speed * cos, east + speed * sin, heading + dt * turn, speed, turn])


def filterpy_vehicle(values: Floats) -> Run:
    sensors = np.eye(5)[[0, 1, 3, 4]]

    def run() -> int:
        kalman = VehicleEkf(dim_x=5, dim_z=4)
        kalman.x = np.array([0.0, 0, 0, 10, 0])
        kalman.Q, kalman.R = np.diag([0.1, 0.1, 0.003, 0.3, 0.03]) ** 2, np.diag([2, 2, 0.15, 0.01]) ** 2
        for row in values:
            kalman.predict()
            kalman.update(row, lambda _: sensors, sensors.dot)
        return len(values)

    return run


def track_run(model: Model, values: Floats) -> Run:
    readings = [dict(zip(model.inputs, row, strict=True)) for row in values.tolist()]

    def run() -> int:
        track = model.track()
        for reading in readings:
            track.step(reading)
        return len(readings)

    return run


def batch_run(model: Model, values: Floats) -> Run:
    readings = [np.tile(row, (BATCH, 1)) for row in values[:10]]

    def run() -> int:
        batch = model.batch(BATCH)
        for reading in readings:
            batch.step(reading)
        return BATCH * len(readings)

    return run


def c_run(sources: Sources, readings: Floats) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (sources.files | {"loop.c": LOOP.replace("NAME", sources.prefix)}).items():
            Path(folder, name).write_text(text)
        flags = ["-std=c99", "-O3", "-march=native", "-fPIC", "-shared"]
        subprocess.run(["cc", *flags, "loop.c", f"{sources.prefix}.c", "-lm", "-o", "loop.so"], cwd=folder, check=True)
        loop = ctypes.CDLL(f"{folder}/loop.so").loop

    def run() -> int:
        loop(ctypes.c_void_p(readings.ctypes.data), *readings.shape)
        return len(readings)

    return run


def torch_run(filter_: Filter[Any], readings: Floats) -> Run:
    flat, rows = FlatFilter(filter_), torch.from_numpy(readings[:10, None])

    @torch.no_grad()
    def run() -> int:
        state = torch.zeros(1, flat.describe().state_layout.size)
        for row in rows:
            state = flat(row, state)[-1]
        return len(rows)

    return run


def report(
    name: str, content: bytes, filter_: Filter[Any], peer: Callable[[Floats], Run], title: str = "FilterPy"
) -> None:
    model = Model(OnnxEngine(content, name), name)
    sources = c_sources(content, model)
    native = Model(NativeEngine(native_library(sources, model).content, name), name)
    values = simulate(filter_.system, 1, 2 * STEPS, np.random.default_rng(0)).values[0]
    values = values[~np.isnan(values).any(axis=1)][:STEPS]  # FilterPy takes no absent values
    readings = np.column_stack([values, np.full(len(values), model.dt)]).astype(np.float32)
    runs = {
        title: peer(values),
        "Track.step, onnxruntime": track_run(model, values),
        "Track.step, native": track_run(native, values),
        "the C step alone": c_run(sources, readings),
        f"a batch of {BATCH}, onnxruntime": batch_run(model, values),
        f"a batch of {BATCH}, native": batch_run(native, values),
        "our torch step": torch_run(filter_, readings),
    }
    rows = [[path, f"{time.microseconds:.2f}", f"{time.ratio:.3f}"] for path, time in paired(runs).items()]
    print(table([[name, "µs", f"× {title}"], *rows]), end="\n\n", flush=True)


def main() -> None:
    torch.set_num_threads(1)
    plain = build_filter("ekf", load_system("constant-velocity")).requires_grad_(False)
    report("constant-velocity", export_onnx(plain), plain, opencv_constant_velocity, "OpenCV")
    report("reference RKN", export_onnx(reference_rkn()), reference_rkn(), filterpy_linear)
    for name in ("ekf", "adaptive", "rkn"):
        filter_ = build_filter(name, load_system("vehicle")).requires_grad_(False)
        for weights in filter_.network_parameters():  # export would leave out a layer of zeros
            weights.add_(1e-3 * torch.randn(weights.shape, generator=torch.Generator().manual_seed(0)))
        report(f"vehicle {name}", export_onnx(filter_), filter_, filterpy_vehicle)


if __name__ == "__main__":
    main()
