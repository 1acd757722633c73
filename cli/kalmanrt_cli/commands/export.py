from pathlib import Path
from typing import Annotated, Literal

import typer

from kalmanrt_cli.extras import require
from kalmanrt_cli.options import Columns, MapOption, SystemOption, TimeUnit, Variant, pairs
from kalmanrt_cli.terminal import busy, say, warn


def export(
    source: Annotated[
        str, typer.Argument(metavar="CHECKPOINT|SYSTEM|MODEL", help="A system gives its plain EKF. A model is a .onnx.")
    ],
    output: Annotated[Path, typer.Option("-o", "--output", help="The file to write, or for C the folder.")],
    form: Annotated[
        Literal["onnx", "c", "native"] | None,
        typer.Option("--format", help="c is C99; native is that, compiled. [default: native for a .so, else onnx]"),
    ] = None,
    weights: Annotated[
        Literal["float32", "float16", "int8"],
        typer.Option(help="How the C stores a network. Its arithmetic stays as it is."),
    ] = "float32",
    max_delay: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Let the C put readings that are so late in their place.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="TRIPLE", help="Build the library for this, such as aarch64-linux-gnu.")
    ] = None,
    succeeds: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Let the new model resume the saved tracks of this one.")
    ] = None,
    system: SystemOption = None,
    variant: Variant = None,
    expect: Annotated[
        Path | None, typer.Option(metavar="ESTIMATES", help="What your own code computes from --log. It must agree.")
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option(
            "--log", metavar="LOG", help="The readings for --expect, or on which to measure what --weights costs."
        ),
    ] = None,
    map_: MapOption = None,
    columns: Columns = None,
    time_unit: TimeUnit = None,
) -> None:
    """Write a model as ONNX, C or a native library, after checking that it computes what its source does.

    \b
    Example: kalmanrt export car.safetensors -o car.onnx
             kalmanrt export car.onnx --format c -o car_c
    """
    if (expect is None) != (log is None) and (expect or weights == "float32"):
        raise typer.BadParameter("--expect and --log go together.", param_hint="--log" if expect else "--expect")
    from kalmanrt.file_kind import is_model

    require("compile" if is_model(Path(source)) else "train")
    import kalmanrt_export

    facts: list[str] = []
    figures: list[str] = []
    with busy("exporting and checking"):
        kalmanrt_export.export(
            source,
            output,
            format=form,
            weights=weights,
            max_delay=max_delay,
            target=target,
            succeeds=succeeds,
            system=system,
            variant=variant,
            log=log,
            expect=expect,
            map=map_,
            columns=pairs("--column", columns),
            time_unit=time_unit,
            warn=warn,
            tell=facts.append,
            show=figures.append,
        )
    say("\n".join(facts))
    print(*figures, end="\n" * bool(figures))
