import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from kalmanrt_cli.options import Columns, ModelsArgument, Report, TimeUnit, log_options, report_output
from kalmanrt_cli.score_table import innovation_table, score_table
from kalmanrt_cli.terminal import progress_bar, table

if TYPE_CHECKING:
    from kalmanrt_report.document import Table
    from kalmanrt_report.evaluation import Evaluation, Score


class ManyLogs(TyperCommand):
    """Lets one `--log` take several files, as a shell's wildcard gives them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread, is_listing = [], False
        for previous, argument in zip(["", *args], args, strict=False):
            ends_list = argument.startswith("-") or argument.endswith((".onnx", ".so"))
            if is_listing and not ends_list:
                spread.append("--log")
            else:
                is_listing = previous == "--log" or argument.startswith("--log=")
            spread.append(argument)
        return super().parse_args(ctx, spread)


def evaluate(
    models: ModelsArgument,
    logs: Annotated[list[Path], typer.Option("--log", metavar="LOG...", help="Logs, with ground truth or without.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    innovations: Annotated[bool, typer.Option("--innovations", help="Give them beside ground truth too.")] = False,
    report: Report = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Score models against ground truth, or by their innovations on a log that has none.

    NEES and NIS are per value: 1 is an honest covariance, and more is an overconfident one.

    \b
    Example: kalmanrt evaluate car.onnx plain.onnx --log friday.csv saturday.csv --report report.html
    """
    from kalmanrt import Model
    from kalmanrt_report.document import Result, report_html, tracks_to_draw
    from kalmanrt_report.evaluation import evaluate_model

    options, results = log_options(columns, time_unit), []
    drawn = tracks_to_draw(len(logs)) if report else []
    with report_output(report, *models, *logs) as file, progress_bar() as advance:
        for done, model in enumerate([Model.load(path) for path in models]):

            def tell(share: float, done: int = done, name: str = model.name) -> None:
                advance((done + share) / len(models), name)

            results.append(evaluate_model(model, logs, options, innovations, tell, drawn))
        if file:
            shown = [Result(result.model, result.overall, result.sketches) for result in results]
            file.write(report_html(", ".join(log.name for log in logs), _tables(results), shown))
    if as_json:
        listed = [
            {"model": name, **_fields(overall), "logs": [{"log": str(log), **_fields(score)} for log, score in by_log]}
            for name, overall, by_log, _ in results
        ]
        print(json.dumps(listed, indent=2))
    else:
        print("\n\n".join(table(*cells) for cells in _tables(results)))


def _tables(results: list["Evaluation"]) -> list["Table"]:
    rows = []
    for name, overall, by_log, _ in results:
        rows += [([name, log.name], score) for log, score in by_log]
        if len(by_log) > 1:
            rows.append(([name, "all"], overall))
    tables = []
    if errors := [(labels, score.errors) for labels, score in rows if score.errors]:
        tables.append(score_table(["model", "log"], errors))
    if any(score.innovations for _, score in rows):
        tables.append(innovation_table(["model", "log"], [(labels, score.innovations) for labels, score in rows]))
    return tables


def _fields(score: "Score") -> dict[str, Any]:
    errors = (
        asdict(score.errors)
        if score.errors
        else {"rows": 0, "rmse": {}, "mse_db": None, "nees": None, "coverage": None}
    )
    return errors | {"innovations": {name: asdict(figures) for name, figures in score.innovations.items()}}
