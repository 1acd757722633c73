"""Scoring a model on logs: against ground truth, or by its innovations where a log has none."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kalmanrt.errors import LogError
from kalmanrt.innovations import Innovations, InnovationScorer
from kalmanrt.logs.reader import Log, LogOptions
from kalmanrt.logs.replay import replay
from kalmanrt.model import Model
from kalmanrt.scores import Scorer, Scores


class Score(NamedTuple):
    errors: Scores | None
    innovations: dict[str, Innovations]


class Evaluation(NamedTuple):
    model: str
    overall: Score
    by_log: list[tuple[Path, Score]]


class _Tally:
    def __init__(self, model: Model) -> None:
        self.errors, self.innovations = (
            Scorer(model.description.states),
            InnovationScorer(model.description.observations),
        )

    def score(self) -> Score:
        return Score(self.errors.scores() if self.errors.rows else None, self.innovations.scores())


def evaluate_model(
    model: Model,
    paths: Sequence[Path],
    options: LogOptions,
    with_innovations: bool = False,
    report: Callable[[float], None] = lambda share: None,
) -> Evaluation:
    """`with_innovations` asks for them beside ground truth too. `report` gets the share that is done."""
    overall, by_log = _Tally(model), []
    for done, path in enumerate(paths):
        own = _Tally(model)

        def add(with_errors: bool, with_forecasts: bool, log: Log, own: _Tally = own, done: int = done) -> None:
            for block, estimates, forecasts in replay(model, log, with_forecasts=with_forecasts):
                for tally in (own, overall):
                    if with_errors:
                        tally.errors.add(block.truth, estimates.mean, estimates.covariance)
                    if forecasts is not None:
                        tally.innovations.add(block.values, forecasts, block.rows_by_track())
                report((done + log.share_read()) / len(paths))

        log = Log(path, model.description, options)
        add(True, with_forecasts := with_innovations or not log.has_truth, log)
        if not own.errors.rows and not with_forecasts and path.is_file():  # its columns for truth are empty
            add(False, True, Log(path, model.description, options))
        if own.score() == (None, {}):
            raise LogError(f"{path} has nothing to score: no estimate stands beside ground truth or an observation.")
        by_log.append((path, own.score()))
    return Evaluation(model.name, overall.score(), by_log)
