"""`export_module`."""

import json
import math
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import onnx
from torch import Tensor

from kalmanrt.description import METADATA_KEY, Description, ModuleFacts, StateLayout
from kalmanrt.engines import shortcuts
from kalmanrt.engines.engine import Floats
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt.errors import quoted
from kalmanrt.model import Model
from kalmanrt_compiler.onnx_graph.emitting import to_onnx
from kalmanrt_export.api import export
from kalmanrt_export.errors import ExportError
from kalmanrt_export.model_file import MOST_REPEATED
from kalmanrt_export.modules.comparing import LONG_RUN, TOLERANCE, Agreement, compare
from kalmanrt_export.modules.example import example_rows, filled, lengthened, named, quantities
from kalmanrt_export.modules.flat import FlatStep
from kalmanrt_export.modules.phases import Finder, Machine, listed
from kalmanrt_export.modules.routes import Explorer, NewStateError
from kalmanrt_export.modules.trial import Trial, tried
from kalmanrt_export.modules.user_filter import Sizes, UserFilter
from kalmanrt_logs.frames import is_path
from kalmanrt_logs.output import PathLike, replacing
from kalmanrt_logs.reading.reader import log_options
from kalmanrt_models.systems.schema import MAX_SIZE
from kalmanrt_report.text import table

_ANY_STEP = 1e30  # seconds


def export_module(
    net: Any,
    path: PathLike,
    *,
    example: Any,
    reset: Callable[[], object] | None = None,
    step: Callable[..., Any] | None = None,
    states: Sequence[str] | None = None,
    observations: Sequence[str] | None = None,
    controls: Sequence[str] = (),
    dt: float = 1.0,
    warn: Callable[[str], None] = warnings.warn,
    tell: Callable[[str], None] = print,
) -> Model:
    """Write a torch filter that keeps its state in attributes as a model, and return that loaded.

    Args:
        net: The object that holds the state, or a list of them. It is left as it was found.
        path: The `.onnx` file to write.
        example: Real readings to trace and check on: an array of rows × inputs, or a log.
        reset: Starts a track. By default `net.reset`.
        step: `step(y)`, or `step(y, u)` with controls, takes flat tensors and gives x or (x, P). By default `net.step`.
        states: Names for the parts of x.
        observations: Names for the parts of y.
        controls: Names for the parts of u.
        dt: The seconds between readings.
        warn: Gets each warning.
        tell: Gets the table of the state that was found.
    """
    named({"states": states, "observations": observations, "controls": controls})
    if isinstance(dt, bool) or not isinstance(dt, int | float) or not 0 < dt < math.inf:
        raise ExportError(f"`dt` is the seconds between readings, above 0; got {quoted(dt)}.")
    output, controls = Path(path), controls or ()
    rows = lengthened(example_rows(example, observations, controls, dt, log_options(None, None, None, warn)), LONG_RUN)
    user = UserFilter(
        net, reset, step, Sizes(len(states) if states else None, rows.shape[1] - len(controls), len(controls))
    )
    if isinstance(example, Tensor) and example.is_floating_point():
        user.dtype = example.dtype
    with replacing(output, example if is_path(example) else None) as draft, user.borrowed():
        whole_rows = filled(rows)
        trial = tried(user, whole_rows)
        names = (
            states or _numbered("x", trial.states),
            observations or _numbered("y", user.sizes.observations),
            controls,
        )
        named(dict(zip(("states", "observations", "controls"), names, strict=True)))
        if trial.states > MAX_SIZE:
            raise ExportError(f"`step` gives {trial.states} values, and a model may have {MAX_SIZE} states.")
        explorer, machine = _traced(user, trial, whole_rows[0])
        flat = FlatStep(explorer, machine, trial)
        description = _described(output.stem, next(iter(user.roots)), dt, names, machine, flat, trial)
        content = _content(flat, explorer.layers.weights.astype(trial.precision), description)
        agreement = compare(
            user, trial, flat, OnnxEngine(content, "The exported model"), rows if trial.takes_absent else whole_rows
        )
        draft.write_bytes(_native(content, output) if output.suffix == ".so" else content)
    for caution in _cautions(description, trial, agreement):
        warn(caution)
    tell(_summary(output, description, flat, explorer, agreement))
    return Model.load(output)


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{number + 1}" for number in range(count)]


