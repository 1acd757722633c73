"""Many tracks that step together, through arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import ReadingError, quoted, suggestion
from kalmanrt.estimate import state_index
from kalmanrt.readings import number, time_backwards
from kalmanrt.track import Track

if TYPE_CHECKING:
    from kalmanrt.model import Model


@dataclass(frozen=True)
class Estimates:
    """A row for each reading. A row holds NaN if its track has not started, or if it was refused."""

    names: tuple[str, ...]
    mean: Floats  # rows × m
    covariance: Floats | None  # rows × m × m
    refused: NDArray[np.bool_]  # rows; the result was not finite, and the track is as it was

    def __getitem__(self, name: str) -> Floats:
        return self.mean[:, state_index(name, self.names)]


class Batch:
    """Made by `Model.batch`. Each step takes one reading for every track."""

    def __init__(self, model: "Model", states: Floats) -> None:
        self.model = model
        self._states = states
        self._times = np.full(len(states), np.nan)

    def __len__(self) -> int:
        return len(self._states)

    def step(self, values: ArrayLike | Mapping[str, ArrayLike], time: ArrayLike | None = None) -> Estimates:
        """Step every track.

        `values` is tracks × (observations + controls), or maps names to columns. `time` is one number,
        or one for each track. NaN is absent. Bad input raises `ReadingError`, and no track changes.
        """
        model = self.model
        table = self._table(values)
        if (too_large := np.abs(table) > model.largest).any():
            row, column = np.argwhere(too_large)[0]
            number(f"{model.inputs[column]} of track {row}", table[row, column], model.largest)
        model.build_row(table[0])  # for its warning of coarse values
        times, steps = (np.nan, model.dt) if time is None else self._checked_times(time)
        outputs = model.engine.step_batch(reading_tensor(model, table, steps), self._states)
        np.copyto(self._times, times, where=~outputs.refused)
        return Estimates(model.states, *outputs)

    def _checked_times(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """Each track's time, and the seconds since its last."""
        times = self._column("time", time)
        if np.isinf(times).any():
            number(f"time of track {np.isinf(times).argmax()}", np.inf)
        steps = times - self._times
        if (steps < 0).any():
            row = (steps < 0).argmax()
            raise ReadingError("time_backwards", f"Track {row}: {time_backwards(times[row], self._times[row])}")
        return times, steps

    def track(self, index: int) -> Track:
        """A copy of one track, to step alone or to save."""
        time = float(self._times[index])
        return Track(self.model, self._states[index].tobytes(), None if np.isnan(time) else time)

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


def reading_tensor(model: "Model", values: Floats, steps: Floats | float) -> Floats:
    """Rows of the `reading` tensor, from checked values and the seconds before each (NaN: the usual)."""
    readings = np.empty((len(values), values.shape[1] + 1), model.dtype)
    readings[:, :-1] = values
    readings[:, -1] = steps if isinstance(steps, float) else np.where(steps > model.largest, np.inf, steps)
    return readings
