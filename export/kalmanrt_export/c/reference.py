"""A short track as onnxruntime computes it, for the C to be tested against."""

from typing import NamedTuple

import numpy as np

from kalmanrt.engines.engine import Engine, Floats
from kalmanrt.model import Model
from kalmanrt.space import Space
from kalmanrt_export.errors import ExportError

_STEPS, _CANDIDATES, _NUDGES, _TOLERANCE = 16, 32, 6, 1e-3


class Reference(NamedTuple):
    readings: Floats  # steps × reading size
    expected: Floats  # steps × outputs: the estimate, the variances, and the system's outputs
    tolerances: Floats  # outputs

    def agrees_with(self, engine: Engine) -> bool:
        """In enough copies that some step together in a native library, and one alone."""
        found, expected = _run(engine, self.readings[:, None].repeat(9, axis=1)), self.expected[:, None]
        return bool(((np.abs(found - expected) <= self.tolerances) | (np.isnan(found) & np.isnan(expected))).all())


@np.errstate(all="ignore")
def reference_track(model: Model) -> Reference:
    """Of many made-up tracks, the one that rounding disturbs the least, so that a correct build cannot fail."""
    readings = made_up(model, _STEPS)
    nudges = 1 + 1e-6 * np.random.default_rng(1).standard_normal((_NUDGES, *readings.shape))
    expected = _run(model.engine, readings)
    nudged = np.stack([_run(model.engine, (readings * nudge).astype(model.dtype)) for nudge in nudges])
    size = np.nan_to_num(np.abs(expected)).max(axis=0)
    if model.description.covariance:  # an estimate near zero is as precise as its variance allows
        first = len(model.states)
        size[:, :first] += np.sqrt(size[:, first:][:, model.description.space.axis_of])
    tolerances = _TOLERANCE * size + np.float32(1e-30)
    disturbance = np.nan_to_num(np.abs(nudged - expected) / tolerances).max(axis=(0, 1, 3))
    disturbance[np.isinf(expected).any(axis=(0, 2)) | np.isnan(expected[_STEPS // 2]).any(axis=1)] = np.inf
    if np.isinf(disturbance.min()):
        raise ExportError(
            f"{model.name} does not stay finite over {_STEPS} made-up readings, so its C cannot be tested."
        )
    best = disturbance.argmin()
    return Reference(readings[:, best], expected[:, best], tolerances[best])


def made_up(model: Model, length: int) -> Floats:
    """steps × tracks of readings near what each expects. A fifth of the values and some whole rows are absent."""
    description, forecaster = model.description, model.forecaster if model.engine.sensors else None
    count, inputs = len(description.observations), Space((*description.observations, *description.controls))
    random, sizes = np.random.default_rng(0), np.geomspace(0.3, 10, _CANDIDATES)[:, None]  # of the first observations
    states, steps = np.zeros((_CANDIDATES, description.state_layout.size), model.dtype), []
    for _ in range(length):
        values = random.random((_CANDIDATES, len(model.inputs) + 1))
        values[:, :count], values[:, -1] = sizes, model.dt * (values[:, -1] + 0.5) * (random.random(_CANDIDATES) > 0.1)
        if forecaster:
            ahead, plain = states.copy(), values.astype(model.dtype)
            plain[(states[:, description.running_index] > 0) | (not any(model.recovery.waits)), :count] = np.nan
            model.engine.step_batch(plain, ahead)
            values[:, :count] = np.nan_to_num(forecaster.expected(plain, ahead)[:, :count], nan=1, posinf=1, neginf=1)
        values[:, :count] += np.array(description.observation_std or 1) * random.standard_normal((_CANDIDATES, count))
        values[:, :-1] = inputs.whole(values[:, :-1])
        is_absent = (random.random(values.shape) < 0.2) | (random.random((_CANDIDATES, 1)) < 0.1)
        if module := description.module:  # it may handle only some absent values
            is_absent[:: 1 + module.takes_absent, :count] = False
        values[is_absent] = np.nan
        model.engine.step_batch(reading := values.astype(model.dtype), states)
        steps.append(reading)
    return np.stack(steps)


def _run(engine: Engine, readings: Floats) -> Floats:
    """steps × tracks × outputs, with infinity for a refused reading."""
    states = np.zeros((readings.shape[1], engine.description.state_layout.size), engine.dtype)
    steps = []
    for step in readings:
        mean, covariance, refused, outputs, _ = engine.step_batch(np.ascontiguousarray(step), states)
        variances = None if covariance is None else covariance.diagonal(0, 1, 2)
        steps.append(np.hstack([part for part in (mean, variances, outputs) if part is not None]))
        steps[-1][refused] = np.inf
    return np.stack(steps)
