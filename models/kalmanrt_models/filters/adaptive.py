"""An EKF whose noises a small GRU rescales at each step."""

from typing import Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from kalmanrt_models.filters import health, kalman
from kalmanrt_models.filters.base import Filter, Predicted, SeeingSettings, TwoStageFilter
from kalmanrt_models.filters.ekf import GatedKalman
from kalmanrt_models.filters.features import History, feature_count, features, gated_prediction, no_history, remember
from kalmanrt_models.filters.gate import NETWORK_GATE
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.network import NetworkShape, RecurrentNetwork, bounded_factors
from kalmanrt_models.systems.system import Reading, System


class AdaptiveSettings(SeeingSettings):
    hidden: int = Field(default=24, ge=1, le=1024)
    correct: bool = True


class AdaptiveMemory(NamedTuple):
    residual: Tensor
    silence: Tensor
    hidden: Tensor
    health: Tensor
    gates: Tensor


class Adaptive(TwoStageFilter[AdaptiveMemory]):
    """The network gives a factor for each noise of Q and of R. They start at 1, which is the EKF.

    The R in Joseph's K R Kᵀ has a second factor of its own. As in RKN, the covariance is then free to
    differ from what the gain implies, which it must when errors are heavy-tailed or last a while.
    """

    needs_truth, starts_as_ekf = False, True
    default_gate = NETWORK_GATE

    def __init__(self, system: System, settings: AdaptiveSettings) -> None:
        super().__init__(system, settings)
        self.corrects_system, self._sees_controls = settings.correct, settings.controls
        shape = NetworkShape(encoder=(settings.hidden + 8,), hidden=settings.hidden)
        self.network = RecurrentNetwork(
            feature_count(system, settings.controls), shape, system.m + 2 * system.n
        ).silenced()

    def lean(self) -> Filter[Any]:
        return GatedKalman(self.system, self.settings) if self.is_idle else self

    def weighing(self, mean: Tensor, reading: Reading, memory: AdaptiveMemory) -> tuple[Tensor, Tensor]:
        factors = bounded_factors(self.network.recalled(memory.hidden))[:, self.system.m : -self.system.n]
        std, left_out = super().weighing(mean, reading, memory)
        return std * factors, left_out

    def expect_no_truth(self) -> None:
        """Joseph's factor would make the covariance fit the next forecast, and no longer the state's error."""
        moving = torch.arange(self.network.output.out_features) < self.system.m + self.system.n
        self.network.output.weight.register_hook(lambda gradient: gradient * moving.unsqueeze(1))
        self.network.output.bias.register_hook(lambda gradient: gradient * moving)

    def begin(self, mean: Tensor, reading: Reading) -> AdaptiveMemory:
        return AdaptiveMemory(*no_history(reading), self.network.begin(mean), *self.begin_checks(reading))

    def stages(
        self, reading: Reading, belief: Belief, memory: AdaptiveMemory
    ) -> tuple[Predicted, Belief, AdaptiveMemory]:
        system, history = self.system, History(memory.residual, memory.silence)
        prior, (taken, kept, verdict), moved = gated_prediction(system, self.gates, reading, belief, memory.gates)
        seen = features(system, taken, belief.mean, kept, moved + prior.noise, history, self._sees_controls)
        outputs, hidden = self.network(seen, memory.hidden)
        of_motion, of_sensors, of_joseph = bounded_factors(outputs).split([system.m, system.n, system.n], 1)
        noise = (prior.sensor_std * of_sensors).square()
        if (unknown := system.extrapolation_variance("sensors", prior.mean, reading)) is not None:
            noise = noise + unknown
        covariance = moved + kalman.motion_noise(system, prior, of_motion)
        variance = health.innovation_variance(system, prior, covariance, noise)
        tested = health.tested(system, memory.health, reading, prior.innovation, variance, verdict)
        predicted = Predicted(prior.mean, covariance, belief.covariance, prior.transition)
        belief = kalman.correct(system, kept, covariance, taken.present, noise, noise * of_joseph.square())
        history = remember(system, taken, kept, belief.mean, history)
        return predicted, belief, AdaptiveMemory(*history, hidden, tested, verdict.memory)
