"""Reading the training logs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import LogError
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.registry import filter_name
from kalmanrt_models.rows import Rows, started_tracks

_NEAR_TRUTH = 300  # rows
_WILD = 1000  # times the range of a column's ordinary values


def read_rows(filter_: Filter[Any], training: Sequence[Log], validation: Sequence[Log] = ()) -> Rows:
    system, parts = filter_.system, []
    advice = (
        f"{filter_name(filter_)} needs a column for at least one of the states {', '.join(system.state_names)}. "
        "--filter adaptive, ekf and ukf train without."
    )
    for log in (*training, *validation):
        block = log.whole()
        _drop_wild(block, log.path, (*system.input_names, *system.state_names), log.warn)
        rows, _ = started_tracks(system, log, block)
        if not filter_.needs_truth:
            rows = replace(rows, lacks_truth=_far_from_truth(rows))
        elif not rows.is_scored.any():
            raise LogError(f"{log.path} has no ground truth, and {advice}")
        if not rows.is_scored.any():
            raise LogError(f"{log.path} has neither observations nor ground truth to train on.")
        parts.append(replace(rows, is_validation=np.full_like(rows.is_first, log in validation)))
    return Rows.joined(parts)


def _drop_wild(block: Block, path: str, names: Sequence[str], warn: Callable[[str], None]) -> None:
    """One value of 1e9 would spoil the EKF's pass over the log, and with it every scale that training measures."""
    for name, column in zip(names, (*block.values.T, *block.truth.T), strict=True):
        known = np.sort(column[~np.isnan(column)])
        if (rare := len(known) // 50 + 1) * 4 > len(known):
            continue
        low, high = known[rare], known[-1 - rare]
        is_wild = (column > high + _WILD * (high - low)) | (column < low - _WILD * (high - low))
        if high > low and is_wild.any():
            first = is_wild.argmax()
            warn(
                f"{path}, line {block.lines[first]}, column {name}: {column[first]:g} is far from all the column's "
                f"ordinary values. Training leaves out such values: {is_wild.sum()} in this column."
            )
            column[is_wild] = np.nan


def _far_from_truth(rows: Rows) -> NDArray[np.bool_]:
    tracks, places = rows.tracks(), np.arange(len(rows.dt))
    counts = np.append(0, np.cumsum(rows.has_truth))
    starts, stops = (np.repeat(edges, tracks.lengths) for edges in tracks)
    near = counts[np.minimum(places + _NEAR_TRUTH, stops)] - counts[np.maximum(places - _NEAR_TRUTH, starts)]
    return np.asarray(near == 0)
