"""The time of one step of the reference RKN, beside FilterPy's linear predict and update."""

from collections.abc import Callable

import numpy as np
from filterpy.kalman import KalmanFilter

from benchmarks.pairing import paired
from benchmarks.reference import reference_rkn
from kalmanrt import Model
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_cli.terminal import table
from kalmanrt_export.model_file import export_onnx

BATCH = 256
POSITIONS = (np.arange(1, 301) + np.random.default_rng(0).standard_normal(300)).tolist()


def filterpy_run() -> int:
    kalman = KalmanFilter(dim_x=2, dim_z=1)
    kalman.F, kalman.H, kalman.Q = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.diag([0, 1e-4])
    for position in POSITIONS:
        kalman.predict()
        kalman.update(position)
    return len(POSITIONS)


def track_run(model: Model) -> Callable[[], int]:
    def run() -> int:
        track = model.track()
        for position in POSITIONS:
            track.step({"y1": position})
        return len(POSITIONS)

    return run


def batch_run(model: Model) -> Callable[[], int]:
    readings = [np.full((BATCH, 1), position) for position in POSITIONS[:20]]

    def run() -> int:
        batch = model.batch(BATCH)
        for values in readings:
            batch.step(values)
        return BATCH * len(readings)

    return run


def main() -> None:
    model = Model(OnnxEngine(export_onnx(reference_rkn()), "reference"), "reference")
    timings = paired(
        {"FilterPy": filterpy_run, "Track.step": track_run(model), f"a batch of {BATCH}, per track": batch_run(model)}
    )
    rows = [[name, f"{timing.microseconds:.1f}", f"{timing.ratio:.3f}"] for name, timing in timings.items()]
    print(table([["", "µs", "× FilterPy"], *rows]))


if __name__ == "__main__":
    main()
