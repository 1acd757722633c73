"""The C files of a model."""

import textwrap
from pathlib import Path
from string import Template
from typing import NamedTuple

import onnx

from kalmanrt import Model
from kalmanrt.description import Description, Quantity
from kalmanrt_export.c import names
from kalmanrt_export.c.reference import Reference, reference_track
from kalmanrt_export.c.statements import Needs, Statements, Value, spelt, wrapped
from kalmanrt_export.c.translating import translate

_TEMPLATES = Path(__file__).with_name("templates")
_KERNELS = ("many_outputs", "few_outputs", "relu", "squash")
_BYTES = 4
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
    footprint: Footprint
    reference: Reference


def template(name: str, prefix: str, **values: object) -> str:
    return Template((_TEMPLATES / name).read_text()).substitute(values, name=prefix, NAME=prefix.upper())


def c_sources(content: bytes, model: Model) -> Sources:
    """`content` is the ONNX file of `model`."""
    prefix, description = names.prefix_for(model.name), model.description
    code = Statements()
    outputs = translate(onnx.load_from_string(content).graph, code, {"reading": "reading", "state": "old"})
    tables, body, needs = code.finish(_ending(code, outputs))
    body = textwrap.indent(body, "    ")
    kernels = "".join(template(f"{kernel}.c", prefix) + "\n" for kernel in _KERNELS if f" {kernel}(" in body)
    reference = reference_track(model)
    vectors = {key: wrapped(list(map(spelt, array.ravel().tolist()))) for key, array in reference._asdict().items()}
    layout = description.state_layout
    files = {
        f"{prefix}.h": _header(prefix, description, model.identity),
        f"{prefix}.c": template(
            "model.c", prefix, tables=tables, kernels=kernels, body=body, mean=layout.mean, known=layout.known
        ),
        f"{prefix}_selftest.c": template(
            "selftest.c", prefix, steps=len(reference.readings), outputs=len(reference.tolerances), **vectors
        ),
    }
    return Sources(prefix, files, _footprint(needs, layout.size), reference)


def _ending(code: Statements, outputs: dict[str, list[Value]]) -> str:
    """Nothing is written until the next state is known to be finite, and the state itself is written last."""
    state = code.pointer(outputs["next_state"])
    lines = [f"if (!all_finite({state}, {len(outputs['next_state'])})) return 1;"]
    lines += [f"estimate[{place}] = {spelt(value)};" for place, value in enumerate(outputs["estimate"])]
    lines += ["if (covariance) {"]
    lines += [f"    covariance[{place}] = {spelt(value)};" for place, value in enumerate(outputs.get("covariance", ()))]
    lines += ["}", f"for (int i = 0; i < {len(outputs['next_state'])}; i++) state->values[i] = ({state})[i];"]
    return "\n".join(lines)


def _header(prefix: str, description: Description, identity: str) -> str:
    def indices(role: str, quantities: tuple[Quantity, ...]) -> str:
        words = names.macro_words([quantity.name for quantity in quantities[::-1]])[::-1]
        notes = (names.comment(", ".join(filter(None, (q.name, q.unit, "an angle" * q.angle)))) for q in quantities)
        return "\n".join(
            f"#define {prefix.upper()}_{role}_{word} {place} /* {note} */"
            for place, (word, note) in enumerate(zip(words, notes, strict=True))
        )

    return template(
        "model.h",
        prefix,
        title=names.comment(f"{description.filter} for {description.name}"),
        identity=identity,
        states=len(description.states),
        observations=len(description.observations),
        controls=len(description.controls),
        reading_size=len(description.input_names) + 1,
        state_size=description.state_layout.size,
        has_covariance=int(description.covariance),
        dt=spelt(description.dt),
        reading_indices=indices("READING", (*description.observations, *description.controls, Quantity("dt", "s"))),
        estimate_indices=indices("ESTIMATE", description.states),
    )


def _footprint(needs: Needs, state_size: int) -> Footprint:
    weights = _BYTES * needs.weights
    return Footprint(
        weights,
        weights + _BYTES_PER_OPERATION * needs.scalar_operations + _FIXED_FLASH,
        _BYTES * state_size,
        _BYTES * needs.array_values + round(_SPILL_PER_OPERATION * needs.scalar_operations) + _FIXED_STACK,
        needs.multiply_adds,
    )
