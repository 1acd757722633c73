"""The arguments that several commands share."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TextIO

import typer
from typer.core import TyperCommand

from kalmanrt_cli.terminal import say, warn

if TYPE_CHECKING:
    from kalmanrt_logs.reading.reader import LogOptions


def _checked_target(target: str | None) -> str | None:
    """Before any long work."""
    from kalmanrt_logs.live.address import scheme_of
    from kalmanrt_logs.output import ESTIMATES_SUFFIXES, suffix_of

    if not scheme_of(target):
        suffix_of(target, ESTIMATES_SUFFIXES)
    return target


def _without_ros_args(args: list[str]) -> list[str]:
    kept, is_ours = [], True
    for argument in args:
        kept += [argument] * (is_ours and argument != "--ros-args")
        is_ours = argument != "--ros-args" if is_ours else argument == "--"
    return kept


class Command(TyperCommand):
    """An option that takes one value, and is given twice, would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if "--ros-args" in args and "ros2://" in args:  # rclpy reads them itself
            args = _without_ros_args(args)
        flags = [argument.partition("=")[0] for argument in takewhile(lambda argument: argument != "--", args)]
        for option in self.params:
            if not (option.multiple or getattr(option, "is_flag", True)) and sum(map(flags.count, option.opts)) > 1:
                if "--map" in option.opts:
                    raise typer.BadParameter("it is given twice. One map serves all the files.", ctx, option)
                warn(f"{option.opts[-1]} is given twice, and only the last counts.")
        return super().parse_args(ctx, args)


SystemArgument = Annotated[str, typer.Argument(metavar="SYSTEM", help="A system file, or a built-in system's name.")]
SourceArgument = Annotated[
    str, typer.Argument(metavar="CHECKPOINT|SYSTEM", help="Our checkpoint or a research one. A system gives its EKF.")
]
SystemOption = Annotated[
    str | None, typer.Option("--system", metavar="SYSTEM", help="The system for the checkpoint's weights.")
]
Variant = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="older or current, for a KalmanNet 2 or an RTSNet. [default: found out]"),
]
ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A .onnx or .so file.")]
ModelsArgument = Annotated[list[Path], typer.Argument(metavar="MODEL...", help=".onnx or .so files.")]
LogArgument = Annotated[str, typer.Argument(metavar="LOG", help="A log, a recording, or a folder of them.")]
SourceOrLog = Annotated[
    str,
    typer.Argument(
        metavar="LOG",
        help="A log, a recording, - for a pipe, can://INTERFACE/CHANNEL, mqtt://HOST:PORT/TOPIC or ros2://.",
    ),
]
EstimatesOutput = Annotated[
    str | None,
    typer.Option(
        "-o",
        "--output",
        metavar="PATH",
        help="A .csv, .parquet, .gpx, .geojson, .tum or .mcap file; mqtt://HOST:PORT/TOPIC; or ros2:///TOPIC. "
        "[default: standard output]",
        callback=_checked_target,
    ),
]
MapOption = Annotated[
    Path | None, typer.Option("--map", metavar="MAP.toml", help="Which of a recording's fields make which columns.")
]
Truths = Annotated[
    list[Path] | None,
    typer.Option(
        "--truth", metavar="FILE", help="Ground truth from another recording. One for each log, or one for all."
    ),
]
Dbc = Annotated[list[Path] | None, typer.Option("--dbc", metavar="FILE", help="For a CAN log. Repeatable.")]
Output = Annotated[Path | None, typer.Option("-o", "--output", help="The file to write. [default: standard output]")]
RequiredOutput = Annotated[Path, typer.Option("-o", "--output", help="The file to write.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="S", help="The same seed gives the same result.")]
EngineOption = Annotated[
    Literal["auto", "compiled", "torch"],
    typer.Option(
        "--engine", help="compiled is many times faster, and needs a C compiler. auto takes it if there is one."
    ),
]
RunningEngine = Annotated[
    Literal["auto", "native", "onnxruntime"],
    typer.Option(
        "--engine",
        envvar="KALMANRT_ENGINE",
        help="native is several times as fast, and is compiled once. auto takes it where it works and pays.",
    ),
]
Covariance = Annotated[bool, typer.Option("--covariance", help="Add the covariance's upper triangle.")]
Report = Annotated[
    Path | None,
    typer.Option("--report", metavar="REPORT.html", help="Also write the scores, with plots, to this file."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADER",
        help="Read NAME from the log's column HEADER. track=none ignores `track`. Repeatable.",
    ),
]
TimeUnit = Annotated[
    Literal["s", "ms", "us", "ns", "min", "h", "d"] | None,
    typer.Option(help="The unit of the log's time column. [default: the one in its header, or s]"),
]


def pairs(flag: str, given: Sequence[str] | None) -> dict[str, str]:
    """The NAME=VALUE arguments of a repeatable flag."""
    result: dict[str, str] = {}
    for pair in given or ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise typer.BadParameter(f"{pair!r} needs a name, an = and a value.", param_hint=flag)
        if result.setdefault(name, value) != value:
            raise typer.BadParameter(f"{name!r} is given twice.", param_hint=flag)
    return result


def environment_token(name: str = "KALMANRT_TOKEN") -> str | None:
    return os.environ.get(name, "").strip() or None


def log_options(columns: Sequence[str] | None, time_unit: str | None, map_: Path | None = None) -> "LogOptions":
    from kalmanrt_logs.reading import reader

    return reader.log_options(map_, pairs("--column", columns), time_unit, warn)


def draft_of(output: Path, *inputs: str | Path | None) -> AbstractContextManager[Path]:
    """A file to write, which becomes `output` if all goes well. It refuses to overwrite an input."""
    from kalmanrt_logs.output import replacing

    return replacing(output, *inputs)


@contextmanager
def report_output(output: Path | None, *inputs: str | Path | None) -> Iterator[TextIO | None]:
    """Opened before the work, so that a wrong path is told at once."""
    if output is None:
        yield None
        return
    with draft_of(output, *inputs) as draft, draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
        yield file
    say(f"Wrote {output}.")


def outage_seconds(given: list[str] | None) -> dict[str, float]:
    try:
        return {name: float(seconds) for name, seconds in pairs("--outage", given).items()}
    except ValueError:
        raise typer.BadParameter("SECONDS is a number.", param_hint="--outage") from None
