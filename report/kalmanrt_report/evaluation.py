"""Scoring a model on logs: against ground truth, or by its innovations where a log has none."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import LogError
from kalmanrt.fleet import Estimates
from kalmanrt.model import Model
from kalmanrt_logs.block import Block
from kalmanrt_logs.reader import Log, LogOptions
from kalmanrt_logs.replay import replay
from kalmanrt_report.scoring.innovations import Innovations, InnovationScorer
from kalmanrt_report.scoring.scores import Scorer, Scores
from kalmanrt_report.sketch import Sketch


class Score(NamedTuple):
    errors: Scores | None
    innovations: dict[str, Innovations]
    calibration: dict[
        float, float
    ]  # of the errors, or else of the innovations: see `kalmanrt_report.scoring.calibration`


class Evaluation(NamedTuple):
    model: str
    overall: Score
    by_log: list[tuple[Path, Score]]
    sketches: dict[str, Sketch]  # by log


class Tally:
    def __init__(self, model: Model) -> None:
        self.errors = Scorer(model.description.states)
        self.innovations = InnovationScorer(model.description.observations)

    def add(self, block: Block, estimates: Estimates, forecasts: Floats | None) -> None:
        self.errors.add(block.truth, estimates.mean, estimates.covariance)
        if forecasts is not None:
            self.innovations.add(block.values, forecasts, block.rows_by_track())

    def score(self) -> Score:
        errors, scorer = (self.errors.scores(), self.errors) if self.errors.rows else (None, self.innovations)
        return Score(errors, self.innovations.scores(), scorer.calibration.shares())


def evaluate_model(
    model: Model,
    paths: Sequence[Path],
    options: LogOptions,
    with_innovations: bool = False,
    report: Callable[[float], None] = lambda share: None,
    drawn: Sequence[int] = (),
) -> Evaluation:
    """`with_innovations` asks for them beside ground truth too. `report` gets the share that is done.

    `drawn` says how many tracks of each log to sketch.
    """
    overall, by_log, sketches = Tally(model), [], {}
    for done, path in enumerate(paths):
        own = Tally(model)
        for is_retry in (False, True):  # columns for truth may turn out to be empty
            log = Log(path, model.description, options, with_truth=not is_retry)
            with_forecasts = with_innovations or not log.has_truth
            if drawn:
                sketches[str(path)] = Sketch(model, drawn[done])
            for block, estimates, forecasts in replay(model, log, with_forecasts=with_forecasts):
                own.add(block, estimates, forecasts)
                overall.add(block, estimates, forecasts)
                if drawn:
                    sketches[str(path)].add(block, log.track_names, estimates.mean, estimates.covariance)
                report((done + log.share_read()) / len(paths))
            if own.errors.rows or with_forecasts or not path.is_file():
                break
        if not (own.errors.rows or own.innovations.scores()):
            raise LogError(f"{path} has nothing to score: no estimate stands beside ground truth or an observation.")
        by_log.append((path, own.score()))
    return Evaluation(model.name, overall.score(), by_log, sketches)
