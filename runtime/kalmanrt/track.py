"""One tracked thing, stepped a reading at a time."""

import math
from collections.abc import Generator, Sequence
from typing import NoReturn

import numpy as np

from kalmanrt import saved_track
from kalmanrt.errors import ReadingError
from kalmanrt.estimate import Estimate
from kalmanrt.expected import Expected
from kalmanrt.readings import WILD_READING, Values, checked_time, not_finite, number, time_backwards
from kalmanrt.recent import Recent
from kalmanrt.recovery import PATIENCE, Refusals, Result
from kalmanrt.resetting import Named, with_values
from kalmanrt.stepper import Stepper

Timed = tuple[list[float], float]  # a checked row, and its time


class Track:
    """Made by `Model.track`. Tracks may run in different threads; one track belongs to one at a time."""

    __slots__ = ("_holds_start_std", "model", "recent", "refusals", "restarts", "state", "time")

    def __init__(
        self,
        model: Stepper,
        state: bytes,
        time: float | None,
        recent: Recent | None = None,
        refusals: Refusals | None = None,
    ) -> None:
        self.model, self.state, self.recent, self.refusals = model, state, recent, refusals
        self.time = time  # of the latest reading, if it had one
        self.restarts = 0  # since it was made or resumed
        self._holds_start_std = model.holds_start_std(state)

    def step(self, values: Values, time: float | None = None) -> Estimate:
        """Predict up to `time`, then correct with the observations among `values`.

        A bad reading raises `ReadingError`, and leaves the track as it was. A run of those starts the track afresh.

        Args:
            values: Numbers by name, or in the order of `Model.inputs`. None and NaN are absent.
            time: In seconds. Without one, the step is the model's `dt`. A reading that is late by no more than the
                track's `max_delay` is put in its place, and the estimate is then that for the latest time.
        """
        model, restarts = self.model, self.restarts
        raw = self.take(model.build_row(values), None if time is None else checked_time(time))
        return Estimate(model, raw, self.time, self.restarts > restarts, self.state, self.refusals)

    @property
    def healthy(self) -> bool:
        """As its latest estimate, or false once two readings in a row of a sensor have been refused as wild."""
        return self.model.recovery.is_healthy(self.state, self.refusals)

    def expect(self, time: float | None = None) -> Expected:
        """What the sensors should read, with the latest controls. The track does not change.

        Args:
            time: When, in seconds. By default one `dt` after the latest reading.
        """
        model, time = self.model, checked_time(time)
        dt = model.dt if time is None or self.time is None else time - self.time
        if dt < 0 and time is not None and self.time is not None:
            raise ReadingError("time_backwards", time_backwards(time, self.time))
        reading = np.array([[*[math.nan] * len(model.inputs), min(dt, model.largest)]], model.dtype)
        means, covariances = model.forecaster.with_covariances(reading, np.frombuffer(self.state, model.dtype)[None])
        if model.recovery.has_started(self.state) and not np.isfinite(means).all():
            raise ReadingError("result_not_finite", f"What the sensors should read {dt:g} s on is not finite.")
        return Expected(model, means[0], None if covariances is None else covariances[0], time)

    def forecast(self, seconds: float) -> Estimate:
        """The estimate if the controls held and nothing were observed. The track does not change.

        Args:
            seconds: How far ahead of the latest reading.
        """
        ahead = number("seconds", seconds, self.model.largest)
        if not ahead >= 0:
            raise ReadingError("time_backwards", f"A forecast is for 0 seconds ahead or more; got {seconds}.")
        if (result := self.model.engine.step([*[math.nan] * len(self.model.inputs), ahead], self.state)) is None:
            raise ReadingError("result_not_finite", f"The forecast for {ahead:g} s ahead is not finite.")
        return Estimate(
            self.model, result[0], None if self.time is None else self.time + ahead, False, self.state, self.refusals
        )

    def reset(self, values: Named, std: Named = None) -> None:
        """Give some states new values. No late reading can be placed before a reset.

        Args:
            values: By state. The others keep their estimates.
            std: By state. One that has a new standard deviation loses its correlations, and the rest keep theirs.
        """
        state = np.frombuffer(self.state, self.model.dtype)
        self.state = with_values(self.model.engine, state, values, std, ("values", "std")).tobytes()
        self.recent, self.refusals = self.recent and Recent(self.recent.max_delay, []), None
        self._holds_start_std = self.model.holds_start_std(self.state)

    def take(self, row: list[float], time: float | None) -> bytes:
        """`step` for a checked row and time. Gives the estimate as an engine does."""
        model, before, state = self.model, self.time, self.state
        if time is None or before is None:
            dt = model.dt
        elif (dt := time - before) < 0:
            return self._take_old(row, time, before)
        if self.refusals or not (steps := model.steps).shortest <= dt <= steps.longest:
            result = None if dt > model.largest else model.engine.step([*row, dt], state)
            return self._take_unusual(row, time, dt, result)
        if (result := model.engine.step([*row, dt], state)) is None:
            return self._take_unusual(row, time, dt, None)
        raw, after = result
        if model.recovery.is_quiet(state, after) and not (self.recent or self._holds_start_std):
            self.state, self.time = after, time  # all that `move_to` would do, for the most of a step's time
            (watch := model.coarseness).countdown -= 1
            if watch.countdown <= 0:
                watch.look_at_estimate(after)
        elif model.recovery.is_calm(state, after):
            self.move_to(after, row, time)
        else:
            return self._take_unusual(row, time, dt, result)
        return raw

    def move_to(self, state: bytes, row: list[float], time: float | None) -> None:
        """Accept the result of a step."""
        if self._holds_start_std:
            state = self.model.keeping_start_std(self.state, state)
            self._holds_start_std = self.model.holds_start_std(state)
        if self.recent:
            self.recent.add(time, row, self.time, self.state)
        self._set_state(state)
        self.time, watch = time, self.model.coarseness
        watch.countdown -= 1
        if watch.countdown <= 0 and self.healthy:
            watch.look_at_estimate(state)

    def _set_state(self, state: bytes) -> None:
        if (restarts := self.model.recovery.restarts) and restarts(state) > restarts(self.state):
            self.restarts += 1  # the filter's step has done it
        self.state = state

    def _take_unusual(self, row: list[float], time: float | None, dt: float, result: Result | None) -> bytes:
        recovery = self.model.recovery
        present, is_long = recovery.present(row), dt > recovery.long_step
        self.model.steps.look_at(dt)
        if result is not None and not recovery.is_wild(self.state, row, dt, result[1]):
            if recovery.is_lost(self.state, row, dt) and (fresh := recovery.afresh(row, self.state)[0]):
                # If this reading cannot start the track, its estimate is the last that the old one gives.
                return self._restart(fresh if recovery.has_started(fresh[1]) else (result[0], fresh[1]), time)
            self.refusals = self.refusals and self.refusals.after_accepted(present)
            self.move_to(result[1], row, time)
            return result[0]
        self.refusals = refusals = (self.refusals or Refusals()).after_misfit(present)
        if refusals.length >= PATIENCE:
            fresh, is_fit = recovery.afresh(row, self.state if is_long else None)
            if fresh and (result is None or (is_fit and recovery.has_started(fresh[1]))):
                return self._restart(fresh, time)
            if fresh and result and not is_fit:  # no start suits the reading, so the filter must find its own way
                self._restart(result, time)
                self.refusals = refusals
                return result[0]
        self._refuse(result, row)

    def _restart(self, result: Result, time: float | None) -> bytes:
        self.state, self.time, self.refusals = result[1], time, None
        self._holds_start_std = False
        self.restarts += 1
        if self.recent:
            self.recent.kept.clear()
        return result[0]

    def _take_old(self, row: list[float], time: float, latest: float) -> bytes:
        try:
            if self.recent is None:
                raise ReadingError("time_backwards", time_backwards(time, latest))
            self.recent.index_of(time, latest)
        except ReadingError:
            if (refusals := self.refusals_after_old(time)) is None:
                raise
            self.refusals = refusals
            if refusals.length >= PATIENCE and (fresh := self.model.recovery.afresh(row, self.state)[0]):
                return self._restart(fresh, time)
            raise
        *_, raw = self.replay([(row, time)])
        return raw

    def refusals_after_old(self, time: float) -> Refusals | None:
        """None if a reading at `time` does not count towards a restart."""
        assert self.time is not None
        max_delay = self.recent.max_delay if self.recent else 0
        return self.model.recovery.after_old(self.refusals or Refusals(), time, self.time, max_delay)

    def can_place(self, time: float | None) -> bool:
        """Whether a reading at `time` is late, and in time for `replay`."""
        if self.recent is None or time is None or self.time is None or time >= self.time:
            return False
        try:
            self.recent.index_of(time, self.time)
        except ReadingError:
            return False
        return True

    def replay(self, late: Sequence[Timed]) -> Generator[bytes, None, None]:
        """Put readings in their places, all or none. It yields each step's estimate, and changes the track last."""
        assert self.recent and self.time is not None
        model, kept = self.model, self.recent.kept
        index = self.recent.index_of(min(time for _, time in late), self.time)
        recent = Recent(self.recent.max_delay, kept[:index])
        again = Track(model, kept[index].state_before, kept[index].time_before, recent)
        rows = [*((entry.values, entry.time, False) for entry in kept[index:]), *((*timed, True) for timed in late)]
        for row, time, is_new in sorted(rows, key=lambda entry: entry[1]):
            dt = model.dt if again.time is None else time - again.time
            result = model.engine.step([*row, dt], again.state)
            if result is None or (is_new and model.recovery.is_wild(again.state, row, dt, result[1])):
                if len(late) > 1:  # the caller finds the one at fault
                    self._refuse(result, row)
                yield self._refuse_late(*late[0], result)
                return
            again.move_to(result[1], row, time)
            yield result[0]
        self._set_state(again.state)
        self.recent = recent
        for row, _ in late:
            self.refusals = self.refusals and self.refusals.after_accepted(model.recovery.present(row))

    def _refuse_late(self, row: list[float], time: float, result: Result | None) -> bytes:
        """It counts as any other refusal. A track that it restarts is then moved on to the latest time."""
        model, latest = self.model, self.time
        assert latest is not None
        self.refusals = (self.refusals or Refusals()).after_misfit(model.recovery.present(row))
        fresh = model.recovery.afresh(row, None)[0] if self.refusals.length >= PATIENCE else None
        if fresh and model.recovery.has_started(fresh[1]):
            blank = [math.nan] * len(row)
            if moved := model.engine.step([*blank, latest - time], fresh[1]):
                self._restart(fresh, time)
                self.move_to(moved[1], blank, latest)
                return moved[0]
        self._refuse(result, row)

    def save(self, with_refusals: bool = False) -> bytes:
        """All that the track remembers, for `Model.track(resume=...)`.

        Args:
            with_refusals: Add the run of refused readings, for a program that resumes the track for every reading.
        """
        refusals = self.refusals if with_refusals else None
        return saved_track.pack(self.model, saved_track.Saved(self.state, self.time, self.recent, refusals))

    def _refuse(self, result: Result | None, row: list[float]) -> NoReturn:
        if result:
            raise ReadingError("wild_reading", WILD_READING)
        raise ReadingError("result_not_finite", not_finite(self.model.description, row))
