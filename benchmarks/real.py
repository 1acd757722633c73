"""Five real data sets: what structure, tuning and the network each add, beside another method."""

import argparse
import math
import re
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import kalmanrt_models
from kalmanrt.description import Quantity
from kalmanrt.engines.engine import Floats
from kalmanrt.space import Space
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import engine_named
from kalmanrt_models.rows import started_tracks
from kalmanrt_models.systems.system import System, load_system
from kalmanrt_report.scoring.scores import Scorer
from kalmanrt_report.text import table


class DataSet(NamedTuple):
    folder: str
    size: int  # how many of the first states are scored
    mark: str | None  # the column that marks the scored rows
    unit: str
    published: str = ""  # another method, where its figure comes with the data
    is_pooled: bool = False  # its score is over all rows, and not the mean of each log's


SETS = {
    "rtk-drive": DataSet("real/rtk-drive", 2, "outage", "m", "its author's, 6.39 m"),
    "broad": DataSet("real/broad", 4, "moving", "°"),
    "uwb-outdoor": DataSet("real/uwb-outdoor", 2, None, "m"),
    "revs-sideslip": DataSet("real/revs-sideslip", 1, None, "°", "a regression, 0.232°"),
    "nclt": DataSet("data/nclt", 2, None, "m", "KalmanNet, 8.2 m"),
    "battery-soc": DataSet("real/battery-soc", 1, None, "points", "an MLP, 1.77 points", is_pooled=True),
}
_SCALES = {"m": 1, "°": 180 / math.pi, "points": 100}


def _vqf(system: System, values: Floats) -> Floats:
    from vqf import VQF

    gyro, accel, mag = (
        values[:, [system.input_names.index(f"{name}_{axis}") for axis in "xyz"]] for name in ("gyro", "accel", "mag")
    )
    found: Floats = VQF(system.dt).updateBatch(*map(np.ascontiguousarray, (gyro, accel, mag)))["quat9D"]
    return found


@torch.no_grad()
def scores(filter_: Filter[Any], name: str, logs: list[Path], by_vqf: bool = False) -> str:
    """The mean over the logs of the RMS of the error's length, and of the 95% coverage."""
    (_, size, mark, unit, _, is_pooled), system, found = SETS[name], filter_.system, []
    model, engine, side = FlatFilter(filter_).describe(), engine_named(), system.space.axis_of[size - 1] + 1
    states = load_system(Path("examples", name, "system.toml")).states[:size]
    has_own = not by_vqf and system.states[0].rotation == states[0].rotation  # a covariance of the scored errors
    for path in logs:
        block = (log := Log(path, model)).whole()
        rows, indices = started_tracks(system, log, block)
        grid, is_real = rows.tracks().grid()
        readings, first = rows.reading(grid), torch.diag(system.noises.start_std().square())
        start = Belief(system.start(readings.at(0)), first.expand(grid.shape[1], -1, -1))
        belief = Belief(
            *(part.transpose(0, 1)[torch.from_numpy(is_real.T)] for part in filter_.run(readings, start, engine))
        )
        mean = _vqf(system, block.values) if by_vqf else belief.mean.numpy()
        marks = replace(model, observations=(Quantity(mark or ""),), controls=(), observation_std=())
        kept = Log(path, marks).whole().values[indices, 0] == 1 if mark else slice(None)
        scorer, covariance = (Scorer(states), system.noises.calibrated(belief.covariance).numpy()[kept, :side, :side])
        scorer.add(rows.truth[kept, :size], Space(states).whole(mean[kept, :size]), covariance if has_own else None)
        scored = scorer.scores()
        found.append([math.hypot(*scored.rmse.values()), scored.coverage or 0.0, scored.rows])
    errors, coverages, counts = np.transpose(found)
    error = np.average(errors**2, weights=counts) ** 0.5 if is_pooled else errors.mean()
    coverage = np.average(coverages, weights=counts if is_pooled else None)
    return f"{error * _SCALES[unit]:#.3g}{' ' * (unit != '°')}{unit}" + f", {coverage:.0%}" * has_own


def _other(name: str, plain: Path, ours: Path, logs: list[Path]) -> str:
    if name == "broad":
        return f"VQF, {scores(build_filter('ekf', load_system(ours)), name, logs, by_vqf=True)}"
    if name == "uwb-outdoor":
        gated = System(re.sub(r"(?m)^(range_\d+ = \{)", r"\1 gate = 4,", plain.read_text()), "the gated EKF")
        return f"a gated EKF, {scores(build_filter('ekf', gated), name, logs)}"
    return SETS[name].published


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--filter", action="append", help="Repeatable. By default ekf, adaptive and rkn.")
    parser.add_argument("--on", default="test", choices=["test", "train"], help="The files to score.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plain", action="store_true", help="Train the data's own system file.")
    given = parser.parse_args()
    filters = given.filter or ["ekf", "adaptive", "rkn"]
    lines = [["set", "its own EKF", "our structure", *filters, "another filter"]]
    for name in given.sets:
        if not (folder := given.data / SETS[name].folder).is_dir():
            sys.exit(f"Skipped: {folder} is absent.")
        plain, ours, logs = (
            folder / "system.toml",
            Path("examples", name, "system.toml"),
            sorted(folder.glob(f"{given.on}*")),
        )
        line = [name, *(_untrained(system, name, logs) for system in (plain, ours))]
        for kind in filters:
            began = time.monotonic()
            trained = kalmanrt_models.train(
                plain if given.plain else ours, sorted(folder.glob("train*")), filter=kind, seed=given.seed
            )
            (path := Path(f"build/real/{name}{'-plain' * given.plain}-{kind}-{given.seed}.safetensors")).parent.mkdir(
                parents=True, exist_ok=True
            )
            trained.save(path)
            line.append(scores(trained.filter, name, logs) + ", no network" * bool(trained.outcome.idle_network))
            print(
                f"{name}, {kind}, {time.monotonic() - began:.0f} s: {line[-1]}\n{trained}", file=sys.stderr, flush=True
            )
        lines.append([*line, _other(name, plain, ours, logs)])
    print(table(lines))


def _untrained(system: Path, name: str, logs: list[Path]) -> str:
    return scores(build_filter("ekf", load_system(system)), name, logs)


if __name__ == "__main__":
    main()