def _traced(user: UserFilter, trial: Trial, row: Floats) -> tuple[Explorer, Machine]:
    explorer = Explorer(user, row, trial.changing, trial.holders)
    while True:
        try:
            return explorer, Finder(explorer, trial).machine()
        except NewStateError:
            explorer = Explorer(user, row, explorer.changing, trial.holders)


def _described(
    name: str, kind: str, dt: float, names: Sequence[Sequence[str]], machine: Machine, flat: FlatStep, trial: Trial
) -> Description:
    """`names` are those of the states, the observations and the controls."""
    guards = sorted({route.guard for phase in machine.phases for route in phase.routes} - {""})
    sizes, (states, observations, controls) = Counter(slot.path for slot in machine.slots), map(quantities, names)
    facts = ModuleFacts(tuple(sizes), tuple(sizes.values()), tuple(guards), trial.takes_absent, flat.takes_start)
    layout = StateLayout(flat.size, 0, len(states))
    plain = Description(
        name, kind, dt, states, observations, controls, trial.has_covariance, trial.precision, layout, ""
    )
    return replace(plain, untimed=plain.state_names, module=facts)


def _content(flat: FlatStep, weights: Floats, description: Description) -> bytes:
    outputs = ("estimate", *["covariance"] * description.covariance, "next_state")
    model = to_onnx(flat.trace(), weights, {"reading": True, "state": False}, outputs)
    metadata = {METADATA_KEY: json.dumps(description.to_dict())}
    if len(weights) <= MOST_REPEATED:
        usual, full = (
            to_onnx(
                flat.trace(True, may_be_nan), weights, {"reading": may_be_nan, "state": False}, outputs
            ).SerializeToString()
            for may_be_nan in (True, False)
        )
        graphs = shortcuts.Graphs(usual, usual, full)
        metadata[shortcuts.KEY] = shortcuts.pack(shortcuts.Shortcuts(_ANY_STEP, graphs))
    onnx.helper.set_model_props(model, metadata)
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())


def _native(content: bytes, output: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, output.name).with_suffix(".onnx")).write_bytes(content)
        export(source, library := source.with_suffix(".so"))
        return library.read_bytes()


def _cautions(model: Description, trial: Trial, agreement: Agreement) -> Iterator[str]:
    assert model.module
    if drawn := sorted(trial.drawn):
        yield f"`reset` draws {listed(drawn)} at random. The model starts every track from one such draw."
    for line in model.module.guards:
        yield f"Not every side of {line} is compiled. The model refuses a reading that needs another."
    if agreement.refused and not model.module.guards:
        yield f"The model refused {agreement.refused} odd readings, which your code takes by way of an infinity."
    if agreement.asymmetry > 100 * TOLERANCE:
        yield f"The covariance is up to {agreement.asymmetry:.0%} from symmetric. The model gives (P + Pᵀ) / 2."
    if agreement.drift > 10 * TOLERANCE * agreement.size:
        yield f"The filter amplifies rounding: each step agrees, but a free run drifts by {agreement.drift:.2g}."


def _summary(output: Path, model: Description, flat: FlatStep, explorer: Explorer, agreement: Agreement) -> str:
    assert model.module
    lines = [
        table(
            [
                ["state", "size"],
                *([path, str(size)] for path, size in zip(model.module.paths, model.module.sizes, strict=True)),
            ]
        )
    ]
    dropped = sorted({path.partition("[-")[0] for path in explorer.changing if path not in model.module.paths})
    lines += [f"Dropped, as no later estimate depends on them: {listed(dropped, 12)}."] * bool(dropped)
    lines += [f"The step has {flat.phases} phases, such as a first step of its own."] * (flat.phases > 1)
    lines.append(
        "Absent observations go to the step as NaN."
        if model.module.takes_absent
        else "The step does not handle NaN, so a reading with an absent observation is refused."
    )
    lines.append(
        f"Wrote {output} ({output.stat().st_size / 1024:,.0f} KiB). It agrees with your code over {agreement.steps} "
        f"steps, with outliers among them. The largest difference on the example is {agreement.drift:.2g}."
    )
    return "\n".join(lines)
