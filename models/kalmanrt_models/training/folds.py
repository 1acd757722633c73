"""Which rows are fitted, and which are held out to judge the result."""

from typing import NamedTuple

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_models.rows import Indices, Rows, Spans

_HELD_OUT = 0.15
_PLENTY = 10  # tracks: with so many, one split tells as much as cross-validation
_FOLDS = 3
_FEWEST_ROWS = 10  # in a block


class Fold(NamedTuple):
    fitted: Spans
    held_out: Spans


def scored_tracks(rows: Rows) -> Spans:
    tracks = rows.tracks()
    return tracks.take(_scored_in(rows, tracks) > 0)


def split(rows: Rows, random: np.random.Generator) -> Fold:
    """It holds out the validation logs, else some whole tracks, else the end of each track."""
    tracks = scored_tracks(rows)
    if whole := _whole_tracks(rows, tracks, random):
        return whole
    totals = _scored_in(rows, tracks)
    if totals.max() < 2:
        raise LogError("The logs are too short to train on: a track needs two rows to learn from, or more.")
    cuts = _after(rows, tracks, np.maximum(np.floor((1 - _HELD_OUT) * totals), 1).astype(np.intp))
    return Fold(Spans(tracks.starts, cuts), Spans(cuts, tracks.stops).take(totals >= 2))


def cross_validation(rows: Rows, random: np.random.Generator) -> list[Fold]:
    """Folds that hold out every row once: by tracks if those are even enough, else by long blocks of each track.

    There is one fold alone if there are validation logs, or plenty of tracks, or hardly any rows.
    """
    tracks = scored_tracks(rows)
    if whole := _whole_tracks(rows, tracks, random):
        return [whole]
    totals = _scored_in(rows, tracks)
    if totals.sum() < _FOLDS * _FEWEST_ROWS:
        return [split(rows, random)]
    pieces, count = tracks, len(totals) if len(totals) == _FOLDS + 1 else _FOLDS
    owners = np.arange(len(totals)) % count
    if np.bincount(owners, totals, count).min() < totals.sum() / (2 * count):
        edges = [tracks.starts, *(_after(rows, tracks, totals * k // _FOLDS) for k in range(1, _FOLDS)), tracks.stops]
        pieces, count = Spans(np.concatenate(edges[:-1]), np.concatenate(edges[1:])), _FOLDS
        owners = (np.add.outer(np.arange(count), np.arange(len(totals))) % count).ravel()
    is_scored = _scored_in(rows, pieces) > 0
    order = np.argsort(pieces.starts[is_scored])
    pieces, owners = pieces.take(is_scored).take(order), owners[is_scored][order]
    return [Fold(pieces.take(owners != k), pieces.take(owners == k)) for k in np.unique(owners)]


def _whole_tracks(rows: Rows, tracks: Spans, random: np.random.Generator) -> Fold | None:
    chosen = rows.is_validation[tracks.starts]
    if not chosen.any() and len(chosen) >= _PLENTY:
        chosen[random.permutation(len(chosen))[: round(_HELD_OUT * len(chosen))]] = True
        if tracks.take(chosen).lengths.sum() > 2 * _HELD_OUT * tracks.lengths.sum():
            return None  # the tracks are so uneven that these would take too much
    return Fold(tracks.take(~chosen), tracks.take(chosen)) if chosen.any() else None


def _scored_in(rows: Rows, spans: Spans) -> Indices:
    counts = np.append(0, np.cumsum(rows.is_scored))
    return np.asarray(counts[spans.stops] - counts[spans.starts])


def _after(rows: Rows, tracks: Spans, scored: Indices) -> Indices:
    """In each track, the row that follows so many scored ones."""
    counts = np.append(0, np.cumsum(rows.is_scored))
    return np.asarray(np.maximum(np.searchsorted(counts, counts[tracks.starts] + scored), tracks.starts))
