"""Recursive KalmanNet (arXiv 2506.11639): one network for the gain, one for a Joseph-form covariance."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters import health, kalman
from kalmanrt_models.filters.base import Filter, Recipe, SeeingSettings
from kalmanrt_models.filters.covariance_network import USUAL_SHAPE, CovarianceNetwork
from kalmanrt_models.filters.ekf import GatedKalman
from kalmanrt_models.filters.features import History, feature_count, features, gated_prediction, no_history, remember
from kalmanrt_models.filters.gate import NETWORK_GATE
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.network import NetworkShape, RecurrentNetwork, bounded_factors, start_output_at
from kalmanrt_models.filters.triangle import LowerTriangle
from kalmanrt_models.systems.system import Reading, System

_TILT_PACE = 0.01  # a correlation bears far less jitter from training than a noise does
_WIDEST = 1024  # the authors' rule for widths reaches millions of weights at nine states


class RknSettings(SeeingSettings):
    original: bool = False  # the authors' exact filter
    gain: NetworkShape | None = None
    covariance: NetworkShape | None = None
    frozen_gain: dict[str, Any] | None = None  # the `filter` and settings of a KalmanNet that gives the gain


class OriginalMemory(NamedTuple):
    observations: Tensor  # the latest of each
    correction: Tensor  # x̂ − x⁻ of the last step
    gain_hidden: Tensor
    covariance_hidden: Tensor
    health: Tensor
    gates: Tensor


class OriginalRkn(Filter[OriginalMemory]):
    """x̂ = x⁻ + K (y − h(x⁻)) and P ← (I − K H) F P Fᵀ (I − K H)ᵀ + L Lᵀ, with K and L from the networks.

    The authors' filter has no absent observations. Here one has a zero column in K and zero features,
    and Q is added in proportion to the share that is absent, so that P grows through an outage.
    Nor has it long steps, whose noise here joins F P Fᵀ.
    """

    takes_gates = False
    recipe = Recipe(updates=500, learning_rate=2e-3, window=150)

    def __init__(self, system: System, settings: RknSettings) -> None:
        super().__init__(system, settings)
        m, n = system.m, system.n
        self.triangle = LowerTriangle(m)
        inputs = 2 * n + n * m + m

        def network(shape: NetworkShape | None, outputs: int) -> RecurrentNetwork:
            hidden = min(10 * outputs, _WIDEST // 8)
            usual = NetworkShape(
                encoder=(min(10 * inputs, _WIDEST // 4),), hidden=hidden, decoder=(min(20 * hidden, _WIDEST),)
            )
            return RecurrentNetwork(inputs, shape or usual, outputs)

        # A gain that starts at random makes most systems diverge at once.
        self.gain_network = network(settings.gain, m * n).silenced()
        self.covariance_network = network(settings.covariance, self.triangle.count)

    def start_from_gain(self, gain: Tensor) -> None:
        start_output_at(self.gain_network.output, gain)

    def begin(self, mean: Tensor, reading: Reading) -> OriginalMemory:
        context = self.system.context(reading)
        return OriginalMemory(
            self.system.observe(mean, context),
            self.system.space.minus(mean, self.system.move(mean, context)),
            self.gain_network.begin(mean),
            self.covariance_network.begin(mean),
            *self.begin_checks(reading),
        )

    def step(self, reading: Reading, belief: Belief, memory: OriginalMemory) -> tuple[Belief, OriginalMemory]:
        system, absent = self.system, 1 - reading.present
        prior = system.predict(belief.mean, reading)
        measurement_jacobian = prior.measurement_jacobian.flatten(-2).expand(len(absent), -1)
        change = system.difference(reading, memory.observations)
        seen = torch.cat([prior.innovation, change, measurement_jacobian, memory.correction], 1).square()
        gain, gain_hidden = self.gain_network(seen, memory.gain_hidden)
        entries, covariance_hidden = self.covariance_network(seen, memory.covariance_hidden)
        gain = gain.unflatten(1, (system.m, system.n))
        correction = (gain * prior.innovation.unsqueeze(1)).sum(2)
        moved = kalman.propagate(system, belief.covariance, prior.transition)
        variance = health.innovation_variance(system, prior, moved + kalman.motion_noise(system, prior))
        tested = health.tested(system, memory.health, reading, prior.innovation, variance)
        unseen = prior.noise * absent.mean(1)[:, None, None]
        if long_step := prior.long_step:
            moved = moved + long_step.share * kalman.motion_noise(system, prior)
            unseen = unseen * (1 - long_step.share)
        kept = kalman.joseph(moved, gain, prior.measurement_jacobian, present=reading.present)
        covariance = kept + self.triangle.squared(entries) + unseen
        latest = system.latest(reading, memory.observations)
        return Belief(system.space.plus(prior.mean, correction), covariance), OriginalMemory(
            latest, correction, gain_hidden, covariance_hidden, tested, memory.gates
        )


class AnchoredMemory(NamedTuple):
    residual: Tensor
    silence: Tensor
    gain_hidden: Tensor
    covariance_hidden: Tensor
    health: Tensor
    gates: Tensor


class AnchoredRkn(Filter[AnchoredMemory]):
    """RKN with scaled features, and with both networks' outputs measured from the EKF's values.

    The gain network changes every entry of the EKF's gain: it shifts the correlation of each state with
    each observation, and scales each column. The covariance network gives the noises of Joseph's form.
    """

    starts_as_ekf = True
    default_gate = NETWORK_GATE
    recipe = Recipe(updates=280)

    def __init__(self, system: System, settings: RknSettings) -> None:
        super().__init__(system, settings)
        outputs = system.m * system.n + system.n
        self.gain_network = RecurrentNetwork(
            feature_count(system, settings.controls), settings.gain or USUAL_SHAPE, outputs
        ).silenced()
        self.covariance_network = CovarianceNetwork(system, settings.covariance, settings.controls)
        self._sees_controls = settings.controls

    def lean(self) -> Filter[Any]:
        return GatedKalman(self.system, self.settings) if self.is_idle else self

    def weighing(self, mean: Tensor, reading: Reading, memory: AnchoredMemory) -> tuple[Tensor, Tensor]:
        factors = bounded_factors(self.gain_network.recalled(memory.gain_hidden))[:, -self.system.n :]
        std, left_out = super().weighing(mean, reading, memory)
        return std * factors, left_out

    def begin(self, mean: Tensor, reading: Reading) -> AnchoredMemory:
        return AnchoredMemory(
            *no_history(reading),
            self.gain_network.begin(mean),
            self.covariance_network.begin(mean),
            *self.begin_checks(reading),
        )

    def step(self, reading: Reading, belief: Belief, memory: AnchoredMemory) -> tuple[Belief, AnchoredMemory]:
        system, history = self.system, History(memory.residual, memory.silence)
        m, n = system.m, system.n
        prior, (taken, kept, verdict), moved = gated_prediction(system, self.gates, reading, belief, memory.gates)
        seen = features(system, taken, belief.mean, kept, moved + prior.noise, history, self._sees_controls)
        for_gain, gain_hidden = self.gain_network(seen, memory.gain_hidden)
        added, factors, covariance_hidden = self.covariance_network.noises(
            system, seen, memory.covariance_hidden, prior
        )
        tilt, of_columns = for_gain.split([m * n, n], 1)
        noise = (prior.sensor_std * bounded_factors(of_columns)).square()
        tilt = torch.tanh(_TILT_PACE * tilt).unflatten(1, (m, n))
        covariance = moved + added
        variance = health.innovation_variance(system, prior, covariance, noise)
        tested = health.tested(system, memory.health, reading, prior.innovation, variance, verdict)
        belief = kalman.correct(system, kept, covariance, taken.present, noise, noise * factors, tilt)
        history = remember(system, taken, kept, belief.mean, history)
        return belief, AnchoredMemory(*history, gain_hidden, covariance_hidden, tested, verdict.memory)
