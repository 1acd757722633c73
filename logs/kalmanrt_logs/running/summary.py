"""What a run tells at its end: the readings that were left out, and where a track was unhealthy or restarted."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kalmanrt.description import Description
from kalmanrt.fleet import Estimates
from kalmanrt.space import Space
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_logs.running.out_of_range import OutOfRange

_MOST_STRETCHES = 50  # that get a line each


@dataclass
class _Stretch:
    """Rows in a row of one track."""

    track: int
    first_line: int
    first_time: str
    last_line: int = 0
    last_time: str = ""
    unhealthy: int = 0
    rivals: int = 0  # the rows that read a sensor again at the same time
    restarts: int = 0
    restart_line: int = 0  # of the first
    outliers: list[float] = field(default_factory=list)  # the largest of each sensor


@dataclass
class _Sensor:
    readings: int = 0
    gated: int = 0
    without_noise: int = 0
    give_ways: int = 0
    give_way_line: int = 0  # of the first


class Summary:
    def __init__(self, log: Log, model: Description) -> None:
        self._log, self._checks = log, model.checks
        self._columns = Space(model.observations).index_of
        self._sensors = [_Sensor() for _ in model.checks.sensors] if model.checks else []
        self._open: dict[int, _Stretch] = {}
        self._stretches: list[_Stretch] = []
        self._count, self._outside = 0, OutOfRange(model)

    def add(self, block: Block, estimates: Estimates) -> None:
        self._count_readings(block, estimates)
        self._outside.add(estimates)
        is_marked = ~estimates.healthy | estimates.restarted
        if not (is_marked.any() or self._open):
            return
        for rows in block.rows_by_track():
            track, rows = int(block.tracks[rows[0]]), rows[is_marked[rows] | ~estimates.refused[rows]]
            for run in np.split(rows, np.flatnonzero(np.diff(is_marked[rows])) + 1) if len(rows) else ():
                if is_marked[run[0]]:
                    self._extend(track, run, block, estimates)
                else:
                    self._open.pop(track, None)

    def notes(self) -> list[str]:
        """Of gates that did as they were asked."""
        return [
            self._gate_line(name, sensor)
            for name, sensor in self._named_sensors()
            if sensor.gated and not sensor.give_ways
        ]

    def warnings(self) -> list[str]:
        path, sensors = self._log.path, self._named_sensors()
        lines = [self._gate_line(name, sensor) for name, sensor in sensors if sensor.give_ways]
        alike: dict[tuple[int, int], list[str]] = {}
        for name, sensor in (pair for pair in sensors if pair[1].without_noise):
            alike.setdefault((sensor.without_noise, sensor.readings), []).append(name)
        lines += [
            f"{path}: {count:,} of {readings:,} readings of {', '.join(names)} were left out, as their noise_std is "
            "not above 0, or their noise_covariance not positive definite. If they are valid, give the noise a floor, "
            "as max(accuracy, 0.01) does."
            for (count, readings), names in alike.items()
        ]
        lines += self._outside.warnings(path)
        lines += map(self._stretch_line, self._stretches)
        if self._count > len(self._stretches):
            lines.append(f"{path}: there are {self._count:,} such stretches in all. --diagnostics marks every row.")
        return lines

    def _named_sensors(self) -> list[tuple[str, _Sensor]]:
        return [*zip(self._checks.sensors, self._sensors, strict=True)] if self._checks else []

    def _count_readings(self, block: Block, estimates: Estimates) -> None:
        if not (checks := self._checks) or estimates.checks is None or not (checks.gated or checks.reported):
            return
        is_read = np.ones((len(block.lines), len(self._sensors)), np.bool_)  # as a constraint always is
        is_read[:, : len(self._columns)] = ~np.isnan(block.values[:, self._columns])
        is_read &= ~estimates.refused[:, None]
        for sensor, was_read in zip(self._sensors, is_read.T, strict=True):
            sensor.readings += int(was_read.sum())
        for axis, is_invalid in zip(checks.reported, checks.without_noise(estimates.checks).T, strict=True):
            self._sensors[axis].without_noise += int((is_read[:, axis] & is_invalid).sum())
        is_read &= ~checks.left_out(estimates.checks)
        for axis, is_out, gave_way in zip(
            checks.gated, *(part.T for part in checks.gates(estimates.checks)), strict=True
        ):
            sensor, lines = self._sensors[axis], block.lines[is_read[:, axis] & gave_way]
            sensor.gated += int((is_read[:, axis] & is_out).sum())
            sensor.give_ways += len(lines)
            sensor.give_way_line = sensor.give_way_line or int(next(iter(lines), 0))

    def _extend(self, track: int, rows: NDArray[np.intp], block: Block, estimates: Estimates) -> None:
        if track not in self._open:
            self._open[track] = _Stretch(track, int(block.lines[rows[0]]), block.time_texts[rows[0]])
            self._count += 1
            if self._count <= _MOST_STRETCHES:
                self._stretches.append(self._open[track])
        stretch, restart_lines = self._open[track], block.lines[rows[estimates.restarted[rows]]]
        stretch.last_line, stretch.last_time = int(block.lines[rows[-1]]), block.time_texts[rows[-1]]
        stretch.unhealthy += int((~estimates.healthy[rows]).sum())
        stretch.restarts += len(restart_lines)
        stretch.restart_line = stretch.restart_line or int(next(iter(restart_lines), 0))
        is_read = ~np.isnan(block.values[rows][:, self._columns])
        stretch.rivals += int(((is_read[1:] & is_read[:-1]).any(axis=1) & (np.diff(block.times[rows]) == 0)).sum())
        if self._checks and estimates.checks is not None:
            outliers = np.nan_to_num(self._checks.outliers(estimates.checks[rows])).max(axis=0)
            stretch.outliers = np.maximum(outliers, stretch.outliers or 0).tolist()

    def _gate_line(self, name: str, sensor: _Sensor) -> str:
        line = f"{self._log.path}: the gate of {name} left out {sensor.gated:,} of {sensor.readings:,} readings"
        if not sensor.give_ways:
            return f"{line}."
        return (
            f"{line}, and gave way {_times(sensor.give_ways)} line {sensor.give_way_line}. "
            "If the sensor was wrong there, give the gate more `patience`."
        )

    def _stretch_line(self, stretch: _Stretch) -> str:
        log, is_one = self._log, stretch.first_line == stretch.last_line
        where = f"line {stretch.first_line}" if is_one else f"lines {stretch.first_line} to {stretch.last_line}"
        if log.has_time:
            where += f" (time {stretch.first_time}{f' to {stretch.last_time}' * (not is_one)})"
        if log.has_track:
            where = f"track {log.track_names[stretch.track]}, {where}"
        if not stretch.unhealthy:
            return f"{log.path}, {where}: the track could not go on from its last state, and started afresh."
        pairs = zip(self._named_sensors(), stretch.outliers, strict=False)
        names = [name for (name, _), count in pairs if count > max(stretch.outliers) / 2]
        line = (
            f"{log.path}, {where}: the track was unhealthy"
            + f", with large innovations of {', '.join(names)}" * bool(names)
        )
        if stretch.restarts:
            line += f", and started afresh {_times(stretch.restarts)} line {stretch.restart_line}"
        if not log.has_track and 3 * stretch.rivals >= stretch.unhealthy > 2:
            line += ". A sensor reads twice at one time. If those are several objects, give the log a `track` column"
        return f"{line}."


def _times(count: int) -> str:
    return "at" if count == 1 else f"{count:,} times, first at"
