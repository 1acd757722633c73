"""The process's memory, and the covariance, over a million calls of `Track.step`."""

import resource
from pathlib import Path

import numpy as np

from benchmarks.commands import kalmanrt
from kalmanrt import Model, bundled
from kalmanrt_cli.terminal import table
from kalmanrt_logs.reading.reader import Log

STEPS, EARLY = 1_000_000, 50_000


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def measure(path: Path) -> list[str]:
    model = Model.load(path)
    drive = Log(bundled.DRIVE, model.description).whole().values.tolist()
    track, early = model.track(), 0
    for step in range(STEPS):
        covariance = track.step(drive[step % len(drive)], step * model.dt).covariance
        if step == EARLY:
            early = resident_bytes()
    growth = resident_bytes() / early
    assert covariance is not None
    least = np.linalg.eigvalsh(covariance.astype(np.float64)).min()
    return [path.name, f"{growth:.4f}", str(np.array_equal(covariance, covariance.T)), f"{least:.1e}"]


def main() -> None:
    native = Path("build/vehicle-adaptive.so")
    native.parent.mkdir(exist_ok=True)
    kalmanrt("export", bundled.MODELS[-1], "-o", native)
    heading = ["model", f"memory at the end ÷ at step {EARLY:,}", "symmetric", "least eigenvalue"]
    print(table([heading, measure(native), measure(bundled.MODELS[-1])]))


if __name__ == "__main__":
    main()
