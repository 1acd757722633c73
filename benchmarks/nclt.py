"""Real drives: train on two, then stream the other two through the service and score the position."""

import argparse
import math
import sys
from pathlib import Path

from benchmarks.commands import train_and_export
from kalmanrt import Model
from kalmanrt_cli.remote_replay import stream_log
from kalmanrt_cli.terminal import table
from kalmanrt_logs.reader import Log
from kalmanrt_report.scoring.scores import Scorer
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server


def score(model: Model, drives: list[Path]) -> list[str]:
    """Each drive's RMSE of the distance and 95% coverage, then the mean RMSE."""
    cells, errors = [], []
    with Server(create_app([model]), port=0).in_background() as server:
        for drive in drives:
            log = Log(drive, model.description)
            rows, outputs = stream_log(server.stream_url(model.name), model.description, log)
            scorer = Scorer(model.description.states)
            scorer.add(rows.truth, outputs.mean, outputs.covariance)
            scores = scorer.scores()
            errors.append(math.hypot(*scores.rmse.values()))
            cells.append(f"{errors[-1]:.2f} m, {scores.coverage:.1%}")
    return [*cells, f"{sum(errors) / len(errors):.2f} m"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=["adaptive", "rkn", "ekf"])
    parser.add_argument("--data", type=Path, default=Path("../shared/data/nclt"))
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if not given.data.is_dir():
        sys.exit(f"Skipped: {given.data} is absent. --data takes a folder of system.toml, train-*.csv and test-*.csv.")
    training, tests = sorted(given.data.glob("train-*.csv")), sorted(given.data.glob("test-*.csv"))
    rows = [["filter", "training", *(test.stem for test in tests), "mean"]]
    for name in given.filters:
        path = Path(f"build/nclt/{name}-{given.seed}.onnx")
        path.parent.mkdir(parents=True, exist_ok=True)
        minutes = train_and_export(path, given.data / "system.toml", *training, "--filter", name, "--seed", given.seed)
        rows.append([name, f"{minutes:.1f} min", *score(Model.load(path), tests)])
    print(table(rows))


if __name__ == "__main__":
    main()
