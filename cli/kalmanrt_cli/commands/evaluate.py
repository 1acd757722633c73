import json
from typing import Annotated, Any

import typer

from kalmanrt_cli.options import (
    Columns,
    Command,
    MapOption,
    ModelsArgument,
    Report,
    RunningEngine,
    TimeUnit,
    Truths,
    outage_seconds,
    pairs,
    report_output,
)
from kalmanrt_cli.terminal import progress_bar, warn


class ManyLogs(Command):
    """Lets one `--log` take several files, as a shell's wildcard gives them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        expanded, is_listing = [], False
        for previous, argument in zip(["", *args], args, strict=False):
            ends_list = argument.startswith("-") or argument.endswith((".onnx", ".so"))
            if is_listing and not ends_list:
                expanded.append("--log")
            else:
                is_listing = previous == "--log" or argument.startswith("--log=")
            expanded.append(argument)
        return super().parse_args(ctx, expanded)


def evaluate(
    models: ModelsArgument,
    logs: Annotated[list[str], typer.Option("--log", metavar="LOG...", help="Logs, with ground truth or without.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    innovations: Annotated[bool, typer.Option("--innovations", help="Give them beside ground truth too.")] = False,
    outages: Annotated[
        list[str] | None,
        typer.Option(
            "--outage", metavar="NAME=SECONDS", help="Cut such gaps, and score the drift in them. Repeatable."
        ),
    ] = None,
    report: Report = None,
    map_: MapOption = None,
    truths: Truths = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
    engine: RunningEngine = "auto",
) -> None:
    """Score models against ground truth, or by their innovations on a log that has none.

    NEES and NIS are per value: 1 is an honest covariance, and more is an overconfident one.

    \b
    Example: kalmanrt evaluate car.onnx plain.onnx --log friday.csv saturday.csv --report report.html
    """
    import kalmanrt_report
    from kalmanrt_cli.engines import are_long, load_model

    loaded = [load_model(path, engine, are_long(logs))[0] for path in models]
    with report_output(report, *models, *logs, map_, *truths or ()) as file, progress_bar() as advance:
        found = kalmanrt_report.evaluate(
            loaded,
            logs,
            map=map_,
            truth=truths,
            innovations=innovations,
            outages=outage_seconds(outages),
            plots=bool(report),
            columns=pairs("--column", columns),
            time_unit=time_unit,
            warn=warn,
            progress=advance,
        )
        if file:
            file.write(found.html())
    print(json.dumps(found.scores, indent=2) if as_json else found)
