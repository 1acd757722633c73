"""Reading the training logs, and choosing the rows that are fitted and those that judge the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.errors import LogError
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.registry import filter_name
from kalmanrt_models.rows import Indices, Rows, Spans, started_tracks
from kalmanrt_models.training.settings import TrainingSettings

_NEAR_TRUTH = 300  # rows
_ABSURD = 1000  # times the range of a column's ordinary values
_FEWEST_ROWS = 10  # in a block of a fold


def read_rows(filter_: Filter[Any], training: Sequence[Log], validation: Sequence[Log] = ()) -> Rows:
    system, parts = filter_.system, []
    advice = (
        f"{filter_name(filter_)} needs a column for at least one of the states {', '.join(system.state_names)}. "
        "--filter adaptive, ekf and ukf train without."
    )
    for log in (*training, *validation):
        block = log.whole()
        _drop_absurd(block, log.path, (*system.input_names, *system.state_names), log.warn)
        if system.observations and np.isnan(block.values[:, : len(system.observations)]).all():
            raise LogError(f"{log.path} has no observations, so there is nothing for a filter to learn from.")
        rows, _ = started_tracks(system, log, block)
        if not filter_.needs_truth:
            rows = replace(rows, lacks_truth=_far_from_truth(rows))
        elif not rows.is_scored.any():
            raise LogError(f"{log.path} has no ground truth, and {advice}")
        if not rows.is_scored.any():
            raise LogError(f"{log.path} has neither observations nor ground truth to train on.")
        parts.append(replace(rows, is_validation=np.full_like(rows.is_first, log in validation)))
    return Rows.joined(parts)


def _drop_absurd(block: Block, path: str, names: Sequence[str], warn: Callable[[str], None]) -> None:
    """One value of 1e9 would spoil the EKF's pass over the log, and with it every scale that training measures."""
    for name, column in zip(names, (*block.values.T, *block.truth.T), strict=True):
        known = np.sort(column[~np.isnan(column)])
        if (rare := len(known) // 50 + 1) * 4 > len(known):
            continue
        low, high = known[rare], known[-1 - rare]
        is_absurd = (column > high + _ABSURD * (high - low)) | (column < low - _ABSURD * (high - low))
        if high > low and is_absurd.any():
            first = is_absurd.argmax()
            warn(
                f"{path}, line {block.lines[first]}, column {name}: {column[first]:g} is far from all the column's "
                f"ordinary values. Training leaves out such values: {is_absurd.sum()} in this column."
            )
            column[is_absurd] = np.nan


def _far_from_truth(rows: Rows) -> NDArray[np.bool_]:
    tracks, indices = rows.tracks(), np.arange(len(rows.dt))
    counts = np.append(0, np.cumsum(rows.has_truth))
    starts, stops = (np.repeat(edges, tracks.lengths) for edges in tracks)
    near = counts[np.minimum(indices + _NEAR_TRUTH, stops)] - counts[np.maximum(indices - _NEAR_TRUTH, starts)]
    return np.asarray(near == 0)


class Fold(NamedTuple):
    fitted: Spans
    held_out: Spans


def scored_tracks(rows: Rows) -> Spans:
    tracks = rows.tracks()
    return tracks.take(_scored_in(rows, tracks) > 0)


def split(rows: Rows, random: np.random.Generator, settings: TrainingSettings) -> Fold:
    """It holds out the validation logs, else some whole tracks, else the end of each track."""
    tracks = scored_tracks(rows)
    if whole := _whole_tracks(rows, tracks, random, settings):
        return whole
    totals = _scored_in(rows, tracks)
    if totals.max() < 2:
        raise LogError("The logs are too short to train on: a track needs two rows to learn from, or more.")
    cuts = _after(rows, tracks, np.maximum(np.floor((1 - settings.held_out_share) * totals), 1).astype(np.intp))
    return Fold(Spans(tracks.starts, cuts), Spans(cuts, tracks.stops).take(totals >= 2))


def cross_validation(rows: Rows, random: np.random.Generator, settings: TrainingSettings) -> list[Fold]:
    """Folds that hold out every row once: by tracks if those are even enough, else by long blocks of each track.

    There is one fold alone if there are validation logs, or plenty of tracks, or hardly any rows.
    """
    tracks = scored_tracks(rows)
    if whole := _whole_tracks(rows, tracks, random, settings):
        return [whole]
    totals = _scored_in(rows, tracks)
    if totals.sum() < settings.folds * _FEWEST_ROWS:
        return [split(rows, random, settings)]
    pieces, count = tracks, len(totals) if len(totals) == settings.folds + 1 else settings.folds
    owners = np.arange(len(totals)) % count
    if np.bincount(owners, totals, count).min() < totals.sum() / (2 * count):
        edges = [
            tracks.starts,
            *(_after(rows, tracks, totals * k // settings.folds) for k in range(1, settings.folds)),
            tracks.stops,
        ]
        pieces, count = Spans(np.concatenate(edges[:-1]), np.concatenate(edges[1:])), settings.folds
        owners = (np.add.outer(np.arange(count), np.arange(len(totals))) % count).ravel()
    is_scored = _scored_in(rows, pieces) > 0
    order = np.argsort(pieces.starts[is_scored])
    pieces, owners = pieces.take(is_scored).take(order), owners[is_scored][order]
    return [Fold(_merged(pieces.take(owners != k), rows), pieces.take(owners == k)) for k in np.unique(owners)]


def _merged(spans: Spans, rows: Rows) -> Spans:
    """With neighbours in one track joined, so that a window can pass from one to the next."""
    is_apart = (spans.starts[1:] != spans.stops[:-1]) | rows.is_first[spans.starts[1:]]
    return Spans(spans.starts[np.append(True, is_apart)], spans.stops[np.append(is_apart, True)])


def _whole_tracks(rows: Rows, tracks: Spans, random: np.random.Generator, settings: TrainingSettings) -> Fold | None:
    chosen = rows.is_validation[tracks.starts]
    if not chosen.any() and len(chosen) >= settings.plenty_of_tracks:
        chosen[random.permutation(len(chosen))[: round(settings.held_out_share * len(chosen))]] = True
        if tracks.take(chosen).lengths.sum() > 2 * settings.held_out_share * tracks.lengths.sum():
            return None  # the tracks are so uneven that these would take too much
    return Fold(tracks.take(~chosen), tracks.take(chosen)) if chosen.any() else None


def _scored_in(rows: Rows, spans: Spans) -> Indices:
    counts = np.append(0, np.cumsum(rows.is_scored))
    return np.asarray(counts[spans.stops] - counts[spans.starts])


def _after(rows: Rows, tracks: Spans, scored: Indices) -> Indices:
    """In each track, the row that follows so many scored ones."""
    counts = np.append(0, np.cumsum(rows.is_scored))
    return np.asarray(np.maximum(np.searchsorted(counts, counts[tracks.starts] + scored), tracks.starts))
