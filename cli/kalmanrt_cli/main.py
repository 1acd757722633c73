"""The commands, and how a mistake ends them."""

import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from kalmanrt_cli.commands import (
    bench,
    compare,
    convert,
    demo,
    evaluate,
    export,
    init,
    inspect,
    run,
    serve,
    simulate,
    smooth,
    stream,
    train,
)
from kalmanrt_cli.options import Command
from kalmanrt_cli.terminal import say, warn

app = typer.Typer(
    help="Learned Kalman filters, from sensor logs to real-time estimates.\n\nExample: kalmanrt demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=Command)(demo.demo)
app.command(cls=Command)(init.init)
app.command(cls=Command)(convert.convert)
app.command(cls=Command)(simulate.simulate)
app.command(cls=Command)(train.train)
app.command(cls=Command)(compare.compare)
app.command(cls=Command)(export.export)
app.command(cls=Command)(run.run)
app.command(cls=Command)(smooth.smooth)
app.command(cls=evaluate.ManyLogs)(evaluate.evaluate)
app.command(cls=Command)(serve.serve)
app.command(cls=Command)(stream.stream)
app.command(cls=Command)(inspect.inspect)
app.command(cls=Command)(bench.bench)


def _print_version(asked: bool) -> None:
    if asked:
        from kalmanrt.version import VERSION

        print(f"kalmanrt {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    gc.set_threshold(100_000, 20, 20)  # or each block of a log's rows is searched for cycles many times
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # as in a file, whatever the locale
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: warn(str(message))
            app(prog_name="kalmanrt")
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except Exception as error:
        from kalmanrt.errors import KalmanrtError
        from kalmanrt_client import ClientError

        if not isinstance(error, KalmanrtError | ClientError | OSError):
            raise
        say(f"error: {error}")
        sys.exit(1)
