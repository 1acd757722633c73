"""A covariance added to an imported KalmanNet: its honesty on fresh tracks, and how far the means move."""

import argparse
import io
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.commands import kalmanrt, train_and_export


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data/checkpoints/kalmannet2-cv"))
    data = parser.parse_args().data
    if not data.is_dir():
        sys.exit(f"Skipped: {data} is absent. --data takes a folder with checkpoint.pt and system.toml.")
    folder = Path("build/added-covariance")
    folder.mkdir(parents=True, exist_ok=True)
    system, checkpoint = data / "system.toml", data / "checkpoint.pt"
    training, fresh, before, after = (folder / name for name in ("train.csv", "fresh.csv", "before.onnx", "after.onnx"))
    for seed, log in enumerate((training, fresh)):
        kalmanrt("simulate", system, "--tracks", 500, "--steps", 150, "--seed", seed, "-o", log)
    kalmanrt("export", checkpoint, "--system", system, "-o", before)
    minutes = train_and_export(after, system, training, "--from", checkpoint, "--filter", "rkn")
    old, new = (np.loadtxt(io.StringIO(kalmanrt("run", m, fresh)), delimiter=",", skiprows=1) for m in (before, after))
    (scores,) = json.loads(kalmanrt("evaluate", after, "--log", fresh, "--json"))
    print(f"{minutes:.1f} min of training, NEES per state {scores['nees']:.2f}, 95% coverage {scores['coverage']:.1%}")
    print(f"largest change of a mean: {np.abs(new[:, : old.shape[1]] - old).max():.1e}")


if __name__ == "__main__":
    main()
