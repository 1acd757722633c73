"""Finding runs of scalars that are one expression of successive elements, so that a loop can compute them."""

import re
from collections.abc import Callable, Sequence

_OPERAND = re.compile(r"\b\w+\[\d+\]|\bt\d+\b")
_ELEMENT = re.compile(r"(\w+)\[(\d+)\]")
_DEEPEST, _LONGEST = 6, 400  # levels and characters of an expression


def rolled(values: Sequence[str], expression_of: Callable[[str], str], depth: int = 0) -> str | None:
    """The C for `values[j]`, or None. `expression_of` gives a scalar's expression."""
    if len(set(values)) == 1:
        return values[0]
    if all(elements := [_ELEMENT.fullmatch(value) for value in values]):
        array, indices = values[0].partition("[")[0], [int(match[2]) for match in elements if match]
        step = indices[1] - indices[0]
        if step > 0 and values == [f"{array}[{indices[0] + step * j}]" for j in range(len(values))]:
            return f"{array}[{'j' if step == 1 else f'(j * {step})'}{f' + {indices[0]}' * bool(indices[0])}]"
        return None
    if depth == _DEEPEST or not all(re.fullmatch(r"t\d+", value) for value in values):
        return None
    texts = [expression_of(value) for value in values]
    if len({_OPERAND.sub("@", text) for text in texts}) > 1:
        return None
    parts = []
    for operands in zip(*map(_OPERAND.findall, texts), strict=True):
        if (part := rolled(list(operands), expression_of, depth + 1)) is None:
            return None
        parts.append(part if _OPERAND.fullmatch(part) or re.fullmatch(r"\w+\[[^\]]*\]", part) else f"({part})")
    text = _OPERAND.sub(lambda _: parts.pop(0), texts[0])
    return text if len(text) <= _LONGEST else None
