"""Refusing a reading that cannot be taken at all, and starting afresh a track that takes none any more.

The filter's own step deals with every reading that it can take: see `kalmanrt.checks`. The rules here need nothing of
the model file. The exported C has the same, and tests/export/test_one_behaviour.py holds the two together.
"""

import math
import struct
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.checks import HEALTHY, RESTARTS, SCORE
from kalmanrt.engines.engine import Engine, Floats, state_reader

PATIENCE = 10  # the refusal that would be this one in a run restarts the track instead
WILD = 1e4  # standard deviations of the prediction, by which a reading would move it
AGREEING = 4.0  # the same, for a start that suits its reading
ROUNDS = 8  # in which a start may be moved towards its reading
LONG, ENDLESS = 100, 1e5  # usual steps
UNKNOWN = 1 / 6  # of a turn: an angle with a larger standard deviation is unknown
BUFFERED = 1.0  # seconds, or `PATIENCE` usual steps: a reading that is no later than this says nothing of the clock
STD_PER_NOISE = 100  # stands in for the standard deviation of a filter that has none
_QUIET = HEALTHY / 4  # a score: any outlier adds more

Result = tuple[bytes, bytes]  # as from `Engine.step`


class Refusals(NamedTuple):
    """A run of them."""

    length: int = 0
    newest: float = math.nan  # the time of the last, if it was refused for being old
    suspects: int = 0  # a bit for each of its observations that no accepted reading has had since

    @property
    def has_failing_sensor(self) -> bool:
        """A sensor keeps reading what the track cannot take."""
        return self.length > 1 and self.suspects > 0

    def after_misfit(self, present: int) -> "Refusals":
        return Refusals(self.length + 1, suspects=present)

    def after_accepted(self, present: int) -> "Refusals | None":
        """A sensor that agrees says nothing for the others."""
        return self._replace(suspects=self.suspects & ~present) if self.suspects & ~present else None


