"""Many tracks that step together, through arrays."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import ReadingError, quoted, suggestion
from kalmanrt.fleet import Estimates, Fleet, reading_tensor
from kalmanrt.readings import number, time_backwards
from kalmanrt.recovery import PATIENCE
from kalmanrt.stepper import Stepper
from kalmanrt.track import Track


class Batch:
    """Made by `Model.batch`. Each step takes one reading for every track."""

    def __init__(self, model: Stepper, states: Floats) -> None:
        self.model = model
        self._fleet = Fleet(model, states)

    def __len__(self) -> int:
        return len(self._fleet.states)

    def step(self, values: ArrayLike | Mapping[str, ArrayLike], time: ArrayLike | None = None) -> Estimates:
        """Step every track. Bad input raises `ReadingError`, and then no track changes.

        Args:
            values: An array of tracks × inputs, or columns by name. NaN is absent.
            time: In seconds: one number, or one for each track.
        """
        model, fleet = self.model, self._fleet
        table = self._table(values)
        if (too_large := np.abs(table) > model.largest).any():
            row, column = np.argwhere(too_large)[0]
            number(f"{model.inputs[column]} of track {row}", table[row, column], model.largest)
        model.build_row(table[0])  # for its warning of coarse values
        times, steps = (np.full(len(self), np.nan), model.dt) if time is None else self._checked_times(time)
        before, times_before = fleet.states.copy(), fleet.times
        outputs = model.engine.step_batch(reading_tensor(model, table, steps), fleet.states)
        fleet.times, results = times.copy(), Estimates.of(model.description, outputs)
        unusual = np.flatnonzero(fleet.unusual(before[:, : len(model.states)], steps, outputs) | fleet.are_lost(before))
        for index in {*unusual.tolist(), *fleet.refusals}:
            fleet.states[index], fleet.times[index] = before[index], times_before[index]
            fleet.step_alone(index, [index], table, times, results)
        if results.healthy[0]:
            model.coarseness.look_at_estimate(fleet.states[0].tobytes())
        return results

    def _checked_times(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """Each track's time, and the seconds since its last. A step may be negative if it will restart its track."""
        fleet, times = self._fleet, self._column("time", time)
        if np.isinf(times).any():
            number(f"time of track {np.isinf(times).argmax()}", np.inf)
        steps = times - fleet.times
        old = {row: fleet.track(row).refusals_after_old(times[row]) for row in np.flatnonzero(steps < 0).tolist()}
        for row in (row for row, refusals in old.items() if not refusals or refusals.length < PATIENCE):
            fleet.refusals |= {index: refusals for index, refusals in old.items() if refusals}
            raise ReadingError("time_backwards", f"Track {row}: {time_backwards(times[row], fleet.times[row])}")
        return times, steps

    def track(self, index: int) -> Track:
        """A copy of one track, to step alone or to save.

        Args:
            index: Its row in the batch.
        """
        return self._fleet.track(index)

    def _table(self, values: ArrayLike | Mapping[str, ArrayLike]) -> Floats:
        names = self.model.inputs
        if isinstance(values, Mapping):
            for name in values:
                if name not in names:
                    raise ReadingError("unknown_name", f"Unknown name {quoted(name)}. {suggestion(name, names)}")
            return np.stack([self._column(name, values.get(name, np.nan)) for name in names], axis=1)
        table = _numbers("values", values)
        if table.shape != (len(self), len(names)):
            raise ReadingError(
                "wrong_length",
                f"values has shape {table.shape}; this batch takes {(len(self), len(names))}, "
                f"with the columns {', '.join(names)}.",
            )
        return table

    def _column(self, name: str, values: ArrayLike) -> NDArray[np.float64]:
        column = _numbers(name, values)
        if column.shape not in ((), (len(self),)):
            raise ReadingError("wrong_length", f"{name} has shape {column.shape}, for {len(self)} tracks.")
        return np.full(len(self), column, np.float64)


def _numbers(name: str, values: ArrayLike) -> Floats:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return values
    cells = np.asarray(values, dtype=object)
    return np.array([number(name, cell) for cell in cells.flat]).reshape(cells.shape)
