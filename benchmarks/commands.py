"""Running the `kalmanrt` command as a user does."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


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


def simulated_log(log: Path, system: str, tracks: int, steps: int, seed: int) -> Path:
    """`system` is the text of a system file, which is left beside the log."""
    log.parent.mkdir(parents=True, exist_ok=True)
    log.with_suffix(".toml").write_text(system)
    kalmanrt("simulate", log.with_suffix(".toml"), "--tracks", tracks, "--steps", steps, "--seed", seed, "-o", log)
    return log


def scores(model: Path, log: Path) -> dict[str, Any]:
    found: dict[str, Any] = json.loads(kalmanrt("evaluate", model, "--log", log, "--json"))[0]
    return found


def untrained_scores(system: Path, log: Path) -> dict[str, Any]:
    kalmanrt("export", system, "-o", system.with_suffix(".onnx"))
    return scores(system.with_suffix(".onnx"), log)


def with_noises_times(system: str, of_states: float, of_sensors: float) -> str:
    """A system file whose states come before its observations, with each `noise_std` multiplied."""

    def scaled(match: re.Match[str]) -> str:
        factor = of_sensors if "[observations." in system[: match.start()] else of_states
        return f"noise_std = {float(match[1]) * factor:.6g}"

    return re.sub(r"noise_std = ([\d.e-]+)", scaled, system)