class Recovery:
    """The tests, for one model. A `row` is a reading without its dt."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._model, self._dtype = engine, engine.description, engine.dtype
        model, char = self._model, engine.dtype.char
        self._size, self._count = len(model.states), len(model.observations)
        self.long_step = LONG * model.dt
        self.plain_std = STD_PER_NOISE * max(model.observation_std, default=1.0)
        self._space, self._turns = model.space, 2 * np.array(model.space.half_turns)
        self._is_flat, self._axis_of = not model.space.rotations, model.space.axis_of
        self._mean = struct.Struct(f"{self._size}{char}").unpack_from
        gaps = np.diff([-1, *model.variance_indices]) - 1
        self._variances = struct.Struct("".join(f"{gap * engine.dtype.itemsize}x{char}" for gap in gaps)).unpack_from
        self._plain_variances = (self.plain_std**2,) * self._size
        self.buffered = max(BUFFERED, PATIENCE * model.dt)
        # Beyond this, a lag's last digit in the model's precision is a whole step.
        self.coarse_lag = model.dt / float(np.finfo(self._dtype).eps)
        first = model.checks.first if model.checks and model.checks.is_tested else None
        self._score = None if first is None else state_reader(model, first + SCORE)
        self.restarts = None if first is None else state_reader(model, first + RESTARTS)
        self._test = None if first is None else struct.Struct(f"{first * engine.dtype.itemsize}x3{char}").unpack_from

    def is_healthy(self, state: bytes, refusals: Refusals | None) -> bool:
        return not ((self._score and self._score(state)[0] > HEALTHY) or (refusals and refusals.has_failing_sensor))

    def after_old(self, refusals: Refusals, time: float, latest: float, max_delay: float) -> Refusals | None:
        """Only a clock that counts on, well behind the track's, lengthens the run: a few readings may come again."""
        with np.errstate(over="ignore"):  # the C knows the lags alone, and in the model's precision
            lag, last = np.array([latest - time, latest - refusals.newest], self._dtype).tolist()
        if lag <= max_delay + self.buffered:
            return None
        if lag > last + self.buffered:
            return Refusals(1, time)
        return None if last <= lag < self.coarse_lag else Refusals(refusals.length + 1, time)

    def present(self, row: Sequence[float]) -> int:
        return sum(1 << index for index, value in enumerate(row[: self._count]) if value == value)

    def is_quiet(self, before: bytes, after: bytes) -> bool:
        """The step had no outlier, and did not restart the track. False if the model cannot tell."""
        if (test := self._test) is None:
            return False
        found = test(after)
        return found[SCORE] < _QUIET and (not found[RESTARTS] or found[RESTARTS] == test(before)[RESTARTS])

    def is_calm(self, before: bytes, after: bytes) -> bool:
        """The estimate moved too little for its reading to be wild. It is asked often, so it is plain Python."""
        if self._score and self._score(after)[0] < _QUIET:
            return True
        old, new = self._mean(before), self._mean(after)
        variances = self._variances(after) or self._plain_variances
        distance = math.dist(old, new) / WILD
        if distance * distance <= min(variances):
            return True
        return all(
            abs(a - b) <= WILD * abs(variances[k]) ** 0.5 for a, b, k in zip(old, new, self._axis_of, strict=True)
        )

    @np.errstate(all="ignore")
    def are_calm(self, before: Floats, mean: Floats, covariance: Floats | None) -> NDArray[np.bool_]:
        """The same for many steps, from the means before them and their outputs. NaN is calm."""
        std: Any = self.plain_std if covariance is None else np.sqrt(np.abs(covariance.diagonal(0, 1, 2)))
        is_far = np.abs(mean - before) > WILD * (std if self._is_flat or covariance is None else std[:, self._axis_of])
        return np.asarray(~is_far.any(axis=1)) if is_far.any() else np.ones(len(mean), np.bool_)

    def is_wild(self, before: bytes, row: list[float], dt: float, after: bytes) -> bool:
        """A filter that takes a jump whole agrees with the same reading afterwards. One that is ruined does not."""
        if self.is_calm(before, after) or self._pull(before, row, dt, after) <= WILD:
            return False
        state = np.frombuffer(after, self._dtype).copy()
        state[self._model.checks.held_span if self._model.checks else slice(0)] = 0
        again = self._engine.step([*row, 0.0], state.tobytes())
        return again is None or self._pull(after, row, 0.0, again[1]) > WILD

    def is_lost(self, before: bytes, row: list[float], dt: float) -> bool:
        """After this step the linearisation means nothing: it is endless, or leaves an angle unknown."""
        if dt <= self.long_step or not self._values(before)[self._model.running_index]:
            return False
        if not (self.present(row) or self.waits.any()):
            return False  # a new start would be sure of itself with no reading to go by
        if dt > ENDLESS * self._model.dt or (prior := self._prediction(before, row, dt)) is None:
            return True
        return self._model.covariance and bool(((self._turns > 0) & (self._stds(prior) > UNKNOWN * self._turns)).any())

    def afresh(self, row: list[float], kept: bytes | None) -> tuple[Result | None, bool]:
        """A new track's first step, and whether it suits the reading.

        A state that does not start from an observation starts at its estimate in `kept`, if that is given.
        """
        state, dt, result = self._start(np.zeros(self._size), False), self._model.dt, None
        if kept is not None:
            old = self._values(kept)
            state = self._start(old[: self._size], ~self.waits & (old[self._size : 2 * self._size] > 0))
        for _ in range(ROUNDS):
            if (result := self._engine.step([*row, dt], state)) is None:
                return self.afresh(row, None) if kept is not None else (None, False)
            if self._pull(state, row, dt, result[1]) <= AGREEING:
                return result, True
            state, dt = self._start(self._values(result[1])[: self._size], True), 0.0
        return result, False

    def has_started(self, state: bytes) -> bool:
        return bool(self._values(state)[self._model.running_index])

    @cached_property
    def waits(self) -> NDArray[np.bool_]:
        """For each state, whether its `start` reads observations."""
        blank = [math.nan] * len(self._model.input_names) + [self._model.dt]
        starts = (self._start(np.ones(self._size), known) for known in ~np.eye(self._size, dtype=np.bool_))
        results = (self._engine.step(blank, start) for start in starts)
        waits = np.array([result is not None and not self.has_started(result[1]) for result in results])
        for first in self._space.rotations:
            waits[first : first + 4] = waits[first : first + 4].any()
        return waits

    def _start(self, mean: Floats, known: NDArray[np.bool_] | bool) -> bytes:
        state = np.zeros(self._model.state_layout.size, self._dtype)
        state[: self._size], state[self._size : 2 * self._size] = mean * known, known
        return state.tobytes()

    def _values(self, state: bytes) -> NDArray[np.float64]:
        return np.frombuffer(state, self._dtype).astype(np.float64)

    def _prediction(self, state: bytes, row: list[float], dt: float) -> NDArray[np.float64] | None:
        result = self._engine.step([*[math.nan] * self._count, *row[self._count :], dt], state)
        return None if result is None else self._values(result[1])

    def _stds(self, state: NDArray[np.float64]) -> NDArray[np.float64]:
        if not self._model.covariance:
            return np.full(len(self._turns), self.plain_std)
        return np.sqrt(np.abs(state[self._model.variance_indices]))

    @np.errstate(all="ignore")
    def _pull(self, before: bytes, row: list[float], dt: float, after: bytes) -> float:
        """How many of its standard deviations the observations moved the prediction. 0 if there was none.

        In a Kalman filter this is at most the innovation over its own standard deviation.
        """
        prior = self._prediction(before, row, dt)
        if prior is None or not prior[self._model.running_index]:
            return 0.0
        mean = prior[: self._size]
        moves = self._space.minus(self._values(after)[: self._size], mean)
        rounding = np.finfo(self._dtype).eps * np.abs(mean[self._space.index_of])
        return float(np.max(np.abs(moves) / (self._stds(prior) + rounding + 1e-30)))
