"""Values at other times than their own, and whether two clocks can be the same one."""

from collections.abc import Mapping

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_logs.recordings.recording import SECOND, Nanoseconds, Values, usual_step

_GAP = 3.5  # usual steps: truth is not carried across a longer gap


def seconds_texts(times: Nanoseconds) -> list[str]:
    """With every digit."""
    wholes, parts = np.divmod(np.abs(times), SECOND)
    texts = [
        f"{whole}.{part:09d}".rstrip("0").rstrip(".")
        for whole, part in zip(wholes.tolist(), parts.tolist(), strict=True)
    ]
    for row in np.flatnonzero(times < 0):
        texts[row] = f"-{texts[row]}"
    return texts


def overlap(first: Nanoseconds, second: Nanoseconds) -> bool:
    gap = max(int(first.min()) - int(second.max()), int(second.min()) - int(first.max()))
    return gap <= 0 or gap <= max(usual_step(first), usual_step(second))


def check_clocks(name: str, clocks: Mapping[str, Nanoseconds], remedy: str = "") -> None:
    filled = [(group, times) for group, times in clocks.items() if len(times)]
    for index, (group, times) in enumerate(filled):
        for other, theirs in filled[:index]:
            if not overlap(times, theirs):
                spans = (" to ".join(seconds_texts(np.array([clock.min(), clock.max()]))) for clock in (theirs, times))
                raise LogError(
                    f"{name}: the clocks of {other} ({next(spans)} s) and of {group} ({next(spans)} s) do not overlap. "
                    f"If they count from different moments, give one an offset under [times] in the map.{remedy}"
                )


def nearest_values(at: Nanoseconds, times: Nanoseconds, values: Values, within: float = np.inf) -> Values:
    """The known value that is nearest in time to each of `at`. `times` is sorted."""
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(times):
        return np.full(len(at), np.nan)
    after = np.searchsorted(times, at).clip(max=len(times) - 1)
    before = (after - 1).clip(0)
    rows = np.where(np.abs(at - times[before]) < np.abs(times[after] - at), before, after)
    return np.where(np.abs(times[rows] - at) <= within, values[rows], np.nan)


def interpolated(at: Nanoseconds, times: Nanoseconds, table: Values, turn: float = 0.0) -> Values:
    """Linearly, and neither beyond the ends nor across a gap. `table` has one column, or a quaternion's four.

    An angle, whose full `turn` is given, and a quaternion go the shorter way round.
    """
    is_known = ~np.isnan(table).any(axis=1)
    times, table = times[is_known], table[is_known]
    if not len(times):
        return np.full((len(at), table.shape[1]), np.nan)
    after = np.searchsorted(times, at).clip(max=len(times) - 1)
    before = np.where(times[after] == at, after, (after - 1).clip(0))
    span, first, last = times[after] - times[before], table[before], table[after]
    if is_rotation := table.shape[1] == 4:
        last = last * np.copysign(1, (first * last).sum(axis=1, keepdims=True))
    change = (last - first + turn / 2) % turn - turn / 2 if turn else last - first
    found = first + ((at - times[before]) / np.maximum(span, 1))[:, None] * change
    if is_rotation:
        found /= np.linalg.norm(found, axis=1, keepdims=True).clip(1e-300)
    # A step is judged by its neighbours too, since some receivers log less often on a straight road.
    steps = np.diff(times, prepend=times[0], append=times[-1])
    usual = np.maximum(usual_step(times), np.minimum(steps[before], steps[after + 1]))
    is_covered = (times[before] <= at) & (at <= times[after]) & (span <= _GAP * usual)
    return np.where(is_covered[:, None], found, np.nan)
