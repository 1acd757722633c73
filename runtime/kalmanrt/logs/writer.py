"""Writing estimates files and logs."""

import csv
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError
from kalmanrt.estimate import standard_deviations
from kalmanrt.logs.reader import Block, Log

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


class EstimatesWriter:
    """Writes one row for each row of `log`."""

    def __init__(
        self, file: TextIO, log: Log, states: Sequence[str], has_covariance: bool, full_covariance: bool = False
    ) -> None:
        if full_covariance and not has_covariance:
            raise KalmanrtError("--covariance: this filter has no covariance.")
        self._log = log
        self._writer = csv.writer(file, lineterminator="\n")
        self._upper = np.triu_indices(len(states) if full_covariance else 0)
        self._header: list[str] | None = [
            *["track"] * log.has_track,
            *["time"] * log.has_time,
            *states,
            *(f"{name}_std" for name in states if has_covariance),
            *(f"cov_{states[row]}_{states[column]}" for row, column in np.transpose(self._upper)),
        ]

    def write(self, block: Block, mean: Floats, covariance: Floats | None) -> None:
        if self._header:  # not before now: a log that fails in its first block prints nothing
            self._writer.writerow(self._header)
            self._header = None
        columns: list[Sequence[str]] = []
        if self._log.has_track:
            columns.append([_inert(self._log.track_names[track]) for track in block.tracks.tolist()])
        if self._log.has_time:
            columns.append(block.time_texts)
        columns += number_columns(mean)
        if covariance is not None:
            columns += number_columns(standard_deviations(covariance))
            columns += number_columns(covariance[:, *self._upper])
        self._writer.writerows(zip(*columns, strict=True))


def number_columns(table: Floats, digits: int | None = None) -> list[list[str]]:
    """Each column as text, by default with the digits to read back the same numbers. NaN is an empty cell."""
    spell = f"{{:.{digits or (9 if table.dtype == np.float32 else 17)}g}}".format
    return [[spell(value) if value == value else "" for value in column] for column in table.T.tolist()]


def _inert(name: str) -> str:
    """`name`, with an apostrophe before it if a spreadsheet would take it for a formula."""
    is_plain_number = name[1:].replace(".", "", 1).isdigit() and name[0] in "+-"
    return f"'{name}" if name.startswith(_FORMULA_MARKS) and not is_plain_number else name
