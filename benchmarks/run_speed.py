"""`kalmanrt run` with default options: beside pandas' reading and writing alone, and beside a `.so` file."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.commands import kalmanrt
from benchmarks.pairing import paired
from benchmarks.real_sets import SETS
from kalmanrt import bundled

# It is given the estimates in a form that takes no time to load.
_PANDAS = (
    "import sys, pandas as p; p.read_csv(sys.argv[1]); p.read_pickle(sys.argv[2]).to_csv(sys.argv[3], index=False)"
)
_PICKLE = """import sys, pandas as p
found = p.read_csv(sys.argv[1])
found.astype(dict.fromkeys(found.columns[2:], "float32")).to_pickle(sys.argv[2])"""
_ROWS = 1_000_000


def _python(*arguments: object) -> Callable[[], int]:
    def run() -> int:
        subprocess.run([sys.executable, *map(str, arguments)], check=True, stderr=subprocess.DEVNULL)
        return 1

    return run


def _run(model: Path, log: Path, *options: str) -> Callable[[], int]:
    return _python("-m", "kalmanrt_cli", "run", model, log, "-o", log.with_name("estimates.csv"), *options)


def _show(runs: dict[str, Callable[[], int]], rounds: int) -> None:
    for name, timing in paired(runs, rounds).items():
        print(f"{name}: {timing.microseconds / 1e6:.2f} s, {timing.ratio:.2f} ×", flush=True)


def beside_pandas(folder: Path) -> None:
    log, estimates, model = folder / "drives.csv", folder / "estimates.csv", bundled.MODELS[0]
    kalmanrt("simulate", "vehicle", "--tracks", 1000, "--steps", _ROWS // 1000, "-o", log)
    _run(model, log)()
    _python("-c", _PICKLE, estimates, folder / "estimates.pickle")()
    pandas = _python("-c", _PANDAS, log, folder / "estimates.pickle", estimates)
    _show({"pandas": pandas, f"run {model.name}": _run(model, log)}, 11)


def beside_library(folder: Path, data: Path) -> None:
    """On the test drive five times over, each as a track. onnxruntime takes minutes over it."""
    drive, log, model = SETS["rtk-drive"], folder / "drive.csv", folder / "car.onnx"
    header, *rows = subprocess.check_output(["gzip", "-dcf", *drive.logs(data, "test")], text=True).splitlines(True)
    log.write_text(f"track,{header}" + "".join(f"{track},{row}" for track in range(5) for row in rows))
    kalmanrt("export", drive.example, "-o", model)
    kalmanrt("export", model, "-o", library := model.with_suffix(".so"))

    def first() -> int:
        os.environ["XDG_CACHE_HOME"], kept = tempfile.mkdtemp(dir=folder), os.environ["XDG_CACHE_HOME"]
        _run(model, log)()
        os.environ["XDG_CACHE_HOME"] = kept
        return 1

    slow = _run(model, log, "--engine", "onnxruntime")
    _show({".so": _run(library, log), ".onnx": _run(model, log), "with an empty cache": first, "onnxruntime": slow}, 3)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        beside_pandas(Path(folder))
        beside_library(Path(folder), Path("../shared"))


if __name__ == "__main__":
    main()
