"""A step cut into parts at its large layers, so that the native library can take several tracks through each."""

import re
import textwrap
from collections.abc import Sequence

from kalmanrt_compiler.c.statements import Statement

_LARGE, _FEWEST_COLUMNS = 1000, 16  # the weights of a large layer; the values in the widest vector
_WORTH_IT = 4000  # weights in large layers. Fewer stay in the first-level cache anyway.
_LOCAL = re.compile(r"\b(?:t\d+|reading|old)\b")


def parted(body: Sequence[Statement], inputs: dict[str, int], real: str) -> dict[str, str] | None:
    """What `templates/together.c` takes, or None if the model would not gain. `inputs` gives their sizes."""
    is_worth_it = sum(statement.multiply_adds for statement in body if _is_large(statement)) >= _WORTH_IT
    if not is_worth_it or any(statement.skip or statement.start for statement in body):
        return None
    sizes: dict[str, int | None] = {**inputs, **{statement.name: statement.size for statement in body}}
    parts: list[list[Statement]] = [[]]
    layers = []
    for statement in body:
        if _is_large(statement):
            layers.append(statement)
            parts.append([])
        else:
            parts[-1].append(statement)

    def declared(statement: Statement) -> str:
        if statement.size is None:
            return f"const {real} {statement.name} = {statement.steps[0]};"
        return "\n".join([f"{real} {statement.name}[{statement.size}];", *statement.steps])

    texts = ["\n".join(map(declared, part)) for part in parts]
    texts[-1] += f"\nconst {real} *const result = {body[-1].name};"
    taken = [
        sorted(set(_LOCAL.findall(text)) - {statement.name for statement in part})
        for part, text in zip(parts, texts, strict=True)
    ]
    kept = set(inputs).union(*taken, *(_LOCAL.findall(layer.steps[0]) for layer in layers))

    def wrapped(index: int) -> str:
        before = [f"const {real} {'*const ' * bool(sizes[name])}{name} = own->{name};" for name in taken[index]]
        names = [statement.name for statement in parts[index] if statement.name in kept]
        after = [f"memcpy(&own->{name}, &{name}, sizeof {name});" for name in names]
        return textwrap.indent("\n".join([*before, texts[index], *after]), "    ")

    calls = []
    for index, layer in enumerate(layers):
        calls += [f"for (int k = 0; k < TOGETHER; k++) part_{index}(all + k);", *_layer_calls(layer)]
    return {
        "fields": "\n".join(f"    {real} {name}{f'[{sizes[name]}]' * bool(sizes[name])};" for name in sorted(kept)),
        "parts": "\n\n".join(f"static void part_{k}(work *own)\n{{\n{wrapped(k)}\n}}" for k in range(len(layers))),
        "last_part": wrapped(-1),
        "calls": textwrap.indent("\n".join(calls), "    "),
    }


def _is_large(statement: Statement) -> bool:
    layer = statement.layer
    is_plain = layer is not None and statement.steps[0].startswith("many_outputs(")
    return bool(layer and is_plain and layer.weights.size >= _LARGE and layer.weights.shape[1] >= _FEWEST_COLUMNS)


def _layer_calls(statement: Statement) -> list[str]:
    layer, name = statement.layer, statement.name
    assert layer is not None
    inputs, start = (_LOCAL.sub(r"all->\g<0>", address) for address in (layer.inputs, layer.start))
    (rows, columns), weights = layer.weights.shape, statement.steps[0].split(", ")[2]
    stride = "STRIDE" if start != layer.start else 0
    product = f"layer(all->{name}, {inputs}, {weights}, {start}, {stride}, {rows}, {columns});"
    return [product, *[f"for (int k = 0; k < TOGETHER; k++) relu(all[k].{name}, {columns});"] * layer.relu]
