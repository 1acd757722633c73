"""Running the model against the user's code, over long runs with outliers and absent values.

A filter may blow rounding up from step to step. So each step is judged from the user's own state, and may differ by
what a change in the last digits of that does. A free run goes beside it, for the report.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt.engines.engine import Engine, Floats
from kalmanrt_compiler.general.finite import HUGE
from kalmanrt_compiler.general.shadows import numbers
from kalmanrt_export.errors import ExportError
from kalmanrt_export.modules.flat import FlatStep
from kalmanrt_export.modules.snapshot import walk
from kalmanrt_export.modules.trial import Trial, steps
from kalmanrt_export.modules.user_filter import UserFilter

Mask = NDArray[np.bool_]

LONG_RUN = 300
_SHORT_RUNS, _SHORT_RUN = 10, 12
_ODD_SHARE = 0.04  # of the rows of a long run, for outliers and again for absent values
TOLERANCE = 1e-4  # of a tensor's largest value
_NUDGES, _NUDGE, _ALLOWANCE = 48, 4, 8
_DIVERGED = 1e12
_ACTIVATION_ERROR = 1e-5  # engines compute sigmoid and tanh to a fixed precision, however small the result


class Agreement(NamedTuple):
    steps: int
    drift: float  # the largest difference of an estimate or a covariance, in the free run on the example itself
    size: float  # of the estimates there
    refused: int  # readings for which only the user's code has a result
    asymmetry: float  # of the user's covariance, as a share of its largest value


def _runs(rows: Floats, count: int, takes_absent: bool) -> Iterator[Floats]:
    """The example as it is; then with outliers of every size, and absent values, in its first steps too."""
    yield rows[:LONG_RUN]
    random = np.random.default_rng(0)
    scale = np.nanstd(rows[:, :count], axis=0) + 0.01 * np.nanmean(np.abs(rows[:, :count]), axis=0) + 1e-6
    for length, share in ((LONG_RUN, _ODD_SHARE), *[(_SHORT_RUN, 0.25)] * _SHORT_RUNS):
        run = rows[random.integers(len(rows) - length + 1) :][:length].copy()
        are_odd = (random.random((2, length, 1)) < share) & (
            random.random((2, length, count)) < random.random((2, length, 1)) + 0.3
        )
        run[:, :count] += (
            are_odd[0] * scale * 10 ** random.uniform(0, 2.5, (length, 1)) * random.normal(size=(length, count))
        )
        run[:, :count][are_odd[1] & takes_absent] = np.nan
        yield run


class _Comparison:
    def __init__(self, user: UserFilter, trial: Trial, flat: FlatStep, engine: Engine) -> None:
        self._user, self._trial, self._flat, self._engine = user, trial, flat, engine
        self._paths = {slot.path for slot in flat.places}
        self._ways = {path[:end] for path in self._paths for end in range(len(path) + 1)}
        self._groups = [np.array([at for slot, at in flat.places.items() if slot.path == path]) for path in self._paths]
        self._random = np.random.default_rng(0)
        self.found = Agreement(0, 0, 0, 0, 0)

    def run(self, rows: Floats, is_plain: bool) -> int:
        """Gives how many rows the user's code took."""
        model, count = self._engine.description, 0
        self._trial.start.restore()
        states = np.zeros((2, model.state_layout.size), self._engine.dtype)  # as the user's code has it, and run freely
        for count, (row, results) in enumerate(zip(rows, steps(self._user, rows), strict=False), 1):
            dt = model.dt if count % 2 else np.nan  # a shortcut takes only the first
            before, readings = states[0].copy(), np.tile(np.append(row, dt).astype(states.dtype), (2, 1))
            is_refused = self._engine.step_batch(readings, states).refused[0]
            expected, is_known = self._expected(results)
            if np.abs(expected).max(initial=0, where=np.abs(expected) < HUGE) > _DIVERGED:
                break
            if is_refused:
                self.found = self.found._replace(refused=self.found.refused + 1)
                return -count
            shown = np.r_[: len(model.states), model.triangle_indices]
            if not (np.abs(states[0] - expected) <= self._allowed(expected))[is_known].all():
                states[0] = self._nearest(readings[0], before, expected, is_known, count)
            self.found = self.found._replace(
                steps=self.found.steps + 1,
                drift=max(self.found.drift, np.abs(states[1] - expected)[shown].max() * is_plain),
                size=max(self.found.size, np.abs(expected[shown]).max() * is_plain),
            )
            states[0, is_known] = expected[is_known]
        return count

    def _expected(self, results: list[Tensor]) -> tuple[Floats, Mask]:
        """The flat state by the user's code, and which of its values that tells."""
        model, flat = self._engine.description, self._flat
        state, size = np.full(model.state_layout.size, np.nan), len(model.states)
        found = walk(self._user.roots, self._ways.__contains__)
        tensors = {path: numbers(item) for path, item, _ in found if path in self._paths and isinstance(item, Tensor)}
        for slot, place in flat.places.items():
            if slot.path in tensors and slot.lies_in(tensors[slot.path].shape):
                state[place] = tensors[slot.path][slot.position]
        state[:size] = numbers(results[0])
        for matrix in (numbers(part).reshape(size, size) for part in results[1:]):
            state[model.triangle_indices] = ((matrix + matrix.T) / 2)[np.triu_indices(size)]
            asymmetry = np.abs(matrix - matrix.T).max() / (np.abs(matrix).max() + 1e-300)
            self.found = self.found._replace(asymmetry=max(self.found.asymmetry, asymmetry))
        return np.nan_to_num(state, posinf=HUGE, neginf=-HUGE), ~np.isnan(state)

    def _allowed(self, expected: Floats) -> Floats:
        model, allowed = self._engine.description, np.zeros(len(expected))
        for group in (*self._groups, np.arange(len(model.states)), np.r_[model.triangle_indices]):
            allowed[group] = TOLERANCE * np.abs(expected[group]).max(initial=0)
        return allowed + _ACTIVATION_ERROR * min(1.0, float(np.abs(expected).max()))

    def _nearest(self, reading: Floats, before: Floats, expected: Floats, is_known: Mask, step: int) -> Floats:
        """The step from nudged inputs that is nearest to `expected`. Raises unless they explain the difference."""
        places, eps = sorted({*self._flat.places.values()}), np.finfo(np.float32).eps

        def nudged(values: Floats) -> Floats:
            return values * (1 + _NUDGE * eps * self._random.standard_normal((_NUDGES, len(values))))

        states = np.tile(before, (_NUDGES, 1))
        states[:, places] = np.where(
            before[places] % 1 == 0, before[places], nudged(before[places])
        )  # counts stay whole
        states = states[~self._engine.step_batch(nudged(reading).astype(states.dtype), states).refused]
        allowed = self._allowed(expected) + _ALLOWANCE * (states.std(axis=0) if len(states) else 0)
        excess = np.abs(states - expected) / (allowed + 1e-300) * is_known
        if len(states) and excess.max(axis=1).min() <= 1:
            return np.asarray(states[excess.max(axis=1).argmin()])
        place = int(excess.min(axis=0, initial=np.inf).argmax())
        model = self._engine.description
        names = [slot.path for slot, at in self._flat.places.items() if at == place]
        name = model.state_names[place] if place < len(model.states) else (names or ["the covariance"])[0]
        raise ExportError(
            f"The model differs from your code, so it was not written. In step {step} of a run, {name} is "
            f"{states[0, place] if len(states) else np.nan:.7g} and should be {expected[place]:.7g}. Does the step "
            "depend on something outside the objects that were given, such as a global variable?"
        )


def compare(user: UserFilter, trial: Trial, flat: FlatStep, engine: Engine, rows: Floats) -> Agreement:
    comparison, model = _Comparison(user, trial, flat, engine), engine.description
    runs = _runs(rows, user.sizes.observations, trial.takes_absent)
    if (count := comparison.run(next(runs), is_plain=True)) < 0:
        guards = model.module.guards if model.module else ()
        why = (
            f"It needs a side of {guards[0]} that cannot be compiled."
            if guards
            else "Your code passes through an infinity there, or an absent value that it does not always handle."
        )
        raise ExportError(f"The model would refuse row {-count} of the example, so it was not written. {why}")
    for run in runs:
        while len(run):  # a run that either side cannot go on with starts again, after that row
            run = run[abs(comparison.run(run, is_plain=False)) + 1 :]
    if comparison.found.steps < LONG_RUN / 2:
        raise ExportError(
            "Your code raises, or is not finite, on most rows of the example, so no model can be checked."
        )
    return comparison.found
