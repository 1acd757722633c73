"""What plain runs of the user's code show, before any of it is traced."""

import contextlib
import io
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmanrt.engines.engine import Floats
from kalmanrt_export.errors import ExportError
from kalmanrt_export.modules.snapshot import Snapshot
from kalmanrt_export.modules.user_filter import UserFilter, raised

_PROBES = (1, 2, 3, 4, 70, 150)  # the steps after which a snapshot is kept
_BEFORE, _AFTER = 3, 4  # whole readings, round one with absent values
_MOST_PATTERNS = 8


class Trial(NamedTuple):
    start: Snapshot
    again: Snapshot  # after a run and another reset
    later: list[Snapshot]
    changing: set[str]  # the paths of tensors, as are the next
    holders: set[str]  # of the estimate
    drawn: set[str]  # which each reset draws at random
    may_hold_nan: set[str]
    is_repeatable: bool
    takes_absent: bool
    states: int
    has_covariance: bool
    precision: str


def tried(user: UserFilter, rows: Floats) -> Trial:
    """`rows` are whole readings."""
    results = _first_results(user, rows[0])
    user.reset()
    start = user.snapshot()
    user.reset(draws_anew=True)
    redrawn = user.snapshot()
    start.restore()
    holders = _holders(user, start, rows[:_BEFORE])
    is_repeatable = _is_repeatable(user, start, rows[: _BEFORE + _AFTER])
    later = [user.snapshot() for count, _ in enumerate(steps(user, rows[: max(_PROBES)]), 1) if count in _PROBES]
    user.reset()
    again = user.snapshot()
    after_absent = list(_with_absent_values(user, start, rows)) if is_repeatable else []
    kept = [start, *later[:4], *after_absent]
    changing = {path for each in (again, *kept, *later) for path in each.tensors if each.differs(start, path)}
    drawn = {path for path in redrawn.tensors if redrawn.differs(start, path)}
    with_nan = {path for each in kept for path in each.tensors.keys() & changing if each.content(path).isnan().any()}
    precision = "float64" if any(part.dtype == torch.float64 for part in results) else "float32"
    facts = bool(after_absent), len(results[0]), len(results) > 1, precision
    return Trial(start, again, later[4:], changing, holders, drawn, with_nan, is_repeatable, *facts)


def _first_results(user: UserFilter, row: Floats) -> list[Tensor]:
    """It finds whether the step needs gradients, or the other precision. The user's objects end as they began."""
    failures, usual = [], user.dtype
    for user.dtype, user.needs_gradients in product(
        dict.fromkeys((usual, torch.float32, torch.float64)), (False, True)
    ):
        try:
            user.reset()
            with contextlib.redirect_stdout(io.StringIO()):
                results = user.step(*user.arguments(row))
                user.step(*user.arguments(row))
            return results
        except ExportError:
            raise
        except Exception as error:
            failures.append(error)
        finally:
            user.found.restore()
    shape = f"It is given a flat tensor of shape ({user.sizes.observations},) and type {usual}."
    raise ExportError(f"On the example's first row, `step` {raised(failures[1])}. {shape}") from failures[1]


def steps(user: UserFilter, rows: Floats) -> Iterator[list[Tensor]]:
    """Until the step raises, or its result is not finite."""
    for row in rows:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                results = user.step(*user.arguments(row))
        except Exception:
            return
        if not all(part.isfinite().all() for part in results):
            return
        yield results


def _holders(user: UserFilter, start: Snapshot, rows: Floats) -> set[str]:
    estimates, tensors = [results[0].tolist() for results in steps(user, rows)], user.snapshot().tensors
    alike = {path for path, tensor in tensors.items() if estimates and tensor.numel() == len(estimates[-1])}
    found = {path for path in alike if tensors[path].flatten().tolist() == estimates[-1]}
    start.restore()
    return found


def _is_repeatable(user: UserFilter, start: Snapshot, rows: Floats) -> bool:
    runs = []
    for _ in range(2):
        runs.append([part.tolist() for results in steps(user, rows) for part in results])
        start.restore()
    return runs[0] == runs[1]


def _with_absent_values(user: UserFilter, start: Snapshot, rows: Floats) -> Iterator[Snapshot]:
    """The states after readings with absent values, where the filter goes on soundly."""
    count = user.sizes.observations
    for absent in (slice(count), *range(min(count, _MOST_PATTERNS))):
        start.restore()
        changed = rows[: _BEFORE + 1 + _AFTER].copy()
        changed[_BEFORE, absent] = np.nan
        snapshots = [user.snapshot() for _ in steps(user, changed)]
        yield from snapshots[_BEFORE:] if len(snapshots) == len(changed) else ()
