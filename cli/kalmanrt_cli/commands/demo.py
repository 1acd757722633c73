import threading
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.score_table import figure
from kalmanrt_cli.terminal import say, table

if TYPE_CHECKING:
    from kalmanrt import Model
    from kalmanrt_service.server import Server


def demo(
    once: Annotated[bool, typer.Option("--once", help="Exit after the scores, rather than go on serving.")] = False,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="[default: 8000, or with --once any free port]")
    ] = None,
) -> None:
    """Serve the bundled vehicle models, stream a simulated drive through them, and print their scores.

    \b
    Example: kalmanrt demo --once
    """
    require("serve")
    from kalmanrt import Model, bundled
    from kalmanrt_service.app import create_app
    from kalmanrt_service.server import Server

    models = [Model.load(path) for path in bundled.MODELS]
    default_port = 0 if once else 8000
    with Server(create_app(models), port=default_port if port is None else port).in_background() as server:
        say("Streaming a simulated drive, with multipath, outages and wheel slip, through:")
        for model in models:
            say(f"  {server.stream_url(model.name)}")
        print(_position_table(server, models), flush=True)
        if not once:
            say(f"Still serving. To send a log: kalmanrt stream {server.stream_url(models[-1].name)} {bundled.DRIVE}")
            say("Press Ctrl-C to stop.")
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


def _position_table(server: "Server", models: list["Model"]) -> str:
    """The first two states of `vehicle` are its position, and its first two observations are the GPS."""
    import math

    from kalmanrt import bundled
    from kalmanrt.engines.engine import Floats
    from kalmanrt.logs.reader import Log
    from kalmanrt.scores import Scorer
    from kalmanrt_cli.remote_replay import stream_log

    def row(name: str, truth: Floats, mean: Floats, covariance: Floats | None) -> list[str]:
        scorer = Scorer(models[0].description.states[:2])
        scorer.add(truth[:, :2], mean[:, :2], None if covariance is None else covariance[:, :2, :2])
        scores = scorer.scores()
        return [name, f"{math.hypot(*scores.rmse.values()):.2f}", figure(scores.coverage, ".1%"), f"{scores.rows:,}"]

    rows = []
    for model in models:
        log = Log(bundled.DRIVE, model.description)
        drive, outputs = stream_log(server.stream_url(model.name), model.description, log)
        rows.append(row(model.description.filter, drive.truth, outputs.mean, outputs.covariance))
    heading = ["", "position RMSE, m", "95% coverage", "rows"]
    return table([heading, row("raw GPS", drive.truth, drive.values, None), *rows])
