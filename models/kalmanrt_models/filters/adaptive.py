"""An EKF whose noises a small GRU rescales at each step."""

from typing import Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.base import Filter, Predicted, SeeingSettings, TwoStageFilter
from kalmanrt_models.filters.features import History, feature_count, features, no_history, remember
from kalmanrt_models.filters.guard import guarded_predict, no_doubt
from kalmanrt_models.filters.guarded_ekf import GuardedKalman
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.network import NetworkShape, RecurrentNetwork, bounded_factors
from kalmanrt_models.systems.system import Reading, System


class AdaptiveSettings(SeeingSettings):
    hidden: int = Field(default=24, ge=1, le=1024)
    correct: bool = True


class AdaptiveMemory(NamedTuple):
    residual: Tensor
    silence: Tensor
    doubt: Tensor
    controls: Tensor
    gates: Tensor
    hidden: Tensor


class Adaptive(TwoStageFilter[AdaptiveMemory]):
    """The network gives a factor for each noise of Q and of R. They start at 1, which is the EKF.

    The R in Joseph's K R Kᵀ has a second factor of its own. As in RKN, the covariance is then free to
    differ from what the gain implies, which it must when errors are heavy-tailed or last a while.
    """

    needs_truth, starts_as_ekf = False, True

    def __init__(self, system: System, settings: AdaptiveSettings) -> None:
        super().__init__(system, settings)
        self.corrects_system, self._sees_controls = settings.correct, settings.controls
        shape = NetworkShape(encoder=(settings.hidden + 8,), hidden=settings.hidden)
        self.network = RecurrentNetwork(
            feature_count(system, settings.controls), shape, system.m + 2 * system.n
        ).silenced()

    def lean(self) -> Filter[Any]:
        return GuardedKalman(self.system, self.settings) if self.is_idle else self

    def weighing(self, mean: Tensor, reading: Reading, memory: AdaptiveMemory) -> tuple[Tensor, Tensor]:
        factors = bounded_factors(self.network.recalled(memory.hidden))[:, self.system.m : -self.system.n]
        return super().weighing(mean, reading, memory)[0] * factors, memory.silence.sign()

    def expect_no_truth(self) -> None:
        """Joseph's factor would make the covariance fit the next forecast, and no longer the state's error."""
        moving = torch.arange(self.network.output.out_features) < self.system.m + self.system.n
        self.network.output.weight.register_hook(lambda gradient: gradient * moving.unsqueeze(1))
        self.network.output.bias.register_hook(lambda gradient: gradient * moving)

    def begin(self, mean: Tensor, reading: Reading) -> AdaptiveMemory:
        return AdaptiveMemory(*no_history(reading), *no_doubt(self.system, reading), self.network.begin(mean))

    def stages(
        self, reading: Reading, belief: Belief, memory: AdaptiveMemory
    ) -> tuple[Predicted, Belief, AdaptiveMemory]:
        system, history = self.system, History(memory.residual, memory.silence)
        guarded = guarded_predict(system, reading, belief, memory.doubt, memory.controls, memory.gates)
        reading, prior, moved, widening, carries_on, doubt, gates = guarded
        seen = features(system, reading, belief.mean, prior, moved + prior.noise, history, self._sees_controls)
        outputs, hidden = self.network(seen, memory.hidden)
        factors = bounded_factors(carries_on * outputs)
        of_motion, of_sensors, of_joseph = factors.split([system.m, system.n, system.n], 1)
        noise = (prior.sensor_std * of_sensors).square()
        if (unknown := system.doubt("sensors", prior.mean, reading)) is not None:
            noise = noise + unknown
        covariance = moved + kalman.motion_noise(system, prior, of_motion) + widening
        predicted = Predicted(prior.mean, covariance, belief.covariance, prior.transition)
        belief = kalman.correct(system, prior, covariance, reading.present, noise, noise * of_joseph.square())
        history = remember(system, reading, prior, belief.mean, history)
        return predicted, belief, AdaptiveMemory(*history, doubt, reading.controls, gates, carries_on * hidden)
