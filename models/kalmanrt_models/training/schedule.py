"""The learning rate over a descent, and what a time limit does to it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kalmanrt_models.training.settings import Plan, Status

_TIME_TO_FINISH = 0.1  # of a time limit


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


class Budget:
    """Shares a time limit among the descents, by their work, and reports the progress over all of them."""

    def __init__(self, plan: Plan) -> None:
        self._report = plan.report
        self._deadline = plan.deadline - _TIME_TO_FINISH * min(plan.deadline - time.monotonic(), 1e9)
        self.total, self.spent, self.is_overrun = 1.0, 0.0, False

    @contextmanager
    def share(self, name: str, work: float) -> Iterator[tuple[float, Callable[[Schedule], None]]]:
        """The deadline of one descent, and the function to which it reports."""

        def report(schedule: Schedule) -> None:
            seconds, done = schedule.seconds_left(), self.spent + schedule.progress() * work
            if seconds is not None:
                seconds *= max(self.total - done, 0) / max(self.spent + work - done, 1e-9)
            self._report(Status(name, min(done / self.total, 1), seconds, None))

        # `work` is rough, so it may take several times its share before it is hurried.
        now, rest = time.monotonic(), max(self.total - self.spent - work, 0)
        yield now + (self._deadline - now) * max(3 * work / (3 * work + rest), 0.1), report
        self.spent += work
