"""Training on logs that have no ground truth, scored on fresh ones that have it."""

import argparse
import math
from pathlib import Path

from benchmarks.commands import scores, simulated_log, train_and_export, untrained_scores, with_noises_times
from kalmanrt_cli.terminal import table
from kalmanrt_models.systems.catalogue import built_in_text

FOLDER = Path("build/no-truth")


def logs(name: str, states: int, tracks: int, steps: int) -> tuple[Path, Path]:
    """(for training, with the last `states` columns cut off; for the test)"""
    training = simulated_log(FOLDER / f"{name}-train.csv", built_in_text(name), tracks, steps, seed=1)
    training.write_text("".join(line.rsplit(",", states)[0] + "\n" for line in training.read_text().splitlines()))
    return training, simulated_log(FOLDER / f"{name}-test.csv", built_in_text(name), 100, steps, seed=2)


def linear() -> None:
    training, test = logs("constant-velocity", 4, 20, 500)
    best = untrained_scores(test.with_suffix(".toml"), test)["mse_db"]
    rows = [["guess for Q, R", "untrained", "filter", "training", "dB over the best", "NEES"]]
    for of_states, of_sensors in ((10, 0.1), (0.1, 10)):
        guess = FOLDER / "guess.toml"
        guess.write_text(with_noises_times(built_in_text("constant-velocity"), of_states, of_sensors))
        before = [f"× {of_states}, × {of_sensors}", f"{untrained_scores(guess, test)['mse_db'] - best:.2f}"]
        for name in ("ekf", "adaptive"):
            model = FOLDER / f"linear-{name}.onnx"
            minutes = train_and_export(model, guess, training, "--filter", name, "--minutes", 2)
            found = scores(model, test)
            rows.append([*before, name, f"{minutes:.1f} min", f"{found['mse_db'] - best:.2f}", f"{found['nees']:.2f}"])
    print(table(rows))


def vehicle() -> None:
    training, test = logs("vehicle", 5, 100, 600)
    rows = [["filter", "training", "position RMSE", "MSE dB", "NEES", "95% coverage"]]
    for name in ("ekf", "adaptive"):
        model = FOLDER / f"vehicle-{name}.onnx"
        minutes = train_and_export(model, "vehicle", training, "--filter", name)
        found = scores(model, test)
        position = math.hypot(found["rmse"]["north"], found["rmse"]["east"])
        figures = [f"{position:.2f} m", f"{found['mse_db']:.2f}", f"{found['nees']:.2f}", f"{found['coverage']:.1%}"]
        rows.append([name, f"{minutes:.1f} min", *figures])
    print(table(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["linear", "vehicle"])
    for part in parser.parse_args().parts:
        {"linear": linear, "vehicle": vehicle}[part]()
