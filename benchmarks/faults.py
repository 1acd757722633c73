"""Whether a track that a fault has thrown off says so, and how long it takes to be right again."""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt import Model, ReadingError
from kalmanrt.engines.engine import Floats
from kalmanrt.engines.native_engine import NativeEngine
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_export.c.building import native_library
from kalmanrt_export.c.sources import c_sources
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import System, load_system
from kalmanrt_report.text import table

AT, SECONDS = 30.0, 200.0
OFF, RIGHT = 10, 5  # standard deviations


class Drive(NamedTuple):
    times: Floats
    values: Floats
    truth: Floats
    ends: float = AT  # the time at which its fault is over
    turned: bool = False  # at `AT`, the track's heading is reset to the opposite one


class Subject(NamedTuple):
    judged: int  # the first axes of the error: a position, or an attitude
    gyro: str  # about the vertical
    sensor: str
    offset: float  # a gross error of that sensor


SUBJECTS = {
    "vehicle": Subject(2, "yaw_rate", "gps_north", 200),
    "attitude": Subject(3, "gyro_z", "mag_x", 60),
    "ins": Subject(3, "gyro_z", "gnss_north", 50),
}


def without_rows(drive: Drive, seconds: float) -> Drive:
    kept = (drive.times < AT) | (drive.times >= AT + seconds)
    return Drive(drive.times[kept], drive.values[kept], drive.truth[kept], AT + seconds)


def with_error(drive: Drive, column: int, error: float, seconds: float = 0) -> Drive:
    """In one reading, or in all of some seconds."""
    values, is_read = drive.values.copy(), (drive.times >= AT) & ~np.isnan(drive.values[:, column])
    values[is_read & (drive.times <= drive.times[is_read.argmax()] + seconds), column] += error
    return drive._replace(values=values, ends=AT + seconds)


def faults(name: str, model: Model) -> Iterator[tuple[str, Callable[[Drive], Drive]]]:
    _, gyro, sensor, offset = SUBJECTS[name]
    in_sensor = partial(with_error, column=model.inputs.index(sensor), error=offset)
    yield "none", lambda drive: drive
    for seconds in (3, 10, 30):
        yield f"no rows for {seconds} s", partial(without_rows, seconds=seconds)
    for axis in (gyro, "gyro_x") if "gyro_x" in model.inputs else (gyro,):
        turn = 3.27 / model.dt  # half a turn in one step
        yield f"one {axis} of {turn:g} rad/s", partial(with_error, column=model.inputs.index(axis), error=turn)
    yield "the heading reversed", lambda drive: drive._replace(turned=True)
    yield f"one {sensor} off by {offset:g}", in_sensor
    yield "the same for 1 s", partial(in_sensor, seconds=1)
    yield "the same for 60 s", partial(in_sensor, seconds=60)


def reversed_heading(model: Model, mean: Floats) -> dict[str, float]:
    if "heading" in model.states:
        return {"heading": float(mean[model.states.index("heading")]) + math.pi}
    first = model.states.index("attitude_w")
    w, x, y, z = mean[first : first + 4].tolist()
    return dict(zip(model.states[first : first + 4], (-z, -y, x, w), strict=True))


def follow(model: Model, drive: Drive, judged: int) -> tuple[Floats, NDArray[np.bool_], int]:
    """Each row's largest error in standard deviations, whether it was healthy, and the count of restarts."""
    track, means, stds = model.track(), np.full_like(drive.truth, np.nan), np.full((len(drive.times), judged), np.nan)
    healthy, is_due = np.ones(len(drive.times), np.bool_), drive.turned
    for row, (time, values) in enumerate(zip(drive.times.tolist(), drive.values.tolist(), strict=True)):
        if is_due and time >= AT:
            track.reset(reversed_heading(model, means[row - 1]))
            is_due = False
        with suppress(ReadingError):
            estimate = track.step(values, time)
            means[row], stds[row], healthy[row] = estimate.mean, estimate.std[:judged], estimate.healthy  # type: ignore[index]
    errors = model.description.space.minus(drive.truth, means)[:, :judged]
    return np.nan_to_num(np.abs(errors) / stds).max(axis=1), healthy, track.restarts


def row_of(model: Model, drives: list[Drive], judged: int) -> list[str]:
    off = flagged = restarts = 0
    unhealthy, recoveries = [], []
    for drive in drives:
        errors, healthy, count = follow(model, drive, judged)
        off, flagged = off + int((errors > OFF).sum()), flagged + int(((errors > OFF) & ~healthy).sum())
        restarts += count
        unhealthy.append(1 - healthy.mean())
        recoveries.append(drive.times[errors > RIGHT].max(initial=drive.ends) - drive.ends)
    share = f"{flagged / off:.0%}" if off else ""
    times = f"{np.median(recoveries):.1f}", f"{max(recoveries):.1f}"
    return [f"{off:,}", share, f"{np.mean(unhealthy):.2%}", *times, str(restarts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SUBJECTS))
    parser.add_argument("--tracks", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    for name in given.systems:
        system = System(load_system(name).text.split("[[simulation.faults]]")[0], name)
        content = export_onnx(build_filter("ekf", system))
        model = Model(OnnxEngine(content, name), name)
        model = Model(NativeEngine(native_library(c_sources(content, model), model).content, name), name)
        steps = round(SECONDS / system.dt)
        drawn = simulate(system, given.tracks, steps, np.random.default_rng(given.seed))
        drives = [Drive(system.dt * np.arange(1, steps + 1), *track) for track in zip(*drawn, strict=True)]
        lines = [[name, "rows off", "of those unhealthy", "of all unhealthy", "right after, s", "at most", "restarts"]]
        for fault, applied in faults(name, model):
            lines.append([fault, *row_of(model, [*map(applied, drives)], SUBJECTS[name].judged)])
        print(table(lines), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
