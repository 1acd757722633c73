"""Smoothing every track of a log."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kalmanrt.engines.engine import Outputs, blank_outputs
from kalmanrt.errors import KalmanrtError, LogError
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter, TwoStageFilter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.registry import filter_name
from kalmanrt_models.filters.rtsnet import RtsNet
from kalmanrt_models.loops import TORCH, Engine
from kalmanrt_models.rows import Rows, Spans, started_tracks
from kalmanrt_models.smoothers import rts
from kalmanrt_models.systems.system import Reading

_ROWS_AT_ONCE = 50_000


@torch.no_grad()
def smooth_log(
    filter_: Filter[Any], log: Log, report: Callable[[float], None], engine: Engine = TORCH
) -> tuple[Block, Outputs]:
    """The whole log and its smoothed estimates. `report` gets the share that is done."""
    if not isinstance(filter_, TwoStageFilter | RtsNet):
        raise KalmanrtError(
            f"The filter {filter_name(filter_)} has no smoother. `smooth` takes a system file, "
            "or a checkpoint of ekf, ukf, adaptive or rtsnet."
        )
    block = log.whole()
    rows, indices = started_tracks(filter_.system, log, block)
    outputs = blank_outputs(FlatFilter(filter_).describe(), len(block.lines), np.dtype(filter_.system.precision))
    done = 0
    for tracks in _groups(rows.tracks()):
        grid, real = tracks.grid()

        def check(*parts: Tensor, grid: Any = grid) -> None:
            broken = ~torch.cat([part.flatten(2) for part in parts], 2).isfinite().all(2).numpy()
            if broken.any():
                line = block.lines[indices[grid[broken].min()]]
                raise LogError(f"{log.path}, line {line}: the result is not finite, so the log cannot be smoothed.")

        for whole, part in zip(
            (outputs.mean, outputs.covariance, outputs.outputs),
            _smooth(filter_, rows, tracks, check, engine),
            strict=False,
        ):
            if whole is not None:
                whole[indices[grid[real]]] = part.numpy()[real]
        done += real.sum()
        report(done / len(indices))
    return block, outputs


def _groups(tracks: Spans) -> Iterator[Spans]:
    """Tracks of like length, as many at a time as fit in memory."""
    tracks = tracks.take(np.argsort(-tracks.lengths, kind="stable"))
    while len(tracks.starts):
        count = max(1, _ROWS_AT_ONCE // tracks.lengths[0])
        yield tracks.take(slice(count))
        tracks = tracks.take(slice(count, None))


def _smooth(
    filter_: TwoStageFilter[Any] | RtsNet, rows: Rows, tracks: Spans, check: Callable[..., None], engine: Engine
) -> tuple[Tensor, ...]:
    system, (grid, _) = filter_.system, tracks.grid()
    readings = rows.reading(grid)
    covariance = system.noises.start_covariance().expand(grid.shape[1], -1, -1)
    start = Belief(system.start(readings.at(0)), covariance)
    # The forward pass has the tracks start together, and the backward pass has them end together.
    steps, padding, batch = np.arange(len(grid))[:, None], len(grid) - tracks.lengths, np.arange(grid.shape[1])
    real, to_end = (np.minimum(steps, tracks.lengths - 1), batch), (np.maximum(steps - padding, 0), batch)
    to_start = (np.minimum(steps + padding, len(grid) - 1), batch)
    if isinstance(filter_, RtsNet):
        means, covariances = filter_.run(readings, start, engine)
        check(means[real])
        smoothed = Belief(
            filter_.smooth(Reading(*(part[to_end] for part in readings)), means[to_end], engine), covariances
        )
    else:
        forward = rts.forward_pass(filter_, readings, start, engine)
        check(*(part[real] for part in forward))
        readings = readings._replace(
            learned=system.networks.terms(forward.recalled.flatten(0, 1)).unflatten(0, grid.shape)
        )
        smoothed = rts.backward_pass(system, rts.ForwardPass(*(part[to_end] for part in forward)), engine)
    smoothed = Belief(
        system.constrained(smoothed.mean[to_start]), system.noises.calibrated(smoothed.covariance[to_start])
    )
    check(*smoothed)
    if system.outputs is None:
        return smoothed
    context = system.context(Reading(*(part.flatten(0, 1) for part in readings)))
    return *smoothed, system.outputs(smoothed.mean.flatten(0, 1).to(system.dtype), context)[0].unflatten(0, grid.shape)
