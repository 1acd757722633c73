"""The C files of a model."""

import math
import textwrap
from pathlib import Path
from string import Template
from typing import NamedTuple

from kalmanrt import checks, recovery
from kalmanrt.description import Description, Quantity
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt.errors import KalmanrtError, ModelError
from kalmanrt.model import Model
from kalmanrt.recent import MOST_KEPT
from kalmanrt.step_lengths import step_note
from kalmanrt_compiler.c.body import Needs, body_of
from kalmanrt_compiler.c.statements import PRECISIONS, Precision, wrapped
from kalmanrt_compiler.c.together import parted
from kalmanrt_compiler.c.translating import UnknownOperatorError
from kalmanrt_compiler.c.weights import Storage
from kalmanrt_export.c import names
from kalmanrt_export.c.reference import Reference, reference_track

_TEMPLATES = Path(__file__).with_name("templates")
# Measured on a Cortex-M4F at -O2: the code for one scalar operation, the kernels and libm, and the stack for scalars.
_BYTES_PER_OPERATION, _FIXED_FLASH, _SPILL_PER_OPERATION, _FIXED_STACK = 8, 3500, 0.05, 400
_SPARE_READINGS = 8


class Footprint(NamedTuple):
    weight_bytes: int
    flash_bytes: int  # an estimate, with the weights
    state_bytes: int
    stack_bytes: int  # an estimate
    multiply_adds: int


class Sources(NamedTuple):
    prefix: str
    files: dict[str, str]
    native: str  # the native library's own file, which includes the others
    footprint: Footprint
    reference: Reference
    rounded: Model | None  # with its weights as the C has them, if they differ
    max_delay: float | None


def c_sources(content: bytes, model: Model, weights: Storage = "float32", max_delay: float | None = None) -> Sources:
    """`content` is the ONNX file of `model`."""
    prefix, description, layout = names.prefix_for(model.name), model.description, model.description.state_layout
    precision, ring = PRECISIONS[description.precision], _ring_size(max_delay, model.dt)

    def template(file: str, /, **values: object) -> str:
        values |= {"name": prefix, "NAME": prefix.upper(), **precision._asdict()}
        return Template((_TEMPLATES / file).read_text()).substitute(values)

    try:
        body = body_of(content, {"reading": "reading", "state": "old"}, "next_state", precision, weights)
    except UnknownOperatorError as error:
        raise ModelError(
            f"The model has a {error} node, which `kalmanrt export` does not write. Export it anew."
        ) from None
    rounded = Model(OnnxEngine(body.rounded, model.name), model.name) if body.rounded else None
    reference = reference_track(rounded or model)
    vectors = {
        key: wrapped([*map(precision.spelt, array.ravel().tolist())]) for key, array in reference._asdict().items()
    }
    rules = template("recovery.c", **_recovery_values(model, max_delay if ring else None))
    space, layout_of_checks = description.space, description.checks
    axes = ", ".join(str(-1 if index in space.rotations else axis) for index, axis in enumerate(space.axis_of))
    files = {
        f"{prefix}.h": template(
            "model.h",
            identity=model.identity,
            storage=weights if rounded else precision.real,
            **_header_values(prefix, description),
            **_delay_values(prefix, precision, max_delay, ring),
        ),
        f"{prefix}.c": template(
            "model.c",
            tables=body.tables,
            kernels=body.kernels,
            body=body.text,
            recovery=rules,
            axes=axes,
            check_macros=_macros(
                SCORE=layout_of_checks.first + checks.SCORE, RESTARTS=layout_of_checks.first + checks.RESTARTS
            )
            if layout_of_checks and layout_of_checks.is_tested
            else "",
            held_macros=_macros(HELD=layout_of_checks.held_span.start, HELD_SIZE=len(layout_of_checks.held))
            if layout_of_checks and layout_of_checks.held
            else "",
            stepping=template("late.c" if ring else "stepping.c"),
            takes_start=str(not description.module or description.module.takes_start).lower(),
            takes_std="false"
            if not description.covariance or description.module
            else "true"
            if description.takes_start_std
            else "has_started(state->values)",
        ),
        f"{prefix}_selftest.c": template(
            "selftest.c", steps=len(reference.readings), outputs=len(reference.tolerances), **vectors
        ),
    }
    parts = parted(body.statements, {"reading": len(model.inputs) + 1, "old": layout.size}, precision.real)
    span = _macros(CHECKS=layout_of_checks.first, CHECKS_SIZE=layout_of_checks.size) if layout_of_checks else ""
    native = template("native.c", check_span=span, together=template("together.c", **parts) if parts else "")
    return Sources(prefix, files, native, _footprint(body.needs, description, ring), reference, rounded, max_delay)


def _macros(**values: int) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in values.items())


