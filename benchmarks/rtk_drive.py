"""A car through GNSS outages: stream a drive through the service with the untrained `examples/rtk-drive`."""

import argparse
import math
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.commands import kalmanrt
from kalmanrt import Model
from kalmanrt.description import Quantity
from kalmanrt_cli.remote_replay import stream_log
from kalmanrt_logs.reader import Log
from kalmanrt_report.scoring.scores import Scorer
from kalmanrt_service.app import create_app
from kalmanrt_service.server import Server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drive", type=Path, default=Path("../shared/real/rtk-drive/test.csv.gz"))
    if not (drive := parser.parse_args().drive).is_file():
        sys.exit(f"Skipped: {drive} is absent.")
    (path := Path("build/rtk-drive.onnx")).parent.mkdir(exist_ok=True)
    kalmanrt("export", "examples/rtk-drive/system.toml", "-o", path)
    model = Model.load(path)
    with Server(create_app([model]), port=0).in_background() as server:
        rows, found = stream_log(server.stream_url(model.name), model.description, Log(drive, model.description))
    marks = replace(model.description, observations=(Quantity("outage"),), controls=(), observation_std=())
    is_scored, scorer = Log(drive, marks).whole().values[:, 0] == 1, Scorer(model.description.states[:2])
    assert found.covariance is not None
    scorer.add(rows.truth[is_scored, :2], found.mean[is_scored, :2], found.covariance[is_scored, :2, :2])
    scores = scorer.scores()
    print(
        f"On {scores.rows} rows in outages: {math.hypot(*scores.rmse.values()):.2f} m, coverage {scores.coverage:.0%}."
    )


if __name__ == "__main__":
    main()
