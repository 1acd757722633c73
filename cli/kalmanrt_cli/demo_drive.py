"""The bundled drive, sent through a running service: once for its scores, or over and over for the page."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NoReturn

from kalmanrt import bundled
from kalmanrt.engines.engine import Floats
from kalmanrt.model import Model
from kalmanrt_cli.remote_replay import readings_of, stream_log
from kalmanrt_cli.terminal import table
from kalmanrt_client import Client, RefusedError
from kalmanrt_client.address import delete_track
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_report.scoring.scores import Scorer
from kalmanrt_report.tables import figure

TRACK = "car"
_SPEED_UP = 5
_HEAD_START = 60  # readings, so that the page opens on a path, just before the first outage and multipath


def position_table(urls: Sequence[str], models: Sequence[Model]) -> str:
    """The first two states of `vehicle` are its position, and its first two observations are the GPS."""

    def row(name: str, truth: Floats, mean: Floats, covariance: Floats | None) -> list[str]:
        scorer = Scorer(models[0].description.states[:2])
        scorer.add(truth[:, :2], mean[:, :2], None if covariance is None else covariance[:, :2, :2])
        scores = scorer.scores()
        return [name, f"{math.hypot(*scores.rmse.values()):.2f}", figure(scores.coverage, ".1%"), f"{scores.rows:,}"]

    rows = []
    for url, model in zip(urls, models, strict=True):
        drive, outputs = stream_log(url, model.description, Log(bundled.DRIVE, model.description))
        rows.append(row(model.description.filter, drive.truth, outputs.mean, outputs.covariance))
    heading = ["", "position RMSE, m", "95% coverage", "rows"]
    return table([heading, row("raw GPS", drive.truth, drive.values, None), *rows])


def keep_driving(urls: Sequence[str], model: Model, drive: Block) -> NoReturn:
    readings = readings_of(drive, model.description)
    while True:
        with ExitStack() as stack, suppress(RefusedError):  # someone has taken or deleted the track
            clients = [stack.enter_context(Client(url, track=TRACK)) for url in urls]
            for count, reading in enumerate(readings):
                due = time.monotonic() + model.dt / _SPEED_UP * (count >= _HEAD_START)
                for client in clients:
                    client.step(*reading)
                time.sleep(max(0, due - time.monotonic()))
        for url in urls:
            delete_track(url, TRACK)
