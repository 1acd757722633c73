"""Scoring a model on logs: against ground truth, or by its innovations where a log has none."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import LogError
from kalmanrt.fleet import Estimates
from kalmanrt.model import Model
from kalmanrt_logs.block import Block
from kalmanrt_logs.frames import LogSource, is_path
from kalmanrt_logs.reading.opening import name_of
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.running.replay import replay
from kalmanrt_logs.running.tracks import Wanted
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
    by_log: list[tuple[str, Score]]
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
    sources: Sequence[tuple[LogSource, LogSource | None]],
    options: LogOptions,
    with_innovations: bool = False,
    report: Callable[[float], None] = lambda share: None,
    drawn: Sequence[int] = (),
) -> Evaluation:
    """`with_innovations` asks for them beside ground truth too. `report` gets the share that is done.

    `sources` has each log and any recording of its truth. `drawn` says how many tracks of each log to sketch.
    """
    overall, by_log, sketches = Tally(model), [], {}
    for done, (source, truth) in enumerate(sources):
        own, path = Tally(model), name_of(source)
        for is_retry in (False, True):  # columns for truth may turn out to be empty
            log = Log(source, model.description, replace(options, truth=truth), with_truth=not is_retry)
            with_forecasts = with_innovations or not log.has_truth
            if drawn:
                sketches[path] = Sketch(model, drawn[done])
            wanted = Wanted(with_forecasts, any(drawn[done : done + 1]))
            for block, estimates, forecasts, weighings in replay(model, log, None, wanted):
                own.add(block, estimates, forecasts)
                overall.add(block, estimates, forecasts)
                if drawn:
                    sketches[path].add(block, log.track_names, estimates, weighings)
                report((done + log.share_read()) / len(sources))
            if (
                own.errors.rows
                or with_forecasts
                or log.is_live
                or (is_path(source) and not (Path(path).is_file() or Path(path).is_dir()))
            ):
                break
        if not (own.errors.rows or own.innovations.scores()):
            raise LogError(f"{path} has nothing to score: no estimate stands beside ground truth or an observation.")
        by_log.append((path, own.score()))
    return Evaluation(model.name, overall.score(), by_log, sketches)
