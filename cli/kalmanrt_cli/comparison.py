"""Training several filters on the same rows, and scoring their exported models on rows that none has seen."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kalmanrt.engines.engine import Outputs
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt.errors import KalmanrtError
from kalmanrt.fleet import Estimates, reading_tensor
from kalmanrt.model import Model
from kalmanrt_export.model_file import export_onnx
from kalmanrt_logs.block import Block
from kalmanrt_logs.running.passage import step_watched
from kalmanrt_models.checkpoint import Checkpoint
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.mle import MaximumLikelihood
from kalmanrt_models.rows import Rows, Spans
from kalmanrt_models.systems.system import System
from kalmanrt_models.training.settings import Plan
from kalmanrt_models.training.trainer import train
from kalmanrt_report.document import tracks_to_draw
from kalmanrt_report.evaluation import Score, Tally
from kalmanrt_report.sketch import Sketch
from kalmanrt_report.timing import step_times

# Each filter's share of the time. Those that seldom use theirs go first, and leave the rest to the others.
SHARES = {
    "kalman-mle": 0.3,
    "ekf": 1,
    "ukf": 1,
    "can-mle": 1.5,
    "kalmannet1": 2,
    "kalmannet2": 2,
    "rkn": 4,
    "adaptive": 4,
}
_TIMED_STEPS = 1000
_SECONDS_TO_EXPORT = 2.0


class Entry(NamedTuple):
    name: str
    checkpoint: Checkpoint
    score: Score
    sketch: Sketch
    refused: int  # held-out rows at which the result was not finite
    step_microseconds: float
    model_bytes: int
    training_seconds: float


def suiting(system: System, rows: Rows) -> list[str]:
    """The filters worth trying. `can-mle` is for a system file that leaves out f or h."""
    if system.equations.left_out:
        return ["can-mle"]
    if not rows.has_truth.any():
        return ["ekf", "ukf", "adaptive"]
    if system.equations.networks:
        return ["ekf", "ukf", "rkn", "adaptive"]
    suits_mle = (
        system.space.is_flat
        and system.sensor_space.is_flat
        and not any(o.entry.gate for o in system.equations.sensor_variables)
    )
    unsuited = ["can-mle", *["kalman-mle"] * (not suits_mle or bool(rows.has_true_step.sum() <= 10 * system.m))]
    return [name for name in SHARES if name not in unsuited]


def compare(
    filters: Mapping[str, Filter[Any]], rows: Rows, parts: Sequence[Spans], plan: Plan, warn: Callable[[str], None]
) -> Iterator[Entry]:
    """`parts` is (for training, held out). A filter that fails is passed to `warn`, and the others go on."""
    shares = {name: SHARES.get(name, 2) for name in filters}
    for name in sorted(filters, key=shares.__getitem__):
        filter_, began = filters[name], time.monotonic()
        seconds = (plan.deadline - began - _SECONDS_TO_EXPORT * len(shares)) * shares[name] / sum(shares.values())
        del shares[name]
        if plan.should_stop():
            return
        fitted = rows.only(parts[0])
        fitted = replace(fitted, lacks_truth=fitted.lacks_truth & (not filter_.needs_truth))
        try:
            if not fitted.is_scored.any():
                raise KalmanrtError("it needs ground truth.")
            outcome = train(filter_, fitted, replace(plan, deadline=began + max(seconds, 0), report=_named(plan, name)))
            took, content = time.monotonic() - began, export_onnx(filter_)
        except KalmanrtError as error:
            warn(f"{name} is left out: {error}")
            continue
        if outcome.ran_out_of_time and not isinstance(filter_, MaximumLikelihood):
            warn(f"{name} ran out of time after {outcome.updates} updates, and may do better with more --minutes.")
        model = Model(OnnxEngine(content, name), name)
        checkpoint = Checkpoint(filter_, {"seed": plan.seed, **outcome.summary()})
        step = step_times(model, _TIMED_STEPS).median
        yield Entry(name, checkpoint, *_score(model, rows, parts[1]), step, len(content), took)


def _named(plan: Plan, name: str) -> Callable[[Any], None]:
    return lambda status: plan.report(status._replace(stage=f"{name}: {status.stage}"))


def _score(model: Model, rows: Rows, held_out: Spans) -> tuple[Score, Sketch, int]:
    """Each track runs from its own start, though only its end may be held out."""
    leading = rows.from_track_starts(held_out)
    run, owners = leading.rows(), np.repeat(np.arange(len(leading.starts)), leading.lengths)
    values = np.hstack([rows.observations[run], rows.controls[run]])
    readings, kept = reading_tensor(model, values, rows.dt[run]), np.flatnonzero(np.isin(run, held_out.rows()))
    states = np.zeros((len(leading.starts), model.description.state_layout.size), model.dtype)
    forecaster, (found, before, after) = model.forecaster, step_watched(model, readings, owners, states)
    forecasts = None if rows.has_truth[held_out.rows()].any() else forecaster.of_states(readings[kept], before[kept])
    outputs: list[Any] = [None if part is None else part[kept] for part in found]
    estimates = Estimates.of(model.description, Outputs(*outputs))

    elapsed = rows.dt.cumsum()
    times = elapsed[run] - elapsed[leading.starts][owners]
    block = Block(run, owners, times, times, 0 * times, np.full(len(run), "", object), values, rows.truth[run])
    tally, sketch = Tally(model), Sketch(model, *tracks_to_draw(1))
    block = block.take(kept)
    tally.add(block, estimates, forecasts)
    sketch.add(
        block, [str(k + 1) for k in range(len(states))], estimates, forecaster.weighings(readings[kept], after[kept])
    )
    return tally.score(), sketch, int(estimates.refused.sum())
