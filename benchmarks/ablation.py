"""What each mechanism of training is worth, on training rows that the whole of training never sees.

Each seed holds out another fold of a set's training logs. The test files are not read.
"""

import math
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.real import SETS
from kalmanrt_logs.reading.reader import Log
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.systems.system import load_system
from kalmanrt_models.training import trainer
from kalmanrt_models.training.augmentation import ResidualBootstrap, outage_seconds
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.data import cross_validation, read_rows
from kalmanrt_models.training.selection import HeldOut
from kalmanrt_models.training.settings import Plan, TrainingSettings
from kalmanrt_report.scoring.scores import Scorer


class Score(NamedTuple):
    error: float
    coverage: float


def held_out_score(name: str, data: Path, system: Path, kind: str, seed: int, changes: dict[str, Any]) -> Score:
    filter_, began = build_filter(kind, load_system(system), seed=seed), time.monotonic()
    logs = [Log(path, FlatFilter(filter_).describe()) for path in sorted((data / SETS[name].folder).glob("train*"))]
    rows, usual = read_rows(filter_, logs), TrainingSettings()
    folds = cross_validation(rows, np.random.default_rng(seed), usual)
    fitted, held_out = folds[-1 - seed % len(folds)]
    is_first = rows.is_first.copy()
    is_first[fitted.starts] = True
    plan = Plan(seed, settings=replace(usual, **changes))
    before = _score(build_filter("ekf", filter_.system), rows, held_out, SETS[name].size, plan)
    outcome = trainer.train(filter_, replace(rows, is_first=is_first).only(fitted), plan)
    score = _score(filter_, rows, held_out, SETS[name].size, plan)
    gains = [f"{g.mean:+.3f}±{g.standard_error:.3f}" for _, _, g, _ in outcome.trials]
    print(
        name,
        kind,
        changes,
        seed,
        f"{time.monotonic() - began:.0f}s {before.error:.4g} -> {score.error:.4g} {score.coverage:.0%}",
        *gains,
        file=sys.stderr,
        flush=True,
    )
    return score


def _score(filter_: Filter[Any], rows: Rows, spans: Spans, size: int, plan: Plan, is_resampled: bool = False) -> Score:
    system, usual = filter_.system, TrainingSettings()
    sampler = Sampler(rows, build_filter("ekf", system), outage_seconds(rows, {}, usual), replace(plan, settings=usual))
    sampler.bootstrap = ResidualBootstrap(rows, rows.tracks(), sampler.run.mean, usual) if is_resampled else None
    results = HeldOut(sampler, spans, 1, 0, is_resampled).results(filter_, plan.engine)
    assert results.covariance is not None
    side, scorer = system.space.axis_of[size - 1] + 1, Scorer(system.states[:size])
    factors = system.noises.calibration.numpy()[:side]
    covariance = results.covariance[:, :side, :side] * np.outer(factors, factors)
    scorer.add(results.truth[:, :size], results.mean[:, :size], covariance)
    return Score(math.hypot(*scorer.scores().rmse.values()), scorer.scores().coverage or 0.0)
