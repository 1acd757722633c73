"""The user's names and example readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from kalmanrt.description import Description, Quantity, StateLayout
from kalmanrt.errors import quoted
from kalmanrt_export.errors import ExportError
from kalmanrt_logs.frames import is_path
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_models.rows import Array, held

_RESERVED = ("time", "track", "dt")


def named(given: Mapping[str, Sequence[str] | None]) -> None:
    """Raises unless these are lists of distinct names."""
    seen: list[str] = [*_RESERVED]
    for key, names in given.items():
        if isinstance(names, str) or not isinstance(names, Sequence | None):
            raise ExportError(f"`{key}` is a list of names; got {quoted(names)}.")
        for name in names or ():
            if not (isinstance(name, str) and name.isidentifier()) or name in seen:
                raise ExportError(f"`{key}` has {quoted(name)}, which is taken already, or is not a name like v_north.")
            seen.append(name)


def quantities(names: Sequence[str]) -> tuple[Quantity, ...]:
    return tuple(map(Quantity, names))


def example_rows(
    example: Any, observations: Sequence[str] | None, controls: Sequence[str], dt: float, options: LogOptions
) -> Array:
    """rows × inputs, track after track. An absent control holds its last value, as it does in a model."""
    if is_path(example) or isinstance(example, Mapping) or hasattr(example, "columns"):
        if not observations:
            raise ExportError("With a log as `example`, `observations` must name its columns.")
        inputs = quantities(observations), quantities(controls)
        model = Description("", "", dt, (), *inputs, False, "float64", StateLayout(0, 0, 0), "")
        block = Log(example, model, options, with_truth=False).whole()
        rows = block.values[np.concatenate(block.rows_by_track())]
    else:
        try:
            rows = np.array([row.detach().tolist() if isinstance(row, Tensor) else row for row in example], np.float64)
        except (TypeError, ValueError):
            raise ExportError(f"`example` is an array of rows × inputs, or a log; got {quoted(example)}.") from None
        shape, rows = rows.shape, rows.reshape(len(rows), -1 if rows.size else 0)
        if rows.shape[1] != len(observations or range(max(rows.shape[1] - len(controls), 1))) + len(controls):
            raise ExportError(
                f"`example` has shape {shape}. It needs a row for each step: the observations, then the controls."
            )
    first_control = rows.shape[1] - len(controls)
    rows[:, first_control:] = np.nan_to_num(held(rows[:, first_control:]))
    if len(rows) < 2 or np.isinf(rows).any() or np.isnan(rows).all(axis=0).any():
        raise ExportError("`example` needs two rows or more, no infinite value, and some reading of each observation.")
    return rows


def filled(rows: Array) -> Array:
    """With each absent value from the nearest row above that has it, or else the first below."""
    return np.ascontiguousarray(held(held(rows)[::-1])[::-1])


def lengthened(rows: Array, length: int) -> Array:
    """Read to and fro, so that it has no jump."""
    return np.pad(rows, ((0, max(0, length - len(rows))), (0, 0)), "reflect")
