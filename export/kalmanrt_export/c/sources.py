"""The C files of a model."""

from pathlib import Path
from string import Template
from typing import NamedTuple

from kalmanrt import Model, ModelError, recovery
from kalmanrt.description import Description, Quantity
from kalmanrt_compiler.c.body import body_of
from kalmanrt_compiler.c.statements import PRECISIONS, Needs, wrapped
from kalmanrt_compiler.c.together import parted
from kalmanrt_compiler.c.translating import UnknownOperatorError
from kalmanrt_export.c import names
from kalmanrt_export.c.reference import Reference, reference_track

_TEMPLATES = Path(__file__).with_name("templates")
# Measured on a Cortex-M4F at -O2: the code for one scalar operation, the kernels and libm, and the stack for scalars.
_BYTES_PER_OPERATION, _FIXED_FLASH, _SPILL_PER_OPERATION, _FIXED_STACK = 8, 10_000, 0.4, 600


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


def c_sources(content: bytes, model: Model) -> Sources:
    """`content` is the ONNX file of `model`."""
    prefix, description, layout = names.prefix_for(model.name), model.description, model.description.state_layout
    precision = PRECISIONS[description.precision]

    def template(file: str, /, **values: object) -> str:
        values |= {"name": prefix, "NAME": prefix.upper(), **precision._asdict()}
        return Template((_TEMPLATES / file).read_text()).substitute(values)

    try:
        body = body_of(content, {"reading": "reading", "state": "old"}, "next_state", precision)
    except UnknownOperatorError as error:
        raise ModelError(
            f"The model has a {error} node, which `kalmanrt export` does not write. Export it anew."
        ) from None
    # Nothing is written until the next state is known to be finite. It holds the estimate and the covariance.
    ending = f"if (!all_finite({body.result}, S)) return 1;\nfor (int i = 0; i < S; i++) next[i] = ({body.result})[i];"
    reference = reference_track(model)
    vectors = {
        key: wrapped([*map(precision.spelt, array.ravel().tolist())]) for key, array in reference._asdict().items()
    }
    rules = template("recovery.c", **_recovery_values(model))
    space = description.space
    axes = ", ".join(str(-1 if place in space.rotations else axis) for place, axis in enumerate(space.axis_of))
    files = {
        f"{prefix}.h": template("model.h", identity=model.identity, **_header_values(prefix, description)),
        f"{prefix}.c": template(
            "model.c",
            tables=body.tables,
            kernels=body.kernels,
            body=body.text(ending),
            recovery=rules,
            axes=axes,
            takes_start_std=int(description.takes_start_std),
        ),
        f"{prefix}_selftest.c": template(
            "selftest.c", steps=len(reference.readings), outputs=len(reference.tolerances), **vectors
        ),
    }
    parts = parted(body.statements, ending, {"reading": len(model.inputs) + 1, "old": layout.size}, precision.real)
    native = template("native.c", together=template("together.c", **parts) if parts else "")
    return Sources(prefix, files, native, _footprint(body.needs, layout.size, precision.size), reference)


def _recovery_values(model: Model) -> dict[str, object]:
    spelt = PRECISIONS[model.description.precision].spelt
    space = model.description.space
    limits = {"wild": recovery.WILD, "agreeing": recovery.AGREEING, "long": recovery.LONG, "endless": recovery.ENDLESS}
    return {
        **{
            name: spelt(float(value))
            for name, value in (limits | {"lost": recovery.LOST, "plain_spread": model.recovery.plain_spread}).items()
        },
        "rounds": recovery.ROUNDS,
        "turns": ", ".join(spelt(2 * space.half_turns[axis]) for axis in space.axis_of),
        "waits": ", ".join(str(int(waits)) for waits in model.recovery.waits),
    }


def _header_values(prefix: str, description: Description) -> dict[str, object]:
    def indices(role: str, quantities: tuple[Quantity, ...]) -> str:
        words = names.macro_words([quantity.name for quantity in quantities[::-1]])[::-1]
        notes = (names.comment(", ".join(filter(None, (q.name, q.unit, "an angle" * q.angle)))) for q in quantities)
        return "\n".join(
            f"#define {prefix.upper()}_{role}_{word} {place} /* {note} */"
            for place, (word, note) in enumerate(zip(words, notes, strict=True))
        )

    return {
        "title": names.comment(f"{description.filter} for {description.name}"),
        "patience": recovery.PATIENCE,
        "states": len(description.states),
        "errors": len(description.errors),
        "outputs": len(description.outputs),
        "observations": len(description.observations),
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


def _footprint(needs: Needs, state_size: int, size: int) -> Footprint:
    """`size` is that of a value, in bytes."""
    weights = size * needs.weights
    return Footprint(
        weights,
        weights + _BYTES_PER_OPERATION * needs.scalar_operations + _FIXED_FLASH,
        size * state_size,
        size * (needs.array_values + 2 * state_size)
        + round(_SPILL_PER_OPERATION * needs.scalar_operations)
        + _FIXED_STACK,
        needs.multiply_adds,
    )
