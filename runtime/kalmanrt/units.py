"""The units that system files and logs commonly name, and the way from one to another."""

import math
import re
import unicodedata
from typing import NamedTuple


def _table(*rows: tuple[float, str]) -> dict[str, float]:
    return {spelling: size for size, spellings in rows for spelling in spellings.split()}


SECONDS = _table(
    (1e-9, "ns nsec nanos nanosecond nanoseconds"),
    (1e-6, "us μs usec micros microsecond microseconds"),
    (1e-3, "ms msec millis millisecond milliseconds"),
    (1, "s sec secs second seconds"),
    (60, "min mins minute minutes"),
    (3600, "h hr hour hours"),
    (86400, "d day days"),
)
_RADIANS = _table(
    (1, "rad rads radian radians"),
    (1e-3, "mrad"),
    (math.pi / 180, "deg degs degree degrees ° o"),
    (math.pi / 180e3, "mdeg"),
    (math.pi / 18e3, "cdeg"),
    (math.pi / 180e7, "dege7"),
    (math.pi / 200, "gon"),
    (math.tau, "rev revs turn turns"),
)
# Each kind in its SI unit. A spelling may be of two kinds, as g is: the unit that it is set beside then settles it.
_KINDS = {
    "time": SECONDS,
    "angle": _RADIANS,
    "length": _table(
        (1e-3, "mm millimetre millimetres millimeter millimeters"),
        (1e-2, "cm centimetre centimetres centimeter centimeters"),
        (0.1, "dm"),
        (1, "m metre metres meter meters"),
        (1e3, "km kilometre kilometres kilometer kilometers"),
        (0.0254, "in inch inches"),
        (0.3048, "ft foot feet"),
        (0.9144, "yd yard yards"),
        (1609.344, "mi mile miles"),
        (1852, "nmi"),
    ),
    "gravity": _table((9.80665, "g gs g's gn"), (9.80665e-3, "mg")),
    "pressure": _table(
        (1, "pa"), (100, "hpa mbar mb"), (1e3, "kpa"), (1e5, "bar"), (6894.757293168, "psi"), (3386.389, "inhg")
    ),
    "field": _table(
        (1, "t tesla"), (1e-3, "mt"), (1e-6, "ut μt"), (1e-9, "nt"), (1e-4, "g gauss"), (1e-7, "mg mgauss")
    ),
    "mass": _table((1, "kg"), (1e-3, "g"), (1e3, "t"), (0.45359237, "lb lbs")),
    "force": _table((1, "n"), (1e3, "kn"), (4.4482216152605, "lbf")),
    "voltage": _table((1, "v volt volts"), (1e-3, "mv"), (1e3, "kv")),
    "current": _table((1, "a amp amps"), (1e-3, "ma")),
    "temperature": _table((1, "k kelvin °c degc c celsius"), (5 / 9, "°f degf f fahrenheit")),
}
_ZEROS = _table((273.15, "°c degc c celsius"), (459.67 * 5 / 9, "°f degf f fahrenheit"))  # in kelvins
_SHORT = {"kph": "km/h", "kmh": "km/h", "kmph": "km/h", "mph": "mi/h", "mps": "m/s", "fps": "ft/s", "fpm": "ft/min"}
_SHORT |= dict.fromkeys(("kn", "kt", "kts", "knot", "knots"), "nmi/h")
_SHORT |= {"dps": "deg/s", "mdps": "mdeg/s", "rpm": "rev/min", "mps2": "m/s2", "m/ss": "m/s2", "u/min": "rev/min"}
_PER = re.compile(r"([a-zμ]+)(?:\^|\*\*)?([23])?")
_FACTOR = re.compile(r"\d+\.?\d*(e[+-]?\d+)?")  # as in ArduPilot's "100 m"
_NEGATIVE_POWER = re.compile(r"[.·*]?(s|h|min)\^?[-−]([12])$")


class Conversion(NamedTuple):
    """ours = theirs × scale + offset"""

    scale: float = 1.0
    offset: float = 0.0


def plain_unit(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit).casefold().replace(" per ", "/").replace(" ", "")


def conversion(theirs: str, ours: str) -> Conversion | None:
    """None if either unit is unknown, or if they measure different things."""
    if plain_unit(theirs) == plain_unit(ours):
        return Conversion()
    first, second = _measures(theirs), _measures(ours)
    for kind in (kind for kind in first if kind in second):
        scale = first[kind].scale / second[kind].scale
        return Conversion(
            1.0 if math.isclose(scale, 1) else scale, (first[kind].offset - second[kind].offset) / second[kind].scale
        )
    return None


def is_known(unit: str) -> bool:
    return bool(_measures(unit))


def is_off_si(unit: str) -> bool:
    """True for km/h, deg/s or g: a unit of motion that equations seldom mean."""
    measures = _measures(unit).items()
    return any(kind in ("length", "angle") and not math.isclose(scale, 1) for (kind, _), (scale, _) in measures)


def full_turn(unit: str) -> float:
    """360 for degrees. An angle with no known unit is in radians."""
    size = _RADIANS.get(plain_unit(unit), 1)
    return math.tau if size == 1 else round(math.tau / size, 9)


def _measures(unit: str) -> dict[tuple[str, int], Conversion]:
    """The way to SI for each thing that `unit` may measure: (its kind, the power of time that divides it)."""
    plain = _NEGATIVE_POWER.sub(lambda match: f"/{match[1]}" * int(match[2]), plain_unit(unit))
    found, factor = {}, 1.0
    if (scaled := _FACTOR.match(plain)) and float(scaled[0]):
        factor, plain = float(scaled[0]), plain[scaled.end() :]
    for spelling in (_SHORT.get(plain, plain), plain):
        above, *below = spelling.split("/")
        parts = [match for part in below if (match := _PER.fullmatch(part)) and match[1] in SECONDS]
        if len(parts) < len(below) or len(below) > 3:
            continue
        power = sum(int(match[2] or 1) for match in parts)
        divisor = math.prod(SECONDS[match[1]] ** int(match[2] or 1) for match in parts)
        for kind, sizes in _KINDS.items():
            if above in sizes:
                key = ("length", power + 2) if kind == "gravity" else (kind, power)
                found[key] = Conversion(factor * sizes[above] / divisor, 0 if below else _ZEROS.get(above, 0))
    return found
