"""Signs that a log, though it reads well, does not mean what its model will take it to."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kalmanrt.units import SECONDS
from kalmanrt_logs.block import Block, Seconds

_FAR_OFF = 300  # times the system's dt, either way
_DEGREES = re.compile(r"[+-]?\d{1,3}(?:[.,]\d*)?")
_OF_A_VEHICLE = re.compile(r"ground.?speed|^(?:lat|lon|latitude|longitude|gs|icao24|callsign)\b", re.IGNORECASE)
_UNITS = ("ns", "us", "ms", "s", "d")


def unit_caution(steps: Seconds, dt: float, unit: str | None) -> str | None:
    """If nearly all `steps` are far from `dt`. `unit` is the one that they were read in, or None for dates."""
    if not len(positive := steps[steps > 0]):
        return None
    least, usual, most = np.quantile(positive, [0.25, 0.5, 0.75], method="nearest")
    if least < _FAR_OFF * dt and most > dt / _FAR_OFF:
        return None
    fact = f"its steps are about {usual:.3g} s, and the system's dt is {dt:g} s."
    if unit is None:
        return fact
    better = min(_UNITS, key=lambda other: abs(np.log(usual) + np.log(SECONDS[other] / SECONDS[unit] / dt)))
    if SECONDS[better] == SECONDS[unit]:
        return f"{fact} If that is right, confirm it with --time-unit {better}."
    return f"{fact} Are its times in another unit? Add --time-unit {better}, or --time-unit {unit} if they are not."


def rounding_caution(steps: Seconds, dt: float) -> str | None:
    """If most rows share their time, and the times then leap."""
    steps = steps[~np.isnan(steps)]
    leaps = steps[steps > 0]
    if len(steps) < 3 or len(leaps) > len(steps) / 3 or (len(leaps) and np.median(leaps) < 4 * dt):
        return None
    return f"most rows have the time of the row above, though the system's dt is {dt:g} s. Were the times rounded?"


def course_caution(names: Sequence[str], rows: Block, header: Sequence[str]) -> tuple[str, bool] | None:
    """If the tracks' `names` look like a vehicle's course in degrees: what to say, and whether it is nearly sure."""
    numbers = [float(name.replace(",", ".")) for name in names if _DEGREES.fullmatch(name)]
    if len(numbers) < max(2, sum(map(bool, names))) or max(map(abs, numbers)) > 360:
        return None
    has_fractions, are_short = any(number % 1 for number in numbers), 4 * len(numbers) > len(rows.lines)
    # Several things are seen at the same times, or each from its own zero.
    is_one_clock = len(rows.lines) > 4 and (np.diff(rows.times) > 0).all()
    is_counted = not has_fractions and min(numbers) <= 1 and max(numbers) <= len(numbers)
    is_of_a_vehicle = any(_OF_A_VEHICLE.search(text) for text in header)
    if not (has_fractions or (is_one_clock and not is_counted and (are_short or is_of_a_vehicle))):
        return None
    fact = (
        f"the column 'track' looks like a course in degrees, and would cut the log into {len(numbers)} tracks. "
        "Add --column track=none to ignore it, --column track=HEADER to take the tracks' names from another column, "
        "or --column track=track if it does name them."
    )
    return fact, (are_short and has_fractions) or (is_of_a_vehicle and (has_fractions or are_short))


def sign_change(values: NDArray[np.float64], rows: Block) -> tuple[int, int] | None:
    """(the first of four columns, the row) at which a unit quaternion in `values` turns into about its negative."""
    for first in range(values.shape[1] - 3):
        lengths = np.linalg.norm(parts := values[:, first : first + 4], axis=1)
        if len(whole := np.flatnonzero(~np.isnan(lengths))) and np.median(np.abs(lengths[whole] - 1)) < 0.05:
            whole = whole[np.argsort(rows.tracks[whole], kind="stable")]
            is_flip = ((parts[whole[1:]] * parts[whole[:-1]]).sum(axis=1) < -0.7) & (np.diff(rows.tracks[whole]) == 0)
            if is_flip.any():
                return first, int(whole[1:][is_flip].min())
    return None


def repeated_share(tracks: Sequence[NDArray[np.float64]], noise: float) -> float:
    """Of a sensor's readings that equal the one before, if a logger seems to repeat them; else 0.

    A sensor at rest repeats in one long run, and one that is coarser than its signal moves by far less than its noise.
    """
    jumps = np.concatenate([np.diff(values[~np.isnan(values)]) for values in tracks])
    if len(changes := np.flatnonzero(jumps)) < 4 or np.median(np.diff(changes)) < 2:
        return 0.0
    share = 1 - len(changes) / len(jumps)
    return share if share >= 0.49 and np.median(np.abs(jumps[changes])) > 0.1 * noise else 0.0
