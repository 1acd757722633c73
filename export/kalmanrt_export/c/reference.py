"""A short track as onnxruntime computes it, for the C to be tested against."""

from typing import NamedTuple

import numpy as np
import torch

from kalmanrt import Model
from kalmanrt.engines.engine import Engine, Floats
from kalmanrt_export.verification import ExportError, made_up_readings
from kalmanrt_models.systems.system import System

_STEPS, _CANDIDATES, _TOLERANCE = 16, 32, 1e-3


class Reference(NamedTuple):
    readings: Floats  # steps × reading size
    expected: Floats  # steps × outputs: the estimate, the covariance's upper triangle, and the system's outputs
    tolerances: Floats  # outputs

    def agrees_with(self, engine: Engine) -> bool:
        """In enough copies that some step together in a native library, and one alone."""
        found, expected = _run(engine, self.readings[:, None].repeat(9, axis=1)), self.expected[:, None]
        return bool(((np.abs(found - expected) <= self.tolerances) | (np.isnan(found) & np.isnan(expected))).all())


@torch.no_grad()
@np.errstate(all="ignore")
def reference_track(model: Model) -> Reference:
    """Of many made-up tracks, the one that rounding disturbs the least, so that a correct build cannot fail."""
    system, random = System(model.description.system, model.name, may_leave_out=True), torch.Generator().manual_seed(0)
    states = np.zeros((_CANDIDATES, model.description.state_layout.size), model.dtype)
    steps, mean = [], None
    for _ in range(_STEPS):
        steps.append(made_up_readings(system, _CANDIDATES, mean, random).numpy())
        mean = torch.from_numpy(model.engine.step_batch(steps[-1], states).mean)
    readings = np.stack(steps)
    expected, nudged = _run(model.engine, readings), _run(model.engine, readings * np.float32(1 + 1e-6))
    size = np.nan_to_num(np.abs(expected)).max(axis=0)
    if model.description.covariance:  # an entry near zero is as precise as its two variances allow
        space, first = model.description.space, len(model.states)
        rows, columns = np.triu_indices(len(space.errors))
        spread = np.sqrt(size[:, first : first + len(rows)][:, rows == columns])
        size[:, : first + len(rows)] = np.hstack(
            [size[:, :first] + spread[:, space.axis_of], spread[:, rows] * spread[:, columns]]
        )
    tolerances = _TOLERANCE * size + np.float32(1e-30)
    disturbance = np.nan_to_num(np.abs(nudged - expected) / tolerances).max(axis=(0, 2))
    disturbance[np.isinf(expected).any(axis=(0, 2)) | np.isnan(expected[_STEPS // 2]).any(axis=1)] = np.inf
    if np.isinf(disturbance.min()):
        raise ExportError(
            f"{model.name} does not stay finite over {_STEPS} made-up readings, so its C cannot be tested."
        )
    best = disturbance.argmin()
    return Reference(readings[:, best], expected[:, best], tolerances[best])


def _run(engine: Engine, readings: Floats) -> Floats:
    """steps × tracks × outputs, with infinity for a refused reading."""
    states = np.zeros((readings.shape[1], engine.description.state_layout.size), engine.dtype)
    upper, steps = np.triu_indices(len(engine.description.errors)), []
    for step in readings:
        mean, covariance, refused, outputs = engine.step_batch(np.ascontiguousarray(step), states)
        triangle = None if covariance is None else covariance[:, *upper]
        steps.append(np.hstack([part for part in (mean, triangle, outputs) if part is not None]))
        steps[-1][refused] = np.inf
    return np.stack(steps)
