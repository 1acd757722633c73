import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from kalmanrt_cli.options import Columns, ModelsArgument, TimeUnit, log_options
from kalmanrt_cli.score_table import score_table
from kalmanrt_cli.terminal import warn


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
    logs: Annotated[list[Path], typer.Option("--log", metavar="LOG...", help="Logs with ground truth.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    columns: Columns = None,
    time_unit: TimeUnit = "s",
) -> None:
    """Score models against ground truth.

    NEES is per state: 1 is an honest covariance, and more is an overconfident one.

    \b
    Example: kalmanrt evaluate car.onnx plain.onnx --log friday.csv saturday.csv
    """
    from kalmanrt import Model
    from kalmanrt.evaluation import evaluate_model

    options = log_options(columns, time_unit)
    results = [evaluate_model(model, logs, options, warn) for model in [Model.load(path) for path in models]]
    if as_json:
        listed = [
            {"model": name, **asdict(overall), "logs": [{"log": str(log), **asdict(scores)} for log, scores in by_log]}
            for name, overall, by_log in results
        ]
        print(json.dumps(listed, indent=2))
        return
    rows = []
    for name, overall, by_log in results:
        rows += [([name, log.name], scores) for log, scores in by_log]
        if len(by_log) > 1:
            rows.append(([name, "all"], overall))
    print(score_table(["model", "log"], rows))
