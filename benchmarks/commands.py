"""Running the `kalmanrt` command as a user does."""

import subprocess
import sys
import time
from pathlib import Path


def kalmanrt(*arguments: object) -> str:
    command = [sys.executable, "-m", "kalmanrt_cli", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def train_and_export(model: Path, *arguments: object) -> float:
    """Write `model`, from `kalmanrt train` with `arguments`. Gives the minutes that training took."""
    checkpoint = model.with_suffix(".safetensors")
    began = time.monotonic()
    print(kalmanrt("train", *arguments, "-o", checkpoint), file=sys.stderr)
    minutes = (time.monotonic() - began) / 60
    kalmanrt("export", checkpoint, "-o", model)
    return minutes
