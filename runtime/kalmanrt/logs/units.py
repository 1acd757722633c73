"""The units that headers commonly name. Values are never converted: this only notices that they would have to be."""

import math
import re
import unicodedata


def _table(*rows: tuple[float, str]) -> dict[str, float]:
    return {spelling: size for size, spellings in rows for spelling in spellings.split()}


SECONDS = _table(
    (1e-9, "ns nsec nanosecond nanoseconds"),
    (1e-6, "us μs usec microsecond microseconds"),
    (1e-3, "ms msec millis millisecond milliseconds"),
    (1, "s sec secs second seconds"),
    (60, "min mins minute minutes"),
    (3600, "h hr hour hours"),
    (86400, "d day days"),
)
_METRES = _table(
    (1e-3, "mm millimetres millimeters"),
    (1e-2, "cm centimetres centimeters"),
    (1, "m metre metres meter meters"),
    (1e3, "km kilometres kilometers"),
    (0.0254, "in inch inches"),
    (0.3048, "ft feet"),
    (1609.344, "mi miles"),
    (1852, "nmi"),
)
_RADIANS = _table((1, "rad radian radians"), (1e-3, "mrad"), (math.pi / 180, "deg degree degrees °"), (math.tau, "rev"))
_SHORT = {"kph": "km/h", "kmh": "km/h", "mph": "mi/h", "mps": "m/s", "kn": "nmi/h", "kt": "nmi/h", "knots": "nmi/h"}
_SHORT |= {"dps": "deg/s", "rpm": "rev/min"}
_PER = re.compile(r"([^/]+)(?:/([a-zμ]+)\^?(2)?)?")


def plain_unit(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).casefold().replace(" ", "")


def is_other_scale(ours: str, theirs: str) -> bool:
    """True for km/h against m/s. False for units that agree, are of different kinds, or are unknown."""
    first, second = _measure(ours), _measure(theirs)
    return bool(first and second and first[0] == second[0] and not math.isclose(first[1], second[1]))


def _measure(unit: str) -> tuple[tuple[int, int], float] | None:
    """(its kind, its size)"""
    if not (match := _PER.fullmatch(_SHORT.get(plain_unit(unit), plain_unit(unit)))):
        return None
    above, below, power = match[1], match[2] or "s", 2 if match[3] else int(bool(match[2]))
    for kind, sizes in enumerate((_METRES, _RADIANS, SECONDS)):
        if above in sizes and below in SECONDS:
            return (kind, power), sizes[above] / SECONDS[below] ** power
    return None
