"""Bringing a column into the unit that the system has for it."""

from collections.abc import Callable

from kalmanrt.description import Quantity
from kalmanrt.errors import quoted
from kalmanrt.units import Conversion, conversion, is_known, is_off_si
from kalmanrt_logs.text.headers import is_spelling_of, split_unit


def column_conversion(quantity: Quantity, header: str, given: str | None, warn: Callable[[str], None]) -> Conversion:
    """`given` is what `--column` says for `quantity`, if anything."""
    bare, theirs = split_unit(header)
    if not theirs and given is not None:
        theirs = _unit_at_the_end(header)
    ours = quantity.unit or "rad" * quantity.angle
    found, column = conversion(theirs, ours), f"the column {quoted(header)} is in {theirs}"
    if not theirs or found == Conversion():
        return Conversion()
    if not ours:
        if is_off_si(theirs):
            warn(f"{column}, and is read as it is. To have it converted, give {quantity.name} a `unit` in the system.")
    elif found is None:
        if is_known(theirs):
            warn(f"{column}, which cannot be converted to the system's {ours}. It is read as it is.")
        elif theirs.strip("-–— 1"):
            warn(f"{column}, which is no unit that is known here. It is read as if it were in {ours}.")
    elif bare == header or (given == header and is_spelling_of(bare, quantity.name)):
        warn(f"{column}, and the system has {quantity.name} in {ours}. With this --column it is read as it is.")
    else:
        return found
    return Conversion()


def _unit_at_the_end(header: str) -> str:
    """As in speed_kmh or "height, ft". It may be part of the name, so it is only ever warned of."""
    _, *words = header.replace("_", " ").replace(",", " ").split() or [""]
    return words[-1] if words and is_known(words[-1]) else ""