def _ring_size(max_delay: float | None, dt: float) -> int:
    """Room for twice the usual rate, since each sensor's reading may come in a step of its own."""
    if max_delay is None or max_delay == 0:
        return 0
    if not 0 < 2 * max_delay / dt <= MOST_KEPT:
        raise KalmanrtError(
            f"--max-delay is in seconds, from 0 to {MOST_KEPT * dt / 2:g} for this model; got {max_delay:g}."
        )
    return math.ceil(2 * max_delay / dt) + _SPARE_READINGS


def _delay_values(prefix: str, precision: Precision, max_delay: float | None, ring: int) -> dict[str, str]:
    name, real = prefix.upper(), precision.real
    lines = {
        "delay_macros": [
            f"#define {name}_MAX_DELAY {precision.spelt(float(max_delay or 0))} /* seconds */",
            f"#ifndef {name}_RING_SIZE /* if you define it, do so alike in every file */",
            f"#define {name}_RING_SIZE {ring} /* more than the readings in that time */",
            "#endif",
        ],
        "delay_fields": [
            f"    {real} before[{name}_STATE_SIZE]; /* this and the rest are for late readings */",
            f"    {real} ring[{name}_RING_SIZE][{name}_NUM_READING_VALUES];",
            *(f"    int {field};" for field in ("oldest", "kept", "has_forgotten")),
        ],
        "delay_note": [
            " *               dt counts from the newest reading so far. Down to -MAX_DELAY, the reading is put",
            " *               in its place, and the estimate is then that for the newest time.",
        ],
    }
    return {key: "".join(f"{line}\n" for line in group if ring) for key, group in lines.items()}


def _recovery_values(model: Model, max_delay: float | None) -> dict[str, object]:
    spelt = PRECISIONS[model.description.precision].spelt
    space = model.description.space
    limits = {"wild": recovery.WILD, "agreeing": recovery.AGREEING, "long": recovery.LONG, "endless": recovery.ENDLESS}
    limits |= {"unknown": recovery.UNKNOWN, "healthy": checks.HEALTHY, "max_delay": max_delay or 0}
    limits |= {name: getattr(model.recovery, name) for name in ("plain_std", "buffered", "coarse_lag")}
    return {
        **{name: spelt(float(value)) for name, value in limits.items()},
        "rounds": recovery.ROUNDS,
        "turns": ", ".join(spelt(2 * space.half_turns[axis]) for axis in space.axis_of),
        "waits": ", ".join(str(bool(waits)).lower() for waits in model.recovery.waits),
    }


def _header_values(prefix: str, description: Description) -> dict[str, object]:
    def indices(role: str, quantities: tuple[Quantity, ...]) -> str:
        words = names.macro_words([quantity.name for quantity in quantities])
        notes = (
            names.comment(
                ", ".join(filter(None, (q.name, q.unit or "rad" * q.angle or "no unit stated", "an angle" * q.angle)))
            )
            for q in quantities
        )
        return "\n".join(
            f"#define {prefix.upper()}_{role}_{word} {index} /* {note} */"
            for index, (own, note) in enumerate(zip(words, notes, strict=True))
            for word in own
        )

    return {
        "title": names.comment(f"{description.filter} for {description.name}"),
        "origin": "\n * Positions count from latitude {!r}, longitude {!r} and height {!r}.".format(*description.origin)
        if description.origin
        else "",
        "step_note": "".join(f"\n/* {names.comment(line)} */" for line in textwrap.wrap(step_note(description), 80)),
        "patience": recovery.PATIENCE,
        "states": len(description.states),
        "errors": len(description.errors),
        "outputs": len(description.outputs),
        "observations": len(description.observations),
        "suspects": f"{prefix.upper()}_NUM_OBSERVATIONS" if description.observations else 1,
        "controls": len(description.controls),
        "reading_size": len(description.input_names) + 1,
        "state_size": description.state_layout.size,
        "has_covariance": int(description.covariance),
        "dt": PRECISIONS[description.precision].spelt(description.dt),
        "reading_indices": indices("READING", (*description.observations, *description.controls, Quantity("dt", "s"))),
        "estimate_indices": indices("ESTIMATE", description.states),
        "error_indices": indices("ERROR", description.errors),
        "output_indices": f"\n/* Indices into `outputs`. */\n{indices('OUTPUT', description.outputs)}\n"
        * bool(description.outputs),
    }


def _footprint(needs: Needs, model: Description, ring: int) -> Footprint:
    size, state = PRECISIONS[model.precision].size, model.state_layout.size
    spills = round(_SPILL_PER_OPERATION * needs.operations) + _FIXED_STACK
    return Footprint(
        needs.table_bytes,
        needs.table_bytes + _BYTES_PER_OPERATION * needs.operations + _FIXED_FLASH,
        size * (state + bool(ring) * state + ring * (len(model.input_names) + 1)),
        size * (needs.array_values + (2 + bool(ring)) * state) + spills,
        needs.multiply_adds,
    )
