"""A track's recent readings, kept so that a late one can be put in its place."""

import math
from bisect import bisect_right
from typing import NamedTuple

from kalmanrt.errors import ReadingError

MOST_KEPT = 10_000


class Kept(NamedTuple):
    time: float
    values: list[float]
    time_before: float | None  # the track's, when it took this reading
    state_before: bytes


class Recent:
    __slots__ = ("kept", "max_delay")

    def __init__(self, max_delay: float, kept: list[Kept]) -> None:
        self.max_delay, self.kept = max_delay, kept

    def add(self, time: float | None, values: list[float], time_before: float | None, state_before: bytes) -> None:
        if time is None:  # nothing can be placed before a reading that has no time
            self.kept.clear()
            return
        self.kept.append(Kept(time, values, time_before, state_before))
        while self._is_too_old(self.kept[0].time) or len(self.kept) > MOST_KEPT:
            del self.kept[0]

    def index_of(self, time: float, latest: float) -> int:
        """Where among `kept` a reading belongs that is older than the latest."""
        index = bisect_right(self.kept, time, key=lambda kept: kept.time)
        delay = f"The reading at {time!r} is {latest - time:.6g} s older than the latest"
        if self.kept and self._is_too_old(time):
            raise ReadingError("too_late", f"{delay}, and the longest delay allowed is {self.max_delay:g} s.")
        if not self.kept or ((before := self.kept[index].time_before) is not None and before > time):
            raise ReadingError("too_late", f"{delay}, and the track has not kept its readings from that far back.")
        return index

    def _is_too_old(self, time: float) -> bool:
        latest = self.kept[-1].time
        return latest - time > self.max_delay + 2 * math.ulp(latest)  # 12.3 − 12 is a little over 0.3
