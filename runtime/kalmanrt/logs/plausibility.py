"""Signs that a log, though it reads well, does not mean what its model will take it to."""

import numpy as np

from kalmanrt.logs.block import Seconds
from kalmanrt.logs.units import SECONDS

_FAR_OFF = 300  # times the system's dt, either way
_UNITS = ("ns", "us", "ms", "s", "d")


def unit_doubt(steps: Seconds, dt: float, unit: str | None) -> str | None:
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


def rounding_doubt(steps: Seconds, dt: float) -> str | None:
    """If most rows share their time, and the times then leap."""
    steps = steps[~np.isnan(steps)]
    leaps = steps[steps > 0]
    if len(steps) < 3 or len(leaps) > len(steps) / 3 or (len(leaps) and np.median(leaps) < 4 * dt):
        return None
    return f"most rows have the time of the row above, though the system's dt is {dt:g} s. Were the times rounded?"
