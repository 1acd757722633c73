"""The columns of estimates, and writing them as CSV."""

from typing import TextIO

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt.estimate import standard_deviations
from kalmanrt.fleet import Estimates
from kalmanrt.units import conversion
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.running.diagnostics import diagnostic_names
from kalmanrt_logs.text.cells import all_in_quotes, name_cell, number_rows


class EstimateColumns:
    """The columns of estimates that follow `track` and `time`."""

    def __init__(self, log: Log, model: Description, full_covariance: bool = False, diagnostics: bool = False) -> None:
        if full_covariance and not model.covariance:
            raise KalmanrtError("--covariance: this filter has no covariance.")
        self._frame, axes = log.frame, [error.name for error in model.errors]
        self._upper = np.triu_indices(len(axes) if full_covariance else 0)
        self._axes = _geodetic_axes(log, model)
        self.geodetic_names = ["latitude", "longitude", "height"][: len(self._axes)]
        self.names = [*model.state_names, *model.output_names, *(f"{axis}_std" for axis in axes * model.covariance)]
        self.names += [f"cov_{axes[row]}_{axes[column]}" for row, column in np.transpose(self._upper)]
        if taken := [name for name in self.geodetic_names[:2] if name in self.names]:
            raise KalmanrtError(f"{log.map.name}, estimates: the model has a column {taken[0]} already.")
        self._shown = [name for name in self.geodetic_names if name not in self.names]
        self.names += self._shown
        more = [*diagnostic_names(model), "healthy"] * diagnostics
        if taken := [name for name in more if name in self.names]:
            raise KalmanrtError(f"--diagnostics: the model has a column {taken[0]} already.")
        self.names += more

    def of(self, estimates: Estimates) -> dict[str, Floats]:
        columns = [*estimates.mean.T, *estimates.outputs.values()]
        if (covariance := estimates.covariance) is not None:
            columns += [*standard_deviations(covariance).T, *covariance[:, *self._upper].T]
        geodetic = self.geodetic(estimates)
        columns += [geodetic[name] for name in self._shown]
        if estimates.diagnostics is not None:
            columns += [*estimates.diagnostics.T, estimates.healthy]
        return dict(zip(self.names, columns, strict=True))

    def geodetic(self, estimates: Estimates) -> dict[str, Floats]:
        if not self._axes:
            return {}
        north, east, *up = (estimates[name].astype(np.float64) * size for name, size in self._axes)
        return dict(zip(self.geodetic_names, self._frame.geodetic(north, east, next(iter(up), None)), strict=False))


def _geodetic_axes(log: Log, model: Description) -> list[tuple[str, float]]:
    """The states that the map's [estimates] names, each with what turns it into metres north, east and up."""
    known, axes = {quantity.name: quantity for quantity in (*model.states, *model.outputs)}, []
    for axis, name in log.map.estimates.items():
        key = f"{log.map.name}, estimates.{axis}"
        if name not in known:
            raise KalmanrtError(f"{key}: unknown state {quoted(name)}. {suggestion(name, known)}")
        if not (way := conversion(known[name].unit or "m", "m")):
            raise KalmanrtError(f"{key}: {name} is in {known[name].unit}, and is no position.")
        axes.append((name, way.scale * (-1 if axis == "down" else 1)))
    if axes and not (log.frame.origin or log.map.positions):
        raise KalmanrtError(f"{log.map.name}, estimates: there is no origin. Give [origin] or [[positions]] too.")
    return axes


class EstimatesWriter:
    """Writes one row for each row of `log`."""

    def __init__(self, file: TextIO, log: Log, columns: EstimateColumns) -> None:
        self._file, self._log, self._columns = file, log, columns
        self._header: list[str] | None = estimates_header(log, columns)

    def write(self, block: Block, estimates: Estimates) -> None:
        if self._header:  # not before now: a log that fails in its first block prints nothing
            self._file.write(",".join(self._header) + "\n")
            self._header = None
        columns = leading_columns(self._log, block) + number_rows(self._columns.of(estimates).values())
        self._file.write("".join([(",".join(cells) or '""') + "\n" for cells in zip(*columns, strict=True)]))
        self._file.flush()


def estimates_header(log: Log, columns: EstimateColumns) -> list[str]:
    return [*["track"] * log.has_track, *["time"] * log.has_time, *columns.names]


def leading_columns(log: Log, block: Block) -> list[list[str]]:
    """The cells of `track` and of `time`, as far as the log has them."""
    columns = []
    if log.has_track:
        tracks = block.tracks.tolist()
        cells = {track: name_cell(log.track_names[track]) for track in set(tracks)}
        columns.append([cells[track] for track in tracks])
    if log.has_time:
        columns.append(all_in_quotes(block.time_texts.tolist()))
    return columns
