import json
import time
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import (
    Columns,
    EngineOption,
    MapOption,
    RequiredOutput,
    Seed,
    SystemArgument,
    TimeUnit,
    Truths,
    Variant,
    draft_of,
    outage_seconds,
    pairs,
)
from kalmanrt_cli.terminal import say, warn
from kalmanrt_cli.training_run import deadline_after, interruption, reporter


def train(
    system: SystemArgument,
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Logs. adaptive, ekf and ukf need no ground truth in them.")
    ],
    output: RequiredOutput,
    name: Annotated[
        str | None,
        typer.Option(
            "--filter",
            metavar="F",
            help="adaptive, rkn, ekf, ukf, kalman-mle, can-mle, kalmannet1, kalmannet2 or rtsnet. "
            "[default: adaptive, or ekf if the system has networks]",
        ),
    ] = None,
    start: Annotated[
        Path | None,
        typer.Option(
            "--from", metavar="CHECKPOINT", help="Go on from this. With --filter rkn, a KalmanNet gains a covariance."
        ),
    ] = None,
    variant: Variant = None,
    validate: Annotated[
        list[Path] | None, typer.Option(metavar="LOG", help="Validate on this log, and hold out nothing. Repeatable.")
    ] = None,
    minutes: Annotated[float | None, typer.Option(metavar="M", help="A time limit. [default: none]")] = None,
    updates: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Gradient steps. [default: by filter]")
    ] = None,
    scheme: Annotated[
        Literal["chunks", "whole", "truncated"] | None,
        typer.Option(help="Train on random windows, whole tracks, or each one's first window. [default: chunks]"),
    ] = None,
    window: Annotated[int | None, typer.Option(min=2, metavar="ROWS", help="[default: by filter]")] = None,
    configuration: Annotated[
        Literal["C1", "C2", "C3", "C4"] | None, typer.Option(help="A filter, features and scheme of KalmanNet's paper.")
    ] = None,
    outages: Annotated[
        list[str] | None,
        typer.Option(
            "--outage", metavar="NAME=SECONDS", help="Gaps in a sensor that the filter must bridge. Repeatable."
        ),
    ] = None,
    seed: Seed = 0,
    engine: EngineOption = "auto",
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A setting of the filter. Repeatable.")
    ] = None,
    map_: MapOption = None,
    truths: Truths = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Train a filter on logs, and write a checkpoint. Ctrl-C ends early and keeps the best so far.

    \b
    Example: kalmanrt train car.toml monday.csv tuesday.csv -o car.safetensors
    """
    deadline = deadline_after(minutes)
    require("train")
    import kalmanrt_models
    from kalmanrt_export.sources import open_checkpoint
    from kalmanrt_models.training.settings import CONFIGURATIONS

    with draft_of(output, system, start, map_, *logs, *validate or (), *truths or ()) as draft:
        chosen = {key: _setting(value) for key, value in pairs("--set", settings).items()}
        gaps = outage_seconds(outages)
        if configuration:
            if name or scheme or start:
                raise typer.BadParameter("it sets the filter and the scheme itself.", param_hint="--configuration")
            name, features, scheme = CONFIGURATIONS[configuration]
            chosen = {"features": features} | chosen
        if not start and (variant or "frozen_gain" in chosen):
            raise typer.BadParameter("--variant and frozen_gain describe a checkpoint.", param_hint="--from")
        checkpoint = open_checkpoint(start, system, variant, warn) if start else None
        limit = f", for at most {minutes:g} minutes." if minutes else "."
        with interruption() as interrupted, reporter(limit) as report:
            trained = kalmanrt_models.train(
                system,
                logs,
                filter=name,
                seed=seed,
                minutes=max(deadline - time.monotonic(), 1e-3) / 60,
                updates=updates,
                validate=validate,
                outages=gaps,
                settings=chosen,
                start=checkpoint,
                scheme=scheme or "chunks",
                window=window,
                engine=engine,
                map=map_,
                truth=truths,
                columns=pairs("--column", columns),
                time_unit=time_unit,
                warn=warn,
                progress=report,
                should_stop=interrupted.is_set,
            )
            draft.write_bytes(trained.to_bytes())
    outcome = trained.outcome
    ending = "Interrupted" if interrupted.is_set() else "Reached the time limit" if outcome.ran_out_of_time else "Done"
    say(f"{ending} after {outcome.updates} updates. The best weights are in {output}.")
    if corrected := trained.filter.system.corrected_names():
        say(f"The truth departs from the system's expressions for {', '.join(corrected)}. The filter corrects them.")
    print(trained)


def _setting(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text
