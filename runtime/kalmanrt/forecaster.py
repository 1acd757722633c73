"""The model file's second graph: what the sensors should read in a state, and how the last step weighed them."""

import base64

import numpy as np

from kalmanrt.engines.engine import Engine, Floats
from kalmanrt.errors import ModelError
from kalmanrt.space import Space


class Forecaster:
    """A forecast is a row: the observations' expected values, then their errors' variances if the filter has those."""

    def __init__(self, engine: Engine, name: str) -> None:
        from kalmanrt.engines.onnx_engine import open_session  # a native model loads onnxruntime for this alone

        if engine.description.module:
            raise ModelError(f"{name} was made from a torch module, which does not say what its sensors should read.")
        try:
            self._sensors = open_session(base64.b64decode(engine.sensors), name)
        except (ValueError, ModelError):
            raise ModelError(f"{name} does not say what its sensors should read. Export it anew.") from None
        self._engine, self._model = engine, engine.description
        self._count, self.space = len(self._model.observations), Space(self._model.observations)
        self.width = self._count + len(self.space.errors) * self._model.covariance
        self._offered = [output.name for output in self._sensors.get_outputs()]
        self.weighs = "weighing" in self._offered

    def of_states(self, readings: Floats, before: Floats) -> Floats:
        """For each reading and the state before it. NaN for a track's first, if that is what starts it."""
        blank, priors, has_prior = self._predicted(readings, before)
        return np.where(has_prior, self.expected(blank, priors), np.nan)

    def with_covariances(self, readings: Floats, before: Floats) -> tuple[Floats, Floats | None]:
        """h(x⁻) and S, for each reading and the state before it."""
        size, before = len(self._model.states), before.copy()
        if "start" in self._offered and (is_new := before[:, self._model.running_index] == 0).any():
            is_new &= ~np.isnan(self._engine.step_batch(readings, before.copy()).mean[:, 0])
            given, known = before[:, :size], before[:, size : 2 * size]
            given[is_new] += ((1 - known) * self._run("start", readings, before))[is_new]
            known[is_new] = 1
        blank, priors, has_prior = self._predicted(readings, before)
        found = np.where(has_prior, self.expected(blank, priors), np.nan)
        if not self._model.covariance:
            return found, None
        if "covariance" in self._offered:
            return found[:, : self._count], np.where(has_prior[:, None], self._run("covariance", blank, priors), np.nan)
        return found[:, : self._count], self._by_differences(blank, priors, found[:, self._count :])

    def expected(self, readings: Floats, states: Floats) -> Floats:
        """The forecast in each of `states` itself, with the controls of `readings`."""
        return self._run("expected", readings, states)

    def weighings(self, readings: Floats, after: Floats) -> Floats:
        """rows × 2 × axes: each observation's noise as the filter used it, and 1 if it was gated. NaN is absent.

        The noise is 0 for a filter that has none.
        """
        is_absent = np.isnan(readings[:, None, self.space.index_of])
        return np.where(is_absent, np.nan, self._run("weighing", readings, after).reshape(len(readings), 2, -1))

    def _run(self, output: str, readings: Floats, states: Floats) -> Floats:
        found: Floats = self._sensors.run([output], {"reading": readings, "state": states})[0]
        return found

    def _predicted(self, readings: Floats, before: Floats) -> tuple[Floats, Floats, Floats]:
        """The readings without their observations, the states after those, and (rows × 1) which have an estimate."""
        blank, priors = readings.copy(), before.copy()
        blank[:, : self._count] = np.nan
        return blank, priors, ~np.isnan(self._engine.step_batch(blank, priors).mean[:, :1])

    def _by_differences(self, blank: Floats, priors: Floats, variances: Floats) -> Floats:
        """An older model gives only S's diagonal. The rest is from H, by central differences of one std."""
        model, size, side = self._model, len(self._model.states), len(self._model.errors)
        covariances, (rows, columns) = np.empty((len(priors), side, side)), np.triu_indices(side)
        covariances[:, rows, columns] = covariances[:, columns, rows] = priors[:, model.triangle_indices]
        reaches, slopes = np.sqrt(np.abs(covariances.diagonal(0, 1, 2))) + 1e-30, []
        for axis in np.eye(side):
            ends = [priors.copy(), priors.copy()]
            for end, sign in zip(ends, (1, -1), strict=True):
                end[:, :size] = model.space.plus(priors[:, :size], sign * axis * reaches)
            ahead, behind = (self.expected(blank, end)[:, : self._count] for end in ends)
            slopes.append(self.space.minus(ahead, behind) / (2 * reaches @ axis)[:, None])
        jacobians, axes = np.stack(slopes, 2), np.arange(variances.shape[1])
        found: Floats = jacobians @ covariances @ jacobians.transpose(0, 2, 1) + 0 * variances[:, None]
        found[:, axes, axes] = variances
        return found
