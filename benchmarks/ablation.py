"""What each mechanism of training is worth, on training rows that the whole of training never sees.

Each seed holds out another fold of a set's training logs. The test files are not read.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.real_sets import SETS
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.systems.system import load_system
from kalmanrt_models.training import trainer
from kalmanrt_models.training.augmentation import outage_seconds
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.data import cross_validation, read_rows
from kalmanrt_models.training.selection import HeldOut
from kalmanrt_models.training.settings import Plan, TrainingSettings
from kalmanrt_report.scoring.scores import Scorer
from kalmanrt_report.text import table


class Mechanism(NamedTuple):
    changes: dict[str, Any]  # to `SHORT`
    sets: str  # those on which it acts, and which train quickly enough
    is_added: bool = False  # `SHORT` lacks it, and the changes turn it on


class Score(NamedTuple):
    error: float
    coverage: float


SHORT = TrainingSettings(most_work=(6, 24), fewest_updates=20, cross_validates=False)
MECHANISMS = {
    "bootstrap": Mechanism({"bootstrap_share": 0}, "nclt"),
    "weight-decay": Mechanism({"weight_decay": 0, "network_decay": 0}, "nclt uwb-outdoor revs-sideslip broad"),
    "noise-prior": Mechanism({"noise_prior": 0}, "nclt uwb-outdoor revs-sideslip broad rtk-drive"),
    "long-windows": Mechanism({"window_memories": 0}, "nclt uwb-outdoor battery-soc broad"),
    "refreshed-starts": Mechanism({"refreshes": 0}, "nclt uwb-outdoor revs-sideslip battery-soc"),
    "fresh-starts": Mechanism({"fresh_starts": 0}, "uwb-outdoor revs-sideslip battery-soc broad"),
    "likelihood": Mechanism({"likelihood_weight": 0}, "nclt uwb-outdoor revs-sideslip battery-soc"),
    "cross-validation": Mechanism({"cross_validates": True, "most_work": (15, 60)}, "nclt uwb-outdoor broad", True),
}


def held_out_score(system: Path, logs: Sequence[Path], size: int, plan: Plan, kind: str = "adaptive") -> Score:
    """Of the first `size` states."""
    filter_ = build_filter(kind, load_system(system), seed=plan.seed)
    rows = read_rows(filter_, [Log(path, FlatFilter(filter_).describe()) for path in logs])
    folds = cross_validation(rows, np.random.default_rng(plan.seed), TrainingSettings())
    fitted, held_out = folds[-1 - plan.seed % len(folds)]
    is_first = rows.is_first.copy()
    is_first[fitted.starts] = True
    trainer.train(filter_, replace(rows, is_first=is_first).only(fitted), plan)
    return _score(filter_, rows, held_out, size)


def _score(filter_: Filter[Any], rows: Rows, spans: Spans, size: int) -> Score:
    system, plan = filter_.system, Plan()
    sampler = Sampler(rows, build_filter("ekf", system), outage_seconds(rows, {}, plan.settings), plan)
    results = HeldOut(sampler, spans, 1, 0).results(filter_, plan.engine)
    assert results.covariance is not None
    side, scorer = system.space.axis_of[size - 1] + 1, Scorer(system.states[:size])
    factors = system.noises.calibration.numpy()[:side]
    covariance = results.covariance[:, :side, :side] * np.outer(factors, factors)
    scorer.add(results.truth[:, :size], results.mean[:, :size], covariance)
    return Score(math.hypot(*scorer.scores().rmse.values()), scorer.scores().coverage or 0.0)


def _worth(with_it: Sequence[Score], without: Sequence[Score]) -> str:
    """The error's rise without it, with the standard error of that, and the coverage with and without."""
    logs = np.log([off.error / on.error for on, off in zip(with_it, without, strict=True)])
    on, off = (np.mean([score.coverage for score in scores]) for scores in (with_it, without))
    return f"{np.expm1(logs.mean()):+.0%} ± {logs.std() / max(len(logs) - 1, 1) ** 0.5:.0%}, {on:.0%} → {off:.0%}"


def _column(name: str, data: Path, mechanisms: Sequence[str], seeds: int) -> dict[str, str]:
    def scores(**changes: Any) -> list[Score]:
        system, logs = SETS[name].example, SETS[name].logs(data, "train")
        plans = (Plan(seed, settings=replace(SHORT, **changes)) for seed in range(seeds))
        found = [held_out_score(system, logs, SETS[name].size, plan) for plan in plans]
        print(name, changes, *(f"{error:.4g} ({coverage:.0%})" for error, coverage in found), file=sys.stderr)
        return found

    usual, column = scores(), {}
    for key in (key for key in mechanisms if name in MECHANISMS[key].sets.split()):
        changed = scores(**MECHANISMS[key].changes)
        column[key] = _worth(changed, usual) if MECHANISMS[key].is_added else _worth(usual, changed)
    return column


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--only", action="append", choices=MECHANISMS, help="Repeatable.")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    mechanisms = given.only or list(MECHANISMS)
    columns = [_column(name, given.data, mechanisms, given.seeds) for name in given.sets]
    print(table([["without", *given.sets], *([key, *(c.get(key, "") for c in columns)] for key in mechanisms)]))


if __name__ == "__main__":
    main()
