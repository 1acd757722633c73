"""How far along training is: by its updates if they fit in the time allowed, else by the clock."""

import math
import time
from collections.abc import Callable


def pace(progress: float, warming: float, floor: float) -> float:
    """The share of the peak learning rate: it rises from a tenth at the slope `warming`, then falls as a cosine."""
    return min(1.0, 0.1 + warming * progress) * (floor + (1 - floor) / 2 * (1 + math.cos(math.pi * progress)))


class Schedule:
    """Until the plan is seen not to fit, the clock has no say, so the same seed gives the same result.

    From then on the rest of the plan is stretched over the time left, and training ends at the deadline.
    """

    def __init__(self, updates: int, deadline: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._updates, self._clock = updates, clock
        self._began = clock()
        self.deadline = deadline
        self.done = 0
        self._hurried_at: tuple[float, float] | None = None  # (time, progress)

    @property
    def is_hurried(self) -> bool:
        return self._hurried_at is not None

    def seconds_left(self) -> float | None:
        """None before the first update has set a pace."""
        now = self._clock()
        allowed = max(0.0, self.deadline - now)
        if self.is_hurried:
            return allowed
        return min(allowed, (now - self._began) * (self._updates / self.done - 1)) if self.done else None

    def progress(self) -> float:
        """From 0 to 1."""
        now, planned = self._clock(), self.done / self._updates
        if self._hurried_at is None:
            spent, allowed = now - self._began, self.deadline - self._began
            is_late = spent > 0.05 * allowed and spent > planned * allowed
            if planned >= 1 or not is_late:
                return min(planned, 1.0)
            self._hurried_at = (now, planned)
        since, reached = self._hurried_at
        if now >= self.deadline or planned >= 1:
            return 1.0
        return reached + (1 - reached) * (now - since) / (self.deadline - since)
