"""Scoring a model on logs: against ground truth, or by its innovations where a log has none."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import LogError
from kalmanrt.fleet import Estimates
from kalmanrt.model import Model
from kalmanrt_logs.block import Block
from kalmanrt_logs.frames import LogSource, is_path
from kalmanrt_logs.reading.opening import name_of
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.running.diagnostics import counted
from kalmanrt_logs.running.out_of_range import OutOfRange
from kalmanrt_logs.running.replay import replay
from kalmanrt_logs.running.tracks import Wanted
from kalmanrt_report.drift import CutOutages, Drift, drift_of
from kalmanrt_report.scoring.innovations import Innovations, InnovationScorer
from kalmanrt_report.scoring.scores import Scorer, Scores
from kalmanrt_report.sketch import Sketch


class Score(NamedTuple):
    errors: Scores | None
    innovations: dict[str, Innovations]
    calibration: dict[float, float]  # of the errors, or else of the innovations: see `scoring.calibration`
    drift: Drift | None = None  # if outages were cut. The others then cover only the rows within those


class Evaluation(NamedTuple):
    model: str
    overall: Score
    by_log: list[tuple[str, Score]]
    sketches: dict[str, Sketch]  # by log


class Tally:
    def __init__(self, model: Model) -> None:
        self._model = model.description
        self.errors = Scorer(model.description.states)
        self.innovations = InnovationScorer(model.description.observations)

    def add(self, block: Block, estimates: Estimates, forecasts: Floats | None) -> None:
        self.errors.add(block.truth, estimates.mean, estimates.covariance)
        if forecasts is not None:
            self.innovations.add(counted(self._model, block.values, estimates), forecasts, block.rows_by_track())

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
    outages: Mapping[str, float] | None = None,
) -> Evaluation:
    """`with_innovations` asks for them beside ground truth too. `report` gets the share that is done.

    `sources` has each log and any recording of its truth. `drawn` says how many tracks of each log to sketch.
    """
    overall, by_log, sketches, finals = Tally(model), [], {}, []
    for done, (source, truth) in enumerate(sources):
        tally, path = Tally(model), name_of(source)
        for is_retry in (False, True):  # columns for truth may turn out to be empty
            log = Log(source, model.description, replace(options, truth=truth), with_truth=not is_retry)
            if outages and not _can_be_read_again(source, log):
                raise LogError(f"--outage reads a log twice, which {path} does not allow. Save it to a file.")
            gaps = CutOutages(_quietly(source, model, options, truth), model.description, outages) if outages else None
            with_forecasts = with_innovations or not log.has_truth
            if drawn:
                sketches[path] = Sketch(model, drawn[done])
            wanted, outside = Wanted(with_forecasts, any(drawn[done : done + 1])), OutOfRange(model.description)
            for block, estimates, forecasts, weighings in replay(
                model, log, None, wanted, cut=gaps.cut if gaps else None
            ):
                scored = block
                outside.add(estimates)
                if gaps:
                    gaps.add(block, estimates.mean)
                    block, scored = gaps.cut(block), _within(block, gaps.are_out(block))
                tally.add(scored, estimates, forecasts)
                overall.add(scored, estimates, forecasts)
                if drawn:
                    sketches[path].add(block, log.track_names, estimates, weighings)
                report((done + log.share_read()) / len(sources))
            if tally.errors.rows or with_forecasts or not _can_be_read_again(source, log):
                break
        if not (tally.errors.rows or tally.innovations.scores()):
            raise LogError(f"{path} has nothing to score: no estimate stands beside ground truth or an observation.")
        for line in outside.warnings(path):
            options.warn(line)
        finals += gaps.finals() if gaps else []
        drift = drift_of(model.description, gaps.finals()) if gaps else None
        by_log.append((path, tally.score()._replace(drift=drift)))
    drift = drift_of(model.description, finals) if outages else None
    return Evaluation(model.name, overall.score()._replace(drift=drift), by_log, sketches)


def _can_be_read_again(source: LogSource, log: Log) -> bool:
    path = Path(name_of(source))
    return not log.is_live and (not is_path(source) or path.is_file() or path.is_dir())


def _quietly(source: LogSource, model: Model, options: LogOptions, truth: LogSource | None) -> Log:
    """The log once more, without its warnings."""
    return Log(source, model.description, replace(options, truth=truth, warn=lambda _: None))


def _within(block: Block, are_out: NDArray[np.bool_]) -> Block:
    """With only the readings that were withheld, and the truth of their outages."""
    truth = np.where(are_out.any(axis=1, keepdims=True), block.truth, np.nan)
    return block._replace(values=np.where(are_out, block.values, np.nan), truth=truth)
