"""A gradient of the training loss for `vehicle` `adaptive`: compiled, in torch, and on one core or two."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.pairing import paired
from kalmanrt_cli.terminal import table
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import TORCH, CompiledEngine, Engine
from kalmanrt_models.systems.simulation import write_simulated_log
from kalmanrt_models.systems.system import load_system
from kalmanrt_models.training.batches import Batch, Sampler
from kalmanrt_models.training.data import read_rows
from kalmanrt_models.training.settings import Plan, TrainingSettings


def vehicle_windows(filter_: Filter[Any], tracks: int, steps: int) -> Batch:
    (path := Path("build/gradient.csv")).parent.mkdir(exist_ok=True)
    with path.open("w") as file:
        list(write_simulated_log(file, filter_.system, tracks, steps, 0))
    rows = read_rows(filter_, [Log(path, FlatFilter(filter_).describe())])
    spans = rows.tracks()
    sampler = Sampler(rows, build_filter("ekf", filter_.system), np.zeros(rows.observations.shape[1]), Plan())
    return sampler.batch(spans, spans.starts, np.random.default_rng(0))


def gradient_run(filter_: Filter[Any], windows: Batch, engine: Engine, threads: int = 1) -> Callable[[], int]:
    def run() -> int:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        filter_.zero_grad()
        windows.sums(filter_, engine).loss(TrainingSettings.likelihood_weight).backward()
        return windows.truth.shape[:2].numel()

    return run


def adaptive_vehicle() -> Filter[Any]:
    filter_ = build_filter("adaptive", load_system("vehicle"))
    with torch.no_grad():
        filter_.get_parameter("network.output.weight").normal_(0, 0.02, generator=torch.Generator().manual_seed(0))
    return filter_


def main() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    filter_, engine = adaptive_vehicle(), CompiledEngine()
    rows = [["windows × rows", "ours, µs a row", "torch over ours", "two cores over one"]]
    for tracks, steps in ((128, 300), (16, 2000)):
        windows = vehicle_windows(filter_, tracks, steps)
        ours, both = (gradient_run(filter_, windows, engine, threads) for threads in (1, 2))
        slow = paired({"ours": ours, "torch": gradient_run(filter_, windows, TORCH)}, 2)["torch"]
        quick = paired({"two": both, "one": ours}, 21)["one"]
        rows.append([f"{tracks} × {steps:,}", f"{quick.microseconds:.2f}", f"{slow.ratio:.0f}", f"{quick.ratio:.2f}"])
    print(table(rows))


if __name__ == "__main__":
    main()
