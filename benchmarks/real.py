"""Five real data sets: each one's EKF untrained, and after default training, on its test files."""

import argparse
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.commands import kalmanrt
from kalmanrt.description import Quantity
from kalmanrt_cli.terminal import table
from kalmanrt_logs.reader import Log
from kalmanrt_models.checkpoint import load_checkpoint
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import engine_named
from kalmanrt_models.rows import started_tracks
from kalmanrt_models.systems.system import load_system
from kalmanrt_report.scoring.scores import Scorer

# The folder; how many of the first states are scored; the column that marks the scored rows; the error's unit.
SETS = {
    "rtk-drive": ("real/rtk-drive", 2, "outage", "m"),
    "broad": ("real/broad", 4, "moving", "°"),
    "uwb-outdoor": ("real/uwb-outdoor", 2, None, "m"),
    "revs-sideslip": ("real/revs-sideslip", 1, None, "°"),
    "nclt": ("data/nclt", 2, None, "m"),
}


@torch.no_grad()
def scores(filter_: Filter[Any], name: str, logs: list[Path]) -> str:
    """The mean over the logs of the RMS of the error's length, and of the 95% coverage."""
    (_, size, mark, unit), system, found = SETS[name], filter_.system, []
    model, engine = FlatFilter(filter_).describe(), engine_named()
    for path in logs:
        log = Log(path, model)
        rows, places = started_tracks(system, log, log.whole())
        readings = rows.reading(np.arange(len(places))[:, None])
        start = Belief(system.start(readings.at(0)), torch.diag(system.start_std().square())[None])
        mean, covariance = (part[:, 0].numpy() for part in filter_.run(readings, start, engine))
        covariance = system.calibrated(torch.from_numpy(covariance)).numpy()
        marks = replace(model, observations=(Quantity(mark or ""),), controls=(), observation_std=())
        kept = Log(path, marks).whole().values[places, 0] == 1 if mark else slice(None)
        scorer, side = Scorer(system.states[:size]), system.space.axis_of[size - 1] + 1
        scorer.add(rows.truth[kept, :size], mean[kept, :size], covariance[kept, :side, :side])
        found.append([math.hypot(*scorer.scores().rmse.values()), scorer.scores().coverage or 0.0])
    error, coverage = np.mean(found, axis=0)
    return f"{np.degrees(error) if unit == '°' else error:.3g} {unit}, {coverage:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--filter", action="append", help="Repeatable. By default ekf and adaptive.")
    parser.add_argument("--on", default="test", choices=["test", "train"], help="The files to score.")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    filters = given.filter or ["ekf", "adaptive"]
    lines = [["set", "untrained", *filters]]
    for name in given.sets:
        if not (folder := given.data / SETS[name][0]).is_dir():
            sys.exit(f"Skipped: {folder} is absent.")
        system, logs = Path("examples", name, "system.toml"), sorted(folder.glob(f"{given.on}*"))
        lines.append([name, scores(build_filter("ekf", load_system(system)), name, logs)])
        for own in filters:
            (path := Path(f"build/real/{name}-{own}.safetensors")).parent.mkdir(parents=True, exist_ok=True)
            options = "--filter", own, "--seed", given.seed, "-o", path
            print(kalmanrt("train", system, *sorted(folder.glob("train*")), *options), file=sys.stderr)
            lines[-1].append(scores(load_checkpoint(path).filter, name, logs))
    print(table(lines))


if __name__ == "__main__":
    main()
