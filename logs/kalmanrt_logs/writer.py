"""Writing estimates files and logs."""

import re
from typing import TextIO

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError
from kalmanrt.estimate import standard_deviations
from kalmanrt.fleet import Estimates
from kalmanrt_logs.block import Block
from kalmanrt_logs.reader import Log

_FORMULA_MARKS = tuple("=+-@\t\r＝＋－＠")
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')  # a spreadsheet may split at any of these


class EstimatesWriter:
    """Writes one row for each row of `log`."""

    def __init__(self, file: TextIO, log: Log, model: Description, full_covariance: bool = False) -> None:
        if full_covariance and not model.covariance:
            raise KalmanrtError("--covariance: this filter has no covariance.")
        self._file, self._log = file, log
        axes = [error.name for error in model.errors]
        self._upper = np.triu_indices(len(axes) if full_covariance else 0)
        self._header: list[str] | None = [
            *estimates_header(log, model),
            *(f"cov_{axes[row]}_{axes[column]}" for row, column in np.transpose(self._upper)),
        ]

    def write(self, block: Block, estimates: Estimates) -> None:
        if self._header:  # not before now: a log that fails in its first block prints nothing
            self._file.write(",".join(self._header) + "\n")
            self._header = None
        columns = leading_columns(self._log, block) + number_columns(
            np.column_stack([estimates.mean, *estimates.outputs.values()])
        )
        if (covariance := estimates.covariance) is not None:
            columns += number_columns(standard_deviations(covariance))
            columns += number_columns(covariance[:, *self._upper])
        self._file.write("".join([(",".join(cells) or '""') + "\n" for cells in zip(*columns, strict=True)]))


def estimates_header(log: Log, model: Description) -> list[str]:
    deviations = (f"{error.name}_std" for error in model.errors if model.covariance)
    return [*["track"] * log.has_track, *["time"] * log.has_time, *model.state_names, *model.output_names, *deviations]


def leading_columns(log: Log, block: Block) -> list[list[str]]:
    """The cells of `track` and of `time`, as far as the log has them."""
    columns = []
    if log.has_track:
        columns.append([_in_quotes(_inert(log.track_names[track])) for track in block.tracks.tolist()])
    if log.has_time:
        columns.append([*map(_in_quotes, block.time_texts.tolist())])
    return columns


def number_columns(table: Floats, digits: int | None = None) -> list[list[str]]:
    """Each column as text, by default with the digits to read back the same numbers. NaN is an empty cell."""
    spell = f"{{:.{digits or 9}g}}".format if digits or table.dtype == np.float32 else repr
    return [[spell(value) if value == value else "" for value in column] for column in table.T.tolist()]


def _in_quotes(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _inert(name: str) -> str:
    """`name`, with an apostrophe before it if a spreadsheet would take it for a formula."""
    is_plain_number = name[1:].replace(".", "", 1).isdigit() and name[0] in "+-"
    return f"'{name}" if name.startswith(_FORMULA_MARKS) and not is_plain_number else name
