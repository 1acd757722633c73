"""RKN's own benchmark: the gain over the Kalman filter when the observation noise has two sizes."""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks.commands import kalmanrt, train_and_export
from benchmarks.reference import SYSTEM
from kalmanrt_cli.terminal import table


def write_tracks(path: Path, tracks: int, steps: int, seed: int) -> Path:
    """The noise has σ = 1.25 with probability 0.6, else σ = 0.395: a variance of 1 in all."""
    random, shape = np.random.default_rng(seed), (tracks, steps)
    changes = np.hstack([random.normal(1, 0.1, (tracks, 1)), random.normal(0, 0.01, shape)])
    velocity = changes.cumsum(axis=1)
    position = random.normal(0, 1, (tracks, 1)) + velocity[:, :-1].cumsum(axis=1)
    seen = position + random.normal(0, np.where(random.random(shape) < 0.6, 1.25, 0.395))
    columns = [np.arange(tracks).repeat(steps), seen.ravel(), position.ravel(), velocity[:, 1:].ravel()]
    np.savetxt(path, np.column_stack(columns), "%.9g", ",", header="track,y1,x1,x2", comments="")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=["adaptive", "rkn"])
    parser.add_argument("--updates", type=int, default=250)
    given = parser.parse_args()
    folder = Path("build/bimodal")
    folder.mkdir(parents=True, exist_ok=True)
    training = write_tracks(folder / "train.csv", 1000, 150, seed=10)
    tests = [write_tracks(folder / "short.csv", 1000, 150, seed=11), write_tracks(folder / "long.csv", 100, 3000, 12)]
    kalman = folder / "kalman.onnx"
    kalmanrt("export", SYSTEM, "-o", kalman)
    rows = [["filter", "training", "gain, 150 steps", "NEES", "gain, 3,000 steps", "NEES"]]
    for name in given.filters:
        model = folder / f"{name}.onnx"
        minutes = train_and_export(model, SYSTEM, training, "--filter", name, "--updates", given.updates)
        rows.append([name, f"{60 * minutes:.0f} s"])
        theirs, ours = json.loads(kalmanrt("evaluate", kalman, model, "--json", "--log", *tests))
        for before, after in zip(theirs["logs"], ours["logs"], strict=True):
            rows[-1] += [f"{before['mse_db'] - after['mse_db']:.2f} dB", f"{after['nees']:.2f}"]
    print(table(rows))


if __name__ == "__main__":
    main()
