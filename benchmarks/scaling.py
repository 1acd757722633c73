"""Large systems whose states differ greatly in size, and one system in two units."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.commands import scores, simulated_log, train_and_export, with_noises_times
from kalmanrt_cli.terminal import table

FOLDER = Path("build/scaling")


def axes(units: list[float]) -> str:
    """Position, velocity and acceleration on each axis, in its own unit. Each pulls on the next, and has outliers."""
    states, sensors, faults = [], [], []
    for k, unit in enumerate(units):
        pull = f"{0.3 * unit / units[k - 1]} * v{k - 1}" if k else "0"
        motions = {"p": f"p{k} + dt * v{k}", "v": f"0.99 * v{k} + dt * a{k}", "a": f"0.95 * a{k} + dt * {pull} / 10"}
        for (name, motion), noise in zip(motions.items(), (0.01, 0.02, 0.05), strict=True):
            states.append(f'[states.{name}{k}]\nnext = "{motion}"\nstart_std = {unit}\nnoise_std = {noise * unit:f}')
        sensors.append(f'[observations.y{k}]\nmodel = "p{k}"\nnoise_std = {0.3 * unit:f}')
        fault = f'kind = "offset"\nobservations = ["y{k}"]\nevery = 3.0\nlasts = 0.15\nsize = {3 * unit}'
        faults.append(f"[[simulation.faults]]\n{fault}")
    return "\n".join(['name = "axes"\ndt = 0.1', *states, *sensors, *faults])


CASES = {
    "3 states in m": ([1.0], ["--updates", 150]),
    "3 states in mm": ([1000.0], ["--updates", 150]),
    "9 states": ([0.001, 1, 1000], ["--minutes", 3]),
    "15 states": ([0.001, 1000, 1, 0.01, 100], ["--minutes", 3]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    rows = [["system", "tuned EKF, first state", "adaptive: mean gain", "least gain", "NEES"]]
    for case in parser.parse_args().cases:
        (units, options), folder = CASES[case], FOLDER / case.replace(" ", "-")
        training, test = (simulated_log(folder / f"{seed}.csv", axes(units), 200, 100, seed) for seed in (1, 2))
        (guess := folder / "guess.toml").write_text(with_noises_times(axes(units), 3, 0.5))
        train_and_export(folder / "ekf.onnx", guess, training, "--filter", "ekf")
        train_and_export(folder / "adaptive.onnx", guess, training, *options)
        theirs, ours = (scores(folder / f"{name}.onnx", test) for name in ("ekf", "adaptive"))
        gains = [20 * np.log10(theirs["rmse"][state] / error) for state, error in ours["rmse"].items()]
        figures = [f"{np.mean(gains):.2f} dB", f"{min(gains):.2f} dB", f"{ours['nees']:.2f}"]
        rows.append([case, f"{theirs['rmse']['p0']:.5g}", *figures])
    print(table(rows))


if __name__ == "__main__":
    main()
