"""Training logs, and the share of them that is held out."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt.logs.reader import Log
from kalmanrt_models.rows import Rows, Spans, started_tracks
from kalmanrt_models.systems.system import System

_HELD_OUT = 0.15
_ENOUGH_TRACKS = 10  # with fewer, whole tracks are too precious to hold out


def read_rows(system: System, training: Sequence[Log], validation: Sequence[Log] = ()) -> Rows:
    parts = []
    for log in (*training, *validation):
        rows, _ = started_tracks(system, log, log.whole())
        if np.isnan(rows.truth).all():
            raise LogError(
                f"{log.path} has no ground truth to train on. It needs a column for at least one of the "
                f"states {', '.join(system.state_names)}."
            )
        parts.append(astuple(replace(rows, is_validation=np.full_like(rows.is_first, log in validation))))
    return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def split(rows: Rows, random: np.random.Generator) -> tuple[Spans, Spans]:
    """(for fitting, held out): the validation logs, else some whole tracks, else the end of each track."""
    tracks = rows.tracks()
    counts = np.append(0, np.cumsum(~np.isnan(rows.truth).all(axis=1)))  # of rows with truth, before each row
    tracks = tracks.take(counts[tracks.stops] > counts[tracks.starts])
    chosen = rows.is_validation[tracks.starts]
    if not chosen.any() and len(chosen) >= _ENOUGH_TRACKS:
        chosen[random.permutation(len(chosen))[: round(_HELD_OUT * len(chosen))]] = True
        if tracks.take(chosen).lengths.sum() > 2 * _HELD_OUT * tracks.lengths.sum():
            chosen[:] = False  # the tracks are so uneven that these would take too much
    if chosen.any():
        return tracks.take(~chosen), tracks.take(chosen)
    totals = counts[tracks.stops] - counts[tracks.starts]
    if totals.max() < 2:
        raise LogError("The logs are too short to train on: a track needs two rows with ground truth or more.")
    fitted = np.maximum(np.floor((1 - _HELD_OUT) * totals), 1)
    cuts = np.searchsorted(counts, counts[tracks.starts] + fitted)
    return Spans(tracks.starts, cuts), Spans(cuts, tracks.stops).take(totals >= 2)
