"""Checking a reading, and turning it into a row of the `reading` tensor."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
from kalmanrt.errors import ReadingError, quoted, suggestion
from kalmanrt.precision import CoarsenessWatch

Values = Mapping[str, float | None] | Sequence[float | None] | NDArray[Any]


class RowBuilder:
    """Puts values, named or in order, into a list in which NaN is absent."""

    def __init__(self, model: Description, watch: CoarsenessWatch) -> None:
        self._names = names = model.input_names
        self._positions = {name: position for position, name in enumerate(names)}
        self._absent = [math.nan] * len(names)
        self._largest = float(np.finfo(model.precision).max)
        self._watch = watch

    def build(self, values: Values) -> list[float]:
        limits = self._watch.limits
        if type(values) is dict or isinstance(values, Mapping):
            row = self._absent.copy()
            for name, value in values.items():
                position = self._positions.get(name)
                if position is None:
                    message = f"Unknown name {quoted(name)}. {suggestion(name, self._names)}"
                    raise ReadingError("unknown_name", message)
                if type(value) is not float or abs(value) > limits[position]:
                    value = self._checked(position, value)
                row[position] = value
            return row
        listed: Any = values.tolist() if isinstance(values, np.ndarray) else values
        is_sequence = isinstance(listed, (list, Sequence)) and not isinstance(listed, (str, bytes))
        if not is_sequence or len(listed) != len(self._names):
            raise ReadingError(
                "wrong_length",
                f"A reading is a mapping, or {len(self._names)} values in the order "
                f"{', '.join(self._names)}; got {quoted(listed)}.",
            )
        row = list(listed)
        for position, value in enumerate(row):
            if type(value) is not float or abs(value) > limits[position]:
                row[position] = self._checked(position, value)
        return row

    def _checked(self, position: int, value: object) -> float:
        checked = number(self._names[position], value, self._largest)
        if abs(checked) > self._watch.limits[position]:
            self._watch.look_at(position, checked)
        return checked


def number(name: str, value: object, largest: float = math.inf) -> float:
    """`value` as a float that is finite, or NaN for an absent one."""
    if value is None:
        return math.nan
    if isinstance(value, bool) or not isinstance(value, (Real, Decimal)):
        raise ReadingError("not_a_number", f"{name} is {quoted(value)}, which is not a number.")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if math.isinf(result):
        raise ReadingError("not_finite", f"{name} is infinite. Leave out a value that is absent.")
    if abs(result) > largest:
        raise ReadingError("not_finite", f"{name} is {result:g}, too large for this model's precision.")
    return result


def checked_time(time: object) -> float | None:
    if time is None or (type(time) is float and math.isfinite(time)):
        return time
    return None if math.isnan(seconds := number("time", time)) else seconds


def time_backwards(time: float, previous: float) -> str:
    return f"time goes backwards, from {float(previous)!r} to {float(time)!r}."


def not_finite(model: Description, row: Sequence[float]) -> str:
    """Why the step had no result for `row`."""
    if not (module := model.module):
        return NOT_FINITE
    if absent := [q.name for q, value in zip(model.observations, row, strict=False) if value != value]:
        return f"{model.filter} has no result while {absent[0]} is absent, so this reading was refused."
    guards = f" It may need a side of {' or '.join(module.guards)} that is not compiled." * bool(module.guards)
    return f"{model.filter} has no finite result for this reading, or raises, so it was refused.{guards}"


NOT_FINITE = "The result of this reading is not finite, so it was refused and the track keeps its last state."
WILD_READING = "This reading is over 10,000 standard deviations from its prediction, so it was refused as wild."
