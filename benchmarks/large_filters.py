"""How a step's cost grows with the filter: beside FilterPy, and beside a plain dense EKF in C."""

import argparse
import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from filterpy.kalman import KalmanFilter

import kalmanrt_export
import kalmanrt_models
from benchmarks.commands import kalmanrt
from benchmarks.pairing import paired
from benchmarks.step_time import Run, c_run, track_run
from kalmanrt.engines.engine import Floats
from kalmanrt_export.c.sources import c_sources
from kalmanrt_logs.reading.reader import Log
from kalmanrt_report.text import table

_STEPS = 100
# F P Fᵀ + Q, then Joseph's form for each sensor in turn. Its Jacobians are given, so it does less than a whole filter.
_DENSE = """
void loop(const float *F, const float *H, float *P, float *x, int steps) {
    float T[M][M], c[M], k[M], d[M];
    while (steps--) {
        for (int i = 0; i < M; i++) { for (int j = 0; j < M; j++) T[i][j] = 0;
            for (int l = 0; l < M; l++) for (int j = 0; j < M; j++) T[i][j] += F[i * M + l] * P[l * M + j]; }
        for (int i = 0; i < M; i++) { for (int j = 0; j < M; j++) P[i * M + j] = 0.01f * (i == j);
            for (int l = 0; l < M; l++) for (int j = 0; j < M; j++) P[i * M + j] += F[i * M + l] * T[j][l]; }
        for (const float *h = H; h < H + N * M; h += M) {
            float s = 1, e = 1;
            for (int i = 0; i < M; i++) c[i] = d[i] = 0;
            for (int j = 0; j < M; j++) for (int i = 0; i < M; i++) c[i] += P[j * M + i] * h[j];
            for (int i = 0; i < M; i++) { s += h[i] * c[i]; e -= h[i] * x[i]; }
            for (int i = 0; i < M; i++) { k[i] = c[i] / s; x[i] += k[i] * e; }
            for (int i = 0; i < M; i++) for (int j = 0; j < M; j++) P[i * M + j] -= c[i] * k[j];
            for (int j = 0; j < M; j++) for (int i = 0; i < M; i++) d[i] += P[j * M + i] * h[j];
            for (int i = 0; i < M; i++) for (int j = 0; j < M; j++) P[i * M + j] += k[i] * (k[j] - d[j]);
        }
    }
}
"""


def coupled(states: int) -> str:
    """Each state's motion reads three others, and there is a sensor for every other state."""
    lines = ['name = "coupled"', "dt = 0.1"]
    for k in range(states):
        motion = f"0.98 * s{k} + dt * (sin(s{(k + 1) % states}) - 0.1 * s{(k + 2) % states} * cos(s{(k + 4) % states}))"
        lines.append(f'states.s{k} = {{ next = "{motion}", noise_std = 0.1 }}')
    sensors = (
        f'observations.o{k} = {{ model = "s{k} + tanh(s{k - 1 + states * (k == 0)})", noise_std = 1 }}'
        for k in range(0, states, 2)
    )
    return "\n".join([*lines, *sensors])


def filterpy_run(states: int, sensors: int) -> Run:
    def run() -> int:
        kalman, reading = KalmanFilter(states, sensors), np.ones(sensors)
        kalman.H = np.eye(sensors, states)
        for _ in range(_STEPS):
            kalman.predict()
            kalman.update(reading)
        return _STEPS

    return run


def dense_run(states: int, sensors: int, folder: Path) -> Run:
    (folder / "dense.c").write_text(_DENSE)
    flags, library = (
        ["-O3", "-march=native", "-fPIC", "-shared", f"-DM={states}", f"-DN={sensors}"],
        folder / f"dense{states}.so",
    )
    subprocess.run(["cc", *flags, folder / "dense.c", "-o", library], check=True)
    random, loop = np.random.default_rng(0), ctypes.CDLL(str(library)).loop
    given = 0.9 * np.eye(states) + 0.01 * random.random((states, states)), random.random((sensors, states))
    arrays = [array.astype(np.float32) for array in (*given, np.eye(states), np.zeros(states))]

    def run() -> int:
        loop(*(ctypes.c_void_p(array.ctypes.data) for array in arrays), _STEPS)
        return _STEPS

    return run


def measured(name: str, system: Path, log: Path | None, folder: Path) -> list[str]:
    model = kalmanrt_export.export(system, path := folder / "model.onnx")
    native, count = kalmanrt_export.export(path, folder / "model.so"), len(model.description.observations)
    if log:  # the car is parked at first, so any row's values suit the next
        full: Floats = np.tile(np.nanmedian(Log(log, model.description).whole().values[:2000], axis=0), (_STEPS, 1))
    else:
        columns = kalmanrt_models.simulate(system, steps=_STEPS)
        full = np.column_stack([columns[name] for name in model.inputs])
    empty = full.copy()
    empty[1:, :count] = np.nan
    runs = {"FilterPy": filterpy_run(len(model.states), count)}
    for label, timed in (("onnxruntime", model), ("native", native)):
        runs |= {label: track_run(timed, full), f"{label}, empty": track_run(timed, empty)}
    times = paired(runs)
    ratios = [f"{times[key].ratio:.2f}" for key in ("onnxruntime", "onnxruntime, empty", "native")]
    ratios.append(f"{paired({key: runs[key] for key in ('native', 'native, empty')})['native, empty'].ratio:.2f}")
    in_c = ["-", "-"]
    if model.dtype == np.float32:
        sources, steps = c_sources(path.read_bytes(), model), np.full(_STEPS, model.dt)
        ours, blank = (
            c_run(sources, np.column_stack([readings, steps]).astype(np.float32)) for readings in (full, empty)
        )
        pairs = {"full": ours, "ours": blank}, {"dense": dense_run(len(model.states), count, folder), "ours": ours}
        in_c = [f"{paired(pair)['ours'].ratio:.2f}" for pair in pairs]
    return [name, f"{path.stat().st_size / 1000:.0f}", *ratios, *in_c]


def export_times(system: Path, folder: Path) -> str:
    """Each command's time over that of importing what it needs."""
    marks = [time.perf_counter()]
    for arguments in (
        ("simulate", "linear", "--steps", 1),
        ("export", system, "-o", folder / "m.onnx"),
        ("export", folder / "m.onnx", "-o", folder / "m.so"),
    ):
        kalmanrt(*arguments)
        marks.append(time.perf_counter())
    return (
        "Loading torch takes {:.1f} s, the export to ONNX {:.1f} s in all, and from there to native {:.1f} s.".format(
            *np.diff(marks)
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/real/rtk-drive"))
    data = parser.parse_args().data
    torch.set_num_threads(1)
    rows = [["system", "kB", "onnxruntime", "an empty row", "native", "empty over full", "in C", "C over dense C"]]
    with tempfile.TemporaryDirectory() as name:
        system = (folder := Path(name)) / "system.toml"
        for states in (5, 15, 30):
            system.write_text(coupled(states))
            rows.append(measured(f"{states} states", system, None, folder))
        for precision in ("float64", "float32") * data.is_dir():
            system.write_text((data / "system.toml").read_text().replace("float64", precision))
            rows.append(measured(f"rtk-drive, {precision}", system, data / "train.csv.gz", folder))
        print(table(rows), export_times(system, folder), sep="\n")


if __name__ == "__main__":
    main()
