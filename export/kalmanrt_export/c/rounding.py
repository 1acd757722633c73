"""What storing the weights in fewer bits costs."""

from typing import NamedTuple

import numpy as np

from kalmanrt.estimate import standard_deviations
from kalmanrt.model import Model
from kalmanrt_export.c.reference import made_up
from kalmanrt_logs.frames import LogSource
from kalmanrt_logs.reading.reader import Log, LogOptions
from kalmanrt_logs.running.replay import replay
from kalmanrt_report.scoring.scores import Scorer

_STEPS = 100


class Readings(NamedTuple):
    log: LogSource
    options: LogOptions


def rounding_cost(exact: Model, rounded: Model, readings: Readings | None) -> str:
    """A sentence or two. With no log, it goes by made-up readings."""
    models, states, rmse = (exact, rounded), exact.description.states, []
    if readings is None:
        steps, results = made_up(exact, _STEPS), []
        for model in models:
            memory = np.zeros((steps.shape[1], model.description.state_layout.size), model.dtype)
            results.append([model.engine.step_batch(step, memory)[:2] for step in steps])
    else:
        results = [[], []]
        for model, result in zip(models, results, strict=True):
            scorer = Scorer(states)
            for block, estimates, *_ in replay(model, Log(readings.log, model.description, readings.options)):
                scorer.add(block.truth, estimates.mean, estimates.covariance)
                result.append((estimates.mean, estimates.covariance))
            rmse.append(scorer.scores().rmse if scorer.rows else {})
    first, second = (np.concatenate([mean for mean, _ in result]) for result in results)
    moves, where = (
        exact.description.space.minus(second, first),
        "made-up readings" if readings is None else readings.log,
    )
    if exact.description.covariance:
        stds = np.concatenate([standard_deviations(covariance) for _, covariance in results[0]])  # type: ignore[arg-type]
        cost = (
            f"On {where}, the estimates move by {_rms(moves / (stds + 1e-30)):.2g} of their standard deviations (RMS)."
        )
    else:
        cost = f"On {where}, the estimates move by {_rms(moves):.2g} (RMS)."
    changes = [
        f"{name} by {rmse[1].get(name, np.inf) / before - 1:+.2%}"
        for name, before in next(iter(rmse), {}).items()
        if before
    ]
    if changes:
        return f"{cost} The RMSE changes: {', '.join(changes)}."
    return cost + " Add --log to measure it on yours." * (readings is None)


def _rms(values: np.ndarray) -> float:
    known = values[~np.isnan(values)].astype(np.float64)
    return float(np.sqrt(np.mean(known**2))) if len(known) else 0.0
