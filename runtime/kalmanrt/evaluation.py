"""Scoring a model on logs."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kalmanrt.errors import LogError
from kalmanrt.logs.reader import Log, LogOptions
from kalmanrt.logs.replay import replay
from kalmanrt.model import Model
from kalmanrt.scores import Scorer, Scores


class Evaluation(NamedTuple):
    model: str
    overall: Scores
    by_log: list[tuple[Path, Scores]]


def evaluate_model(model: Model, paths: Sequence[Path], options: LogOptions, warn: Callable[[str], None]) -> Evaluation:
    overall, by_log = Scorer(model.description.states), []
    for path in paths:
        scorer = Scorer(model.description.states)
        for block, estimates in replay(model, Log(path, model.inputs, model.states, options), warn):
            for tally in (scorer, overall):
                tally.add(block.truth, estimates.mean, estimates.covariance)
        if not scorer.rows:
            raise LogError(
                f"{path} has no ground truth beside an estimate. To be scored, it needs a column for at least "
                f"one of the states {', '.join(model.states)}."
            )
        by_log.append((path, scorer.scores()))
    return Evaluation(model.name, overall.scores(), by_log)
