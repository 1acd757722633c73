from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import (
    Columns,
    EngineOption,
    MapOption,
    Report,
    Seed,
    SystemArgument,
    TimeUnit,
    Truths,
    draft_of,
    log_options,
    report_output,
)
from kalmanrt_cli.terminal import busy, say, table, warn
from kalmanrt_cli.training_run import deadline_after, interruption, reporter

if TYPE_CHECKING:
    from kalmanrt_cli.comparison import Entry


def compare(
    system: SystemArgument,
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs, with ground truth or without.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The folder for the checkpoints.")] = Path("compared"),
    names: Annotated[
        list[str] | None, typer.Option("--filter", metavar="F", help="Repeatable. [default: those that suit the data]")
    ] = None,
    minutes: Annotated[float, typer.Option(metavar="M", help="The time limit for all of them.")] = 20,
    seed: Seed = 0,
    engine: EngineOption = "auto",
    report: Report = None,
    map_: MapOption = None,
    truths: Truths = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Train several filters, keep their checkpoints, and print one table of them on held-out rows.

    \b
    Example: kalmanrt compare car.toml monday.csv tuesday.csv --minutes 30 --report report.html
    """
    deadline = deadline_after(minutes)
    require("train")
    import numpy as np

    from kalmanrt.errors import KalmanrtError
    from kalmanrt_cli import comparison
    from kalmanrt_logs.reading.reader import open_logs, with_truths
    from kalmanrt_models.filters.flat import FlatFilter
    from kalmanrt_models.filters.registry import build_filter
    from kalmanrt_models.loops import engine_named
    from kalmanrt_models.systems.system import load_system
    from kalmanrt_models.training.data import read_rows, split
    from kalmanrt_models.training.settings import Plan, TrainingSettings
    from kalmanrt_report.document import Result, report_html

    if output.exists() and not output.is_dir():
        raise KalmanrtError(f"compare writes a folder, and {output} is a file.")
    loaded = load_system(system, may_leave_out=True)
    reader = build_filter("can-mle" if loaded.equations.left_out else "ekf", loaded)
    options, model = log_options(columns, time_unit, map_), FlatFilter(reader).describe()
    with busy("reading the logs"):
        opened = list(open_logs(with_truths(logs, truths), model, options))
        rows = read_rows(reader, opened)
    chosen = names or comparison.suiting(loaded, rows)
    filters = {name: build_filter(name, load_system(system, may_leave_out=True), seed=seed) for name in chosen}
    for filter_ in filters.values():
        filter_.system.origin = opened[0].frame.origin
    parts, entries = split(rows, np.random.default_rng([seed, 1]), TrainingSettings()), []
    output.mkdir(parents=True, exist_ok=True)
    held_out = f"{parts[1].lengths.sum():,} rows that no filter was trained or chosen on"
    with report_output(report, system, *logs) as file, interruption() as interrupted, reporter() as tell:
        say(f"Training {', '.join(filters)} on {parts[0].lengths.sum():,} rows, for about {minutes:g} minutes at most.")
        plan = Plan(seed, deadline, should_stop=interrupted.is_set, report=tell, engine=engine_named(engine, warn))
        for entry in comparison.compare(filters, rows, parts, plan, warn):
            with draft_of(output / f"{entry.name}.safetensors", system, *logs) as draft:
                draft.write_bytes(entry.checkpoint.to_bytes())
            entries.append(entry)
        if not entries:
            raise KalmanrtError("No filter was trained.")
        cells = _cells(entries)
        if file:
            results = [Result(entry.name, entry.score, {"held out": entry.sketch}) for entry in entries]
            file.write(report_html(held_out, [(cells, 1)], results))
    say(f"The checkpoints are in {output}.")
    print(f"On {held_out}:\n{table(cells)}", flush=True)
    for entry in entries:
        if entry.refused:
            warn(f"{entry.name} refused {entry.refused:,} of those rows as not finite, and its scores leave them out.")


def _cells(entries: list["Entry"]) -> list[list[str]]:
    """The best first: by the error against truth, or without truth by that of the forecasts."""
    import math

    from kalmanrt_report.tables import figure

    rows: list[tuple[float, list[str]]] = []
    heading: list[str] = []
    for entry in entries:
        errors, innovations, *_ = entry.score
        if errors:
            sizes, coverage, label = errors.rmse, errors.coverage, "RMSE"
        else:
            sizes, label = {name: found.rms for name, found in innovations.items()}, "forecast RMS"
            inside = [found.coverage for found in innovations.values() if found.coverage is not None]
            coverage = sum(inside) / len(inside) if inside else None
        heading = heading or [f"{label} {name}" for name in sizes]
        costs = [f"{entry.step_microseconds:.0f}", f"{entry.model_bytes / 1024:,.0f}", f"{entry.training_seconds:.0f}"]
        # The mean of the logs does not depend on the units.
        rank = sum(math.log(size + 1e-300) for size in sizes.values()) if sizes else math.inf
        rows.append((rank, [entry.name, *(f"{size:#.4g}" for size in sizes.values()), figure(coverage, ".1%"), *costs]))
    width = len(heading) + 5
    lines = [[line[0], *["-"] * (width - len(line)), *line[1:]] for _, line in sorted(rows)]
    return [["filter", *heading, "95% coverage", "step, µs", "model, KiB", "training, s"], *lines]
