"""The `vehicle` with wheel and gyro rows at 100 Hz, and a fix once a second in a row of its own."""

import argparse
import math
from pathlib import Path

import numpy as np

from benchmarks.commands import scores, train_and_export, untrained_scores, with_noises_times
from kalmanrt_cli.terminal import table
from kalmanrt_models.systems.catalogue import built_in_text
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import System

FOLDER = Path("build/multi-rate")


def fast_vehicle(dt: float) -> str:
    return with_noises_times(built_in_text("vehicle").replace("dt = 0.5", f"dt = {dt}"), math.sqrt(dt / 0.5), 1)


def write_drives(path: Path, text: str, tracks: int, seconds: int, seed: int) -> Path:
    """The times are jittered by a fifth of a step. A fix has the time of the row above it."""
    system, random = System(text, "vehicle"), np.random.default_rng(seed)
    rate = round(1 / system.dt)
    tables = []
    for track, (values, truth) in enumerate(zip(*simulate(system, tracks, seconds * rate, random), strict=True)):
        times = 1.7e9 + system.dt * (np.arange(len(values)) + random.uniform(-0.2, 0.2, len(values)))
        fast = np.column_stack([np.full(len(values), track), times, values, truth])
        fixes = fast[::rate].copy()
        fast[:, 2:4] = fixes[:, 4:6] = np.nan
        tables.append(np.insert(fast, np.arange(1, len(fast) + 1, rate), fixes, axis=0))
    header = ",".join(["track", "time", *system.input_names, *system.state_names])
    np.savetxt(path, np.vstack(tables), "%.15g", ",", header=header, comments="")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=["ekf", "adaptive"])
    FOLDER.mkdir(parents=True, exist_ok=True)
    text, guess = fast_vehicle(0.01), FOLDER / "guess.toml"
    training, test = (write_drives(FOLDER / f"{seed}.csv", text, 20, 150, seed) for seed in (1, 2))
    guess.write_text(with_noises_times(text, 3, 0.5).replace("value = 1.0", "value = 1.05"))
    results = [("the untrained EKF", "", untrained_scores(guess, test))]
    for name in parser.parse_args().filters:
        minutes = train_and_export(FOLDER / f"{name}.onnx", guess, training, "--filter", name)
        results.append((name, f"{minutes:.1f} min", scores(FOLDER / f"{name}.onnx", test)))
    rows = [["filter", "training", "position RMSE", "speed RMSE", "95% coverage"]]
    for name, took, found in results:
        position, speed = math.hypot(found["rmse"]["north"], found["rmse"]["east"]), found["rmse"]["speed"]
        rows.append([name, took, f"{position:.2f} m", f"{speed:.2f} m/s", f"{found['coverage']:.1%}"])
    print(table(rows))


if __name__ == "__main__":
    main()
