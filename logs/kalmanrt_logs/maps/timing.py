"""Values at other times than their own, and whether two clocks can be the same one."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_logs.maps.spool import Span
from kalmanrt_logs.recordings.recording import DAY, SECOND, Nanoseconds, Recording, Values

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


def check_clocks(name: str, clocks: Mapping[str, Span], remedy: str = "") -> None:
    for (other, theirs), (group, ours) in combinations(clocks.items(), 2):
        if not ours.overlaps(theirs):
            spans = (" to ".join(seconds_texts(np.array(span[:2]))) for span in (theirs, ours))
            raise LogError(
                f"{name}: the clocks of {other} ({next(spans)} s) and of {group} ({next(spans)} s) do not overlap. "
                f"If they count from different moments, give one an offset under [times] in the map.{remedy}"
            )


def shift_between(recording: Recording, ours: Span, other: Recording, theirs: Span) -> int:
    """What brings the other's times to the recording's clock: by way of UTC, or by whole days if one has no date."""
    offset, their_offset = recording.utc_offset(), other.utc_offset()
    through_utc = (their_offset or 0) - (offset or 0)
    choices = [through_utc, 0] if offset is not None and their_offset is not None else [0, through_utc]
    if (
        "NMEA" in recording.title + other.title
        and min(ours.first + (offset or 0), theirs.first + (their_offset or 0)) < DAY
    ):
        choices.append(through_utc + round((ours.first - theirs.first - through_utc) / DAY) * DAY)
    return next((shift for shift in choices if ours.overlaps(theirs.moved(shift))), 0)


def nearest_values(at: Nanoseconds, times: Nanoseconds, table: Values, within: float = np.inf) -> Values:
    """The value in a `table` of one column that is nearest in time to each of `at`. `times` is sorted."""
    after = np.searchsorted(times, at).clip(max=len(times) - 1)
    before = (after - 1).clip(0)
    rows = np.where(np.abs(at - times[before]) < np.abs(times[after] - at), before, after)
    return np.where(np.abs(times[rows] - at) <= within, table[rows, 0], np.nan)


def interpolated(at: Nanoseconds, times: Nanoseconds, table: Values, turn: float, usual_step: float) -> Values:
    """Linearly, and neither beyond the ends nor across a gap. `table` has one column, or a quaternion's four.

    An angle, whose full `turn` is given, and a quaternion go the shorter way round.
    """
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
    usual = np.maximum(usual_step, np.minimum(steps[before], steps[after + 1]))
    is_covered = (times[before] <= at) & (at <= times[after]) & (span <= _GAP * usual)
    return np.where(is_covered[:, None], found, np.nan)
