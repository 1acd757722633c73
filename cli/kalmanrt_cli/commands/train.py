import json
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import (
    Columns,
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
from kalmanrt_cli.terminal import progress_bar, say, warn

if TYPE_CHECKING:
    from kalmanrt_models.training.trainer import Outcome, Status

_SECONDS_BETWEEN_LINES = 15
_SECONDS_TO_EXIT = 1.5


def train(
    system: SystemArgument,
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Logs. adaptive and ekf need no ground truth in them.")
    ],
    output: RequiredOutput,
    name: Annotated[
        str | None,
        typer.Option(
            "--filter", metavar="F", help="adaptive (the default), rkn, ekf, kalmannet1, kalmannet2 or rtsnet."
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
    seed: Seed = 0,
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
    if not minutes > 0:
        raise typer.BadParameter("it must be above 0.", param_hint="--minutes")
    deadline = time.monotonic() + 60 * minutes - _SECONDS_TO_EXIT
    require("train")
    from kalmanrt.logs.reader import Log
    from kalmanrt_export.sources import open_checkpoint
    from kalmanrt_models.checkpoint import Checkpoint
    from kalmanrt_models.filters.flat import FlatFilter
    from kalmanrt_models.filters.registry import build_filter, filter_name
    from kalmanrt_models.systems.system import load_system
    from kalmanrt_models.training import trainer
    from kalmanrt_models.training.continuing import continued
    from kalmanrt_models.training.data import read_rows

    with draft_of(output, system, start, *logs, *(validate or ())) as draft:
        chosen = {key: _setting(value) for key, value in pairs("--set", settings).items()}
        if start:
            filter_, origin = continued(open_checkpoint(start, system, variant, warn), name, chosen, seed)
        elif variant or "frozen_gain" in chosen:
            raise typer.BadParameter("--variant and frozen_gain describe a checkpoint.", param_hint="--from")
        else:
            filter_, origin = build_filter(name or "adaptive", load_system(system), chosen, seed), trainer.Origin.NEW
        name = filter_name(filter_)
        model, options = FlatFilter(filter_).describe(), log_options(columns, time_unit)
        rows = read_rows(filter_, *([Log(path, model, options) for path in paths] for paths in (logs, validate or ())))
        with _interruption() as interrupted:
            say(f"Training {name} on {len(rows.dt):,} rows, for at most {minutes:g} minutes.")
            with _reporter() as report:
                outcome = trainer.train(
                    filter_, rows, trainer.Plan(seed, deadline, updates, interrupted.is_set, report, origin)
                )
            draft.write_bytes(Checkpoint(filter_, {"seed": seed, **outcome.summary()}).to_bytes())
    ending = "Interrupted" if interrupted.is_set() else "Reached the time limit" if outcome.ran_out_of_time else "Done"
    say(f"{ending} after {outcome.updates} updates. The best weights are in {output}.")
    _print_outcome(name, outcome)


def _setting(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only set the event, so that training stops between two updates."""
    event = threading.Event()
    before = {number: signal.signal(number, lambda *_: event.set()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield event
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _reporter() -> Iterator[Callable[["Status"], None]]:
    """Progress as a bar on a terminal, and elsewhere as a line now and then."""
    next_line = time.monotonic()

    def report(status: "Status") -> None:
        nonlocal next_line
        if status.seconds_left is None:
            return
        minutes, seconds = divmod(round(status.seconds_left), 60)
        text = f"{status.stage}, {minutes}:{seconds:02} left, best loss {status.best_loss:.3f}"
        advance(status.progress, text)
        if not sys.stderr.isatty() and time.monotonic() >= next_line:
            say(f"{status.progress:4.0%} {text}")
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES

    with progress_bar() as advance:
        yield report


def _print_outcome(name: str, outcome: "Outcome") -> None:
    verdicts = {"plain EKF": outcome.plain_ekf, "tuned EKF": outcome.tuned_ekf, f"trained {name}": outcome.trained}
    rows = [([label, f"{verdict.loss:.3f}"], verdict.scores) for label, verdict in verdicts.items() if verdict]
    print(f"Validation on {outcome.held_out_rows:,} held-out rows (a lower loss is better):")
    print(score_table(["filter", "loss"], rows), flush=True)
    if shortfall := outcome.shortfall():
        warn(f"The trained {name} {shortfall}")
