import json
from typing import Annotated

import typer

from kalmanrt_cli.options import ModelArgument, RunningEngine
from kalmanrt_cli.terminal import progress_bar, say, table


def bench(
    model: ModelArgument,
    steps: Annotated[int, typer.Option(min=1, max=10**8, metavar="N", help="How many steps to time.")] = 10_000,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, in microseconds.")] = False,
    engine: RunningEngine = "auto",
) -> None:
    """Time `Track.step` on this device.

    \b
    Example: kalmanrt bench car.so --steps 100000
    """
    from kalmanrt_cli.engines import load_model
    from kalmanrt_report.timing import step_times

    loaded, engine_line = load_model(model, engine, True)
    say(f"Timing {steps:,} steps. {engine_line}")
    with progress_bar(has_thread=False) as advance:  # a thread would interrupt the steps
        times = step_times(loaded, steps, lambda share: advance(share, "timing"))
    rows = [[name, f"{time:,.1f} µs"] for name, time in zip(("median", "99th percentile", "worst"), times, strict=True)]
    print(json.dumps(times._asdict()) if as_json else table(rows))
