import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import (
    Columns,
    EngineOption,
    RequiredOutput,
    Seed,
    SystemArgument,
    TimeUnit,
    Variant,
    draft_of,
    log_options,
    pairs,
)
from kalmanrt_cli.score_table import score_table
from kalmanrt_cli.terminal import busy, say, table, warn
from kalmanrt_cli.training_run import deadline_after, interruption, reporter

if TYPE_CHECKING:
    from kalmanrt_models.training.plan import Outcome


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
            help="adaptive (the default), rkn, ekf, ukf, kalman-mle, can-mle, kalmannet1, kalmannet2 or rtsnet.",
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
    minutes: Annotated[float, typer.Option(metavar="M", help="The time limit.")] = 9,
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
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Train a filter on logs, and write a checkpoint. Ctrl-C ends early and keeps the best so far.

    \b
    Example: kalmanrt train car.toml monday.csv tuesday.csv -o car.safetensors
    """
    deadline = deadline_after(minutes)
    require("train")
    from kalmanrt_export.sources import open_checkpoint
    from kalmanrt_logs.reader import Log
    from kalmanrt_models.checkpoint import Checkpoint
    from kalmanrt_models.filters.flat import FlatFilter
    from kalmanrt_models.filters.registry import build_filter, filter_name
    from kalmanrt_models.loops import engine_named
    from kalmanrt_models.systems.system import load_system
    from kalmanrt_models.training import trainer
    from kalmanrt_models.training.continuing import continued
    from kalmanrt_models.training.data import read_rows
    from kalmanrt_models.training.plan import CONFIGURATIONS, Origin, Plan

    with draft_of(output, system, start, *logs, *(validate or ())) as draft:
        chosen = {key: _setting(value) for key, value in pairs("--set", settings).items()}
        try:
            gaps = {key: float(value) for key, value in pairs("--outage", outages).items()}
        except ValueError:
            raise typer.BadParameter("SECONDS is a number.", param_hint="--outage") from None
        if configuration:
            if name or scheme or start:
                raise typer.BadParameter("it sets the filter and the scheme itself.", param_hint="--configuration")
            name, features, scheme = CONFIGURATIONS[configuration]
            chosen = {"features": features} | chosen
        if start:
            filter_, origin = continued(open_checkpoint(start, system, variant, warn), name, chosen, seed)
        elif variant or "frozen_gain" in chosen:
            raise typer.BadParameter("--variant and frozen_gain describe a checkpoint.", param_hint="--from")
        else:
            filter_, origin = (
                build_filter(name or "adaptive", load_system(system, may_leave_out=True), chosen, seed),
                Origin.NEW,
            )
        name, running = filter_name(filter_), engine_named(engine, warn)
        model, options = FlatFilter(filter_).describe(), log_options(columns, time_unit)
        with busy("reading the logs"):
            rows = read_rows(
                filter_, *([Log(path, model, options) for path in paths] for paths in (logs, validate or ()))
            )
        with interruption() as interrupted:
            say(f"Training {name} on {len(rows.dt):,} rows, for at most {minutes:g} minutes.")
            with reporter() as report:
                outcome = trainer.train(
                    filter_,
                    rows,
                    Plan(
                        seed,
                        deadline,
                        updates,
                        interrupted.is_set,
                        report,
                        origin,
                        scheme or "chunks",
                        window,
                        running,
                        gaps,
                    ),
                )
            draft.write_bytes(Checkpoint(filter_, {"seed": seed, **outcome.summary()}).to_bytes())
    ending = "Interrupted" if interrupted.is_set() else "Reached the time limit" if outcome.ran_out_of_time else "Done"
    say(f"{ending} after {outcome.updates} updates. The best weights are in {output}.")
    if corrected := filter_.system.corrected_names():
        say(f"The truth departs from the system's expressions for {', '.join(corrected)}. The filter corrects them.")
    _print_outcome(name, outcome)


def _setting(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _print_outcome(name: str, outcome: "Outcome") -> None:
    verdicts = {"plain EKF": outcome.plain_ekf, "tuned EKF": outcome.tuned_ekf, f"trained {name}": outcome.trained}
    rows = [([label, f"{verdict.loss:.3f}"], verdict.scores) for label, verdict in verdicts.items() if verdict]
    print(f"Validation on {outcome.held_out_rows:,} held-out rows (a lower loss is better):")
    print(table(*score_table(["filter", "loss"], rows)), flush=True)
    if shortfall := outcome.shortfall():
        warn(f"The trained {name} {shortfall}")
