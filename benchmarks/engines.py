"""The whole `train` command on the NCLT drives, with each engine. The compiled one starts with an empty cache."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.commands import kalmanrt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data/nclt"))
    if not (data := parser.parse_args().data).is_dir():
        sys.exit(f"Skipped: {data} is absent.")
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        for engine in ("compiled", "torch"):
            options = "--updates", 200, "--minutes", 60, "--engine", engine, "-o", Path(folder, engine)
            began = time.monotonic()
            kalmanrt("train", data / "system.toml", *sorted(data.glob("train-*.csv")), *options)
            seconds[engine] = time.monotonic() - began
    ratio = seconds["torch"] / seconds["compiled"]
    print(f"Compiled: {seconds['compiled']:.0f} s. In torch it takes {ratio:.1f} times as long.")


if __name__ == "__main__":
    main()
