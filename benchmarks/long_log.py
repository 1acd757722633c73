"""The peak memory of `kalmanrt run` on a log of ten million rows, beside that on one of half a million."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.commands import kalmanrt


def run(model: Path, log: Path, rows: int) -> tuple[int, float]:
    """(the peak in kB, the seconds). Each pair of rows is swapped, so that all have to be sorted."""
    with log.open("w") as file:
        file.write("time,measured_x,measured_y\n")
        for first in range(0, rows, 100_000):
            noise = np.random.default_rng(first).normal(size=100_000).round(3).tolist()
            file.writelines(f"{row ^ 1},{value},{-value}\n" for row, value in enumerate(noise, first))
    began = time.monotonic()
    with subprocess.Popen([sys.executable, "-m", "kalmanrt_cli", "run", model, log], stdout=subprocess.DEVNULL) as job:
        _, status, usage = os.wait4(job.pid, 0)
    assert status == 0
    return usage.ru_maxrss, time.monotonic() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.so")
        kalmanrt("export", "constant-velocity", "-o", model)
        (short, _), (long, seconds) = (run(model, Path(folder, "log.csv"), rows) for rows in (500_000, 10_000_000))
    print(f"10,000,000 rows: {seconds:.0f} s, and {long / 1000:.0f} MB: {long / short:.2f} × the memory of 500,000")


if __name__ == "__main__":
    main()
