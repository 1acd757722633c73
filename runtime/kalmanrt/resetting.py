"""Putting values and their standard deviations into a track's state, before its start or after it."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kalmanrt.engines.engine import Engine, Floats
from kalmanrt.errors import KalmanrtError, quoted, state_index
from kalmanrt.readings import number

Named = Mapping[str, float | None] | None
_LEAST_VARIANCE = 1e-30  # before the start, 0 stands for the system's own


def with_values(engine: Engine, state: Floats, values: Named, std: Named, keys: tuple[str, str]) -> Floats:
    """A changed copy of `state`. `keys` name the two arguments in messages."""
    model, state, largest = engine.description, state.copy(), float(np.finfo(engine.dtype).max)
    space, size = model.space, len(model.states)
    mean, stds = _listed(engine, values, keys[0], largest), _listed(engine, std, keys[1], math.sqrt(largest) / 4)
    whole = space.whole(mean)
    if (is_broken := np.isnan(whole) != np.isnan(mean)).any():
        raise KalmanrtError(f"{space.wholes[space.axis_of[is_broken.argmax()]]} takes all its four parts, not all 0.")
    if (stds < 0).any():
        raise KalmanrtError(f"The std of {model.state_names[(stds < 0).argmax()]} is below 0.")
    is_given = ~np.isnan(whole)
    if model.module and (not np.isnan(stds).all() or (is_given.any() and not model.module.takes_start)):
        key = keys[int(not np.isnan(stds).all())]
        raise KalmanrtError(f"{model.filter} starts as its own `reset` does, so this model takes no `{key}`.")
    state[:size][is_given] = whole[is_given]
    state[size : 2 * size][is_given] = 1
    variances = stds[space.index_of] ** 2 + _LEAST_VARIANCE
    if not len(axes := np.flatnonzero(~np.isnan(variances))):
        return state
    if not model.covariance:
        raise KalmanrtError(f"The filter {model.filter} has no covariance, so it takes no `{keys[1]}`.")
    diagonal = np.array(model.variance_indices)[axes]
    if state[model.running_index]:
        state[model.triangle_indices][np.isin(np.triu_indices(len(variances)), axes).any(axis=0)] = 0
    elif not model.takes_start_std:
        variances[axes] = _beyond_its_own(engine, diagonal, variances[axes])
    state[diagonal] = variances[axes]
    return state


def _listed(engine: Engine, given: Named, key: str, largest: float) -> Floats:
    names = engine.description.state_names
    if not isinstance(given, Mapping | None):
        raise KalmanrtError(f"`{key}` maps names to numbers, as in {{{names[0]!r}: 1.0}}; got {quoted(given)}.")
    listed = np.full(len(names), np.nan)
    for name, value in (given or {}).items():
        listed[state_index(name, names)] = number(name, value, largest)
    return listed


def _beyond_its_own(engine: Engine, indices: NDArray[np.intp], variances: Floats) -> Floats:
    """A model without `takes_start_std` adds the triangle to its own start, which a step of no length shows."""
    model, size = engine.description, len(engine.description.states)

    def started_with(added: Floats | float) -> Floats:
        state = np.zeros(model.state_layout.size, engine.dtype)
        state[: 2 * size], state[indices] = 1, added
        result = engine.step([math.nan] * len(model.input_names) + [0.0], state.tobytes())
        return np.frombuffer(result[1], engine.dtype)[indices] if result else np.nan * variances

    added = variances - started_with(0)
    if not np.allclose(started_with(added), variances, 0.05, 0):
        raise KalmanrtError("This model file cannot start with that std. Export it anew.")
    return added
