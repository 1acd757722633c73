"""`export`, for a notebook and for the command line. Only a source that is no model needs torch."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt.extras import check_installed
from kalmanrt.file_kind import is_model
from kalmanrt.model import Model
from kalmanrt_compiler.c.weights import Storage
from kalmanrt_compiler.toolchain import ADVICE, find_compiler
from kalmanrt_export.c.building import native_library, run_self_test
from kalmanrt_export.c.rounding import Readings, rounding_cost
from kalmanrt_export.c.sources import Sources, c_sources
from kalmanrt_export.expectation import Expectation, Opened, agreeing
from kalmanrt_export.succession import succeeding
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.maps.map_file import MapSource
from kalmanrt_logs.output import PathLike, replacing
from kalmanrt_logs.reading.reader import log_options
from kalmanrt_report.text import table

if TYPE_CHECKING:
    from kalmanrt_models.checkpoint import Checkpoint

Format = Literal["onnx", "c", "native"]


def export(
    source: "Checkpoint | PathLike",
    path: PathLike,
    *,
    format: Format | None = None,
    weights: Storage = "float32",
    max_delay: float | None = None,
    target: str | None = None,
    succeeds: PathLike | None = None,
    system: PathLike | None = None,
    variant: str | None = None,
    log: LogSource | None = None,
    expect: PathLike | None = None,
    map: MapSource | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
    tell: Callable[[str], None] = lambda fact: None,
    show: Callable[[str], None] = lambda figures: None,
) -> Model:
    """Write a model, after checking that it computes what its source does, and return it loaded.

    For C, and for a library that cannot run here, the model that is returned computes the same on onnxruntime.

    Args:
        source: What `train` gave, or the path of a checkpoint, a system or a `.onnx` file.
        path: The file to write, or for C the folder.
        format: By default `native` for a `.so`, and else `onnx`.
        weights: How the C stores a network.
        max_delay: The seconds by which a reading may be late, in the C.
        target: Build the library for any processor of this kind, such as `aarch64-linux-gnu`.
        succeeds: An earlier model, whose saved tracks this one is to resume.
        system: For a research checkpoint, its system file. For ours, one that replaces its expressions.
        variant: `older` or `current`, for a KalmanNet 2 or an RTSNet.
        log: The readings for `expect`, or on which to measure what `weights` costs.
        expect: What your own code estimates from `log`. The model must agree.
        map: A map file, or a dict with what it would hold.
        columns: The log's header for each name that it spells otherwise.
        time_unit: The unit of the log's times: ns, us, ms, s, min, h or d.
        warn: Gets each warning.
        tell: Gets what was written.
        show: Gets the flash, RAM and arithmetic that the C needs.
    """
    output, is_file = Path(path), not hasattr(source, "filter")
    form = format or ("native" if output.suffix == ".so" else "onnx")
    _check(form, weights, max_delay, target, log is not None, expect is not None)
    options = log_options(map, columns, time_unit, warn)
    expected = Expectation(Path(expect), log, options) if expect else None
    inputs = [given for given in (source, system, expect, log, map) if isinstance(given, str | Path)]
    with ExitStack() as stack:
        draft = output if form == "c" else stack.enter_context(replacing(output, *inputs))
        content, assurance = _opened(source, str(system) if system else None, variant, warn, expected)
        content = succeeding(content, Model.load(succeeds)) if succeeds else content
        name = Path(str(source)).stem if is_file and form != "onnx" else output.stem
        model, size = Model(OnnxEngine(content, str(source) if is_file else name), name), len(content)
        if form == "onnx":
            draft.write_bytes(content)
        else:
            sources = c_sources(content, model, weights, max_delay)
            facts = [assurance] * bool(expected)
            if sources.rounded:
                cost = rounding_cost(model, sources.rounded, None if log is None else Readings(log, options))
                facts.append(f"The network's weights are {weights}. {cost}")
            elif weights != "float32":
                warn(f"{name} has no network weights, so --weights {weights} changes nothing.")
            for fact in facts:
                tell(fact)
            if form == "c":
                _write_c(sources, output, tell, show)
                return sources.rounded or model
            content, assurance = native_library(sources, model, target)
            size, assurance = (
                draft.write_bytes(content),
                f"It is for {target or 'the processor of this machine'}. {assurance}",
            )
    tell(f"Wrote {output} ({size / 1024:,.0f} KiB). {assurance}")
    if form == "native":
        return sources.rounded or model if target or not output.is_file() else Model.load(output)
    return model


def compiled(content: bytes, model: Model) -> bytes:
    """The native library for this processor, of a model and its `.onnx` file's content."""
    if find_compiler() is None:
        raise KalmanrtError(f"The native engine needs a C compiler, which CC may name. {ADVICE}")
    return native_library(c_sources(content, model), model).content


def _check(form: str, weights: str, max_delay: float | None, target: str | None, has_log: bool, expects: bool) -> None:
    for name, value, choices in (("format", form, get_args(Format)), ("weights", weights, get_args(Storage))):
        if value not in choices:
            raise KalmanrtError(f"Unknown {name} {quoted(value)}. {suggestion(value, choices)}")
    if form == "onnx" and (weights != "float32" or max_delay is not None):
        raise KalmanrtError("--weights and --max-delay go with --format c or native.")
    if target is not None and form != "native":
        raise KalmanrtError("--target goes with --format native. The C itself suits any processor.")
    if expects != has_log and (expects or weights == "float32"):
        raise KalmanrtError("--expect and --log go together. Alone, --log measures what --weights costs.")


def _opened(
    source: "Checkpoint | PathLike",
    system: str | None,
    variant: str | None,
    warn: Callable[[str], None],
    expected: Expectation | None,
) -> Opened:
    if not hasattr(source, "filter") and is_model(Path(source)):
        if system or variant:
            raise KalmanrtError(f"--system and --variant go with a checkpoint, and {source} is a model.")
        Model.load(source)
        return agreeing({"": Path(source).read_bytes()}, "", str(source), expected)
    check_installed("train")
    from kalmanrt_export.sources import exported

    return exported(source, system, variant, warn, expected)


def _write_c(sources: Sources, folder: Path, tell: Callable[[str], None], show: Callable[[str], None]) -> None:
    if folder.exists() and not folder.is_dir():
        raise KalmanrtError(f"--format c writes a folder, and {folder} is a file.")
    for path in (folder / name for name in sources.files):
        if path.is_file() and not path.read_bytes().startswith(b"/* Generated by kalmanrt"):
            raise KalmanrtError(f"{path} exists, and is not from kalmanrt. Choose another folder.")
    was_tested = run_self_test(sources)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:
        for name, text in sources.files.items():
            drafts.enter_context(replacing(folder / name)).write_text(text, newline="\n")
    tested = "Its self-test passes here." if was_tested else "Its self-test could not be built and run here."
    tell(f"Wrote {', '.join(sources.files)} in {folder}. {tested}")
    needs = sources.footprint
    ram = needs.state_bytes + needs.stack_bytes
    rows = [
        ["flash", f"about {needs.flash_bytes:,} bytes, of which {needs.weight_bytes:,} are weights"],
        ["RAM", f"about {ram:,} bytes: {needs.state_bytes:,} for each track, and the rest stack"],
        ["multiply-adds", f"{needs.multiply_adds:,} a step"],
    ]
    show(table(rows, left=2))
