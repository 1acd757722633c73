"""The extended Kalman filter. On a linear system it is the Kalman filter."""

from typing import NamedTuple

from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.base import Predicted, Recipe, TwoStageFilter
from kalmanrt_models.filters.gate import open_gates, through_gates
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading


class GateMemory(NamedTuple):
    gates: Tensor


class ExtendedKalman(TwoStageFilter[GateMemory]):
    needs_truth, starts_as_ekf = False, True
    recipe = Recipe(updates=0)

    def begin(self, mean: Tensor, reading: Reading) -> GateMemory:
        return GateMemory(open_gates(self.system, reading))

    def stages(self, reading: Reading, belief: Belief, memory: GateMemory) -> tuple[Predicted, Belief, GateMemory]:
        system = self.system
        prior = system.predict(belief.mean, reading)
        covariance = kalman.propagate(system, belief.covariance, prior.transition) + kalman.motion_noise(system, prior)
        reading, prior, widening, gates = through_gates(system, reading, prior, covariance, memory.gates)
        covariance = covariance + widening
        corrected = kalman.correct(system, prior, covariance, reading.present, prior.sensor_std.square())
        return Predicted(prior.mean, covariance, belief.covariance, prior.transition), corrected, GateMemory(gates)
