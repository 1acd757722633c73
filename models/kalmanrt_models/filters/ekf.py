"""The extended Kalman filter. On a linear system it is the Kalman filter."""

from typing import NamedTuple

from torch import Tensor

from kalmanrt_models.filters import health, kalman
from kalmanrt_models.filters.base import Predicted, Recipe, TwoStageFilter
from kalmanrt_models.filters.gate import NETWORK_GATE
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading


class PlainMemory(NamedTuple):
    health: Tensor
    gates: Tensor


class ExtendedKalman(TwoStageFilter[PlainMemory]):
    needs_truth, starts_as_ekf = False, True
    recipe = Recipe(updates=0)

    def begin(self, mean: Tensor, reading: Reading) -> PlainMemory:
        return PlainMemory(*self.begin_checks(reading))

    def stages(self, reading: Reading, belief: Belief, memory: PlainMemory) -> tuple[Predicted, Belief, PlainMemory]:
        system = self.system
        prior = system.predict(belief.mean, reading)
        covariance = kalman.propagate(system, belief.covariance, prior.transition) + kalman.motion_noise(system, prior)
        gated = self.gates.apply(reading, prior, covariance, memory.gates)
        noise, variance = prior.sensor_std.square(), health.innovation_variance(system, prior, covariance)
        if (unknown := system.extrapolation_variance("sensors", prior.mean, reading)) is not None:
            noise, variance = noise + unknown, variance + unknown
        tested = health.tested(system, memory.health, reading, prior.innovation, variance, gated.verdict)
        predicted = Predicted(prior.mean, covariance + gated.verdict.inflation, belief.covariance, prior.transition)
        corrected = kalman.correct(system, gated.prior, predicted.covariance, gated.reading.present, noise)
        return predicted, corrected, PlainMemory(tested, gated.verdict.memory)


class GatedKalman(ExtendedKalman):
    """What is left of a learned filter whose network adds nothing."""

    default_gate = NETWORK_GATE
