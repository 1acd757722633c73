"""A trained KalmanNet, frozen, with RKN's covariance network beside it."""

from typing import NamedTuple

from torch import Tensor

from kalmanrt_models.filters import health, kalman
from kalmanrt_models.filters.base import Filter, Recipe, SeeingSettings
from kalmanrt_models.filters.covariance_network import CovarianceNetwork
from kalmanrt_models.filters.features import History, features, no_history, remember
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.kalmannet import GainMemory, KalmanNet
from kalmanrt_models.filters.network import NetworkShape
from kalmanrt_models.systems.system import Reading


class AddedMemory(NamedTuple):
    observations: Tensor
    move: Tensor
    correction: Tensor
    gain_hidden: Tensor
    residual: Tensor
    silence: Tensor
    covariance_hidden: Tensor
    health: Tensor
    gates: Tensor


class AddedCovariance(Filter[AddedMemory]):
    """The means are exactly those of `source`. Joseph's form holds for any gain, and so for its gain."""

    takes_gates = False
    recipe = Recipe(updates=200, learning_rate=1e-2, window=150)

    def __init__(self, source: KalmanNet, settings: SeeingSettings, shape: NetworkShape | None) -> None:
        super().__init__(source.system, settings)
        self.source = source
        for parameter in (*source.network_parameters(), source.system.constants.shifts):
            parameter.requires_grad_(False)
        self.covariance_network = CovarianceNetwork(source.system, shape, settings.controls)
        self._sees_controls = settings.controls

    def begin(self, mean: Tensor, reading: Reading) -> AddedMemory:
        theirs, hidden = self.source.begin(mean, reading)[:4], self.covariance_network.begin(mean)
        return AddedMemory(*theirs, *no_history(reading), hidden, *self.begin_checks(reading))

    def step(self, reading: Reading, belief: Belief, memory: AddedMemory) -> tuple[Belief, AddedMemory]:
        system, history = self.system, History(memory.residual, memory.silence)
        prior = system.predict(belief.mean, reading)
        theirs = GainMemory(*memory[:4], *self.source.begin(belief.mean, reading)[4:])
        gain, kept = self.source.gain(reading, belief.mean, prior.mean, prior.innovation, theirs)
        mean = system.space.plus(prior.mean, kept.correction)
        moved = kalman.propagate(system, belief.covariance, prior.transition)
        seen = features(system, reading, belief.mean, prior, moved + prior.noise, history, self._sees_controls)
        added, factors, hidden = self.covariance_network.noises(system, seen, memory.covariance_hidden, prior)
        noise = prior.sensor_std.square() * factors
        variance = health.innovation_variance(system, prior, moved + added, noise)
        tested = health.tested(system, memory.health, reading, prior.innovation, variance)
        covariance = kalman.joseph(moved + added, gain, prior.measurement_jacobian, noise.unsqueeze(1), reading.present)
        history = remember(system, reading, prior, mean, history)
        return Belief(mean, covariance), AddedMemory(*kept[:4], *history, hidden, tested, memory.gates)
