"""The unscented Kalman filter, with the scaled sigma points of Wan and van der Merwe."""

import math

import torch
from pydantic import Field
from torch import Tensor

from kalmanrt_models.filters import health, kalman
from kalmanrt_models.filters.base import Predicted, Recipe, Settings, TwoStageFilter
from kalmanrt_models.filters.ekf import PlainMemory
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.system import Reading, System

_WIDEST_TURN = 3.0  # radians from the mean: a sigma point beyond π would come round again


class UnscentedSettings(Settings):
    alpha: float = Field(default=1.0, ge=0.01, le=1)
    beta: float = Field(default=2.0, ge=1, le=100)  # no less than alpha², which keeps every weight positive
    kappa: float = Field(default=0.0, ge=0, le=100)


class Unscented(TwoStageFilter[PlainMemory]):
    """Covariances are formed as D Dᵀ from weighted deviations D, so rounding cannot make them indefinite."""

    needs_truth, starts_as_ekf = False, True
    recipe = Recipe(updates=0)
    angle_ceiling: Tensor

    def __init__(self, system: System, settings: UnscentedSettings) -> None:
        super().__init__(system, settings)
        self._reach = settings.alpha * math.sqrt(system.m + settings.kappa)
        self._centre_weight = math.sqrt(settings.beta - settings.alpha**2)
        widest = [_WIDEST_TURN * half / math.pi / self._reach or 1e18 for half in system.space.half_turns]
        self.register_buffer("angle_ceiling", torch.tensor(widest), persistent=False)

    def move(self, states: Tensor, context: Tensor) -> Tensor:
        return self.system.move(states, context)

    def observe(self, states: Tensor, context: Tensor) -> Tensor:
        return self.system.observe(states, context)

    def motion_noise(self, mean: Tensor, context: Tensor, dt: Tensor) -> Tensor:
        """Q: batch × m × m"""
        return self.system.noises.process_noise(mean, context, dt)

    def sensor_root(self, mean: Tensor, context: Tensor, present: Tensor | None) -> Tensor:
        """[batch ×] n × n: an L with L Lᵀ = R."""
        if not self.system.equations.correlated:
            return torch.diag_embed(self.system.noises.sensor_std(mean, context))
        noise = self.system.noises.sensor_covariance(mean, context)
        if present is not None:  # the figures of an absent part may be anything
            own = torch.eye(self.system.n, dtype=noise.dtype)
            noise = noise * (own + (1 - own) * present.unsqueeze(1) * present.unsqueeze(2))
        return kalman.cholesky(noise)

    def begin(self, mean: Tensor, reading: Reading) -> PlainMemory:
        return PlainMemory(*self.begin_checks(reading))

    def stages(self, reading: Reading, belief: Belief, memory: PlainMemory) -> tuple[Predicted, Belief, PlainMemory]:
        system, context = self.system, self.system.context(reading)
        predicted = self._predict(belief, context, reading.dt)
        expected, jacobian = system.linearised_sensors(predicted.mean, context)
        assert jacobian is not None
        seen = system.difference(reading, expected), jacobian, predicted.covariance
        std = system.noises.sensor_std(predicted.mean, context)
        correlated = system.noises.correlations(predicted.mean, context)
        verdict = self.gates.judge(reading, *seen, std, memory.gates, correlated)
        predicted = predicted._replace(covariance=predicted.covariance + verdict.inflation)
        expected, deviations = self._sense(Belief(*predicted[:2]), context, reading.present)
        innovation, variance = system.difference(reading, expected), deviations[:, system.m :].square().sum(2)
        tested = health.tested(
            system, memory.health, reading, innovation, variance, verdict if self.takes_gates else None
        )
        corrected = self._correct(predicted.mean, deviations, innovation * verdict.kept, reading.present * verdict.kept)
        return predicted, corrected, PlainMemory(tested, verdict.memory)

    def forecast(self, belief: Belief, context: Tensor) -> tuple[Tensor, Tensor]:
        expected, deviations = self._sense(belief, context)
        of_sensors = deviations[:, self.system.m :]
        return expected, kalman.symmetric(of_sensors @ of_sensors.mT)

    def _points(self, belief: Belief, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The 2m offsets of each track, then the 2m + 1 points of all tracks in one batch, and their context."""
        root = self._reach * kalman.cholesky(belief.covariance).mT
        offsets = torch.cat([root, -root], 1)
        centre = belief.mean.unsqueeze(1)
        points = torch.cat([centre, self.system.space.plus(centre, offsets)], 1)
        return offsets, points.flatten(0, 1), context.unsqueeze(1).expand(-1, points.shape[1], -1).flatten(0, 1)

    def _moments(self, space: Space, centre: Tensor, differences: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and D (batch × k × (2m + 1)), from the other points' `differences` from the `centre` one."""
        weight = 1 / (2 * self._reach**2)
        shift = kalman.pinned(weight * differences.sum(1))
        rows = torch.cat([math.sqrt(weight) * differences, self._centre_weight * shift.unsqueeze(1)], 1)
        return space.plus(centre, shift), kalman.pinned(rows.mT)

    def _predict(self, belief: Belief, context: Tensor, dt: Tensor) -> Predicted:
        system = self.system
        offsets, *points = self._points(belief, context)
        moved = self.move(*points).unflatten(0, (len(offsets), -1))
        space, turned = system.space, system.space.minus(moved[:, 1:], moved[:, :1])
        mean, deviations = self._moments(space, moved[:, 0], offsets + space.shortest(turned - offsets))
        if (stretch := system.motion.stretch(context)) is not None:
            deviations = deviations * stretch.unsqueeze(2)
        covariance = kalman.symmetric(deviations @ deviations.mT)
        if system.ceiling is not None:
            covariance = kalman.capped(covariance, system.ceiling)
        _, transition, driven = system.linearised_motion(belief.mean, context)
        noise, long_step = (
            self.motion_noise(belief.mean, context, dt),
            system.long_step(belief.mean, context, transition),
        )
        covariance = covariance + kalman.discretised_noise(system, noise, long_step)
        if driven is not None:
            covariance = covariance + kalman.symmetric(driven)
        if any(space.half_turns):
            covariance = kalman.capped(covariance, self.angle_ceiling)
        return Predicted(mean, covariance, offsets.mT / (math.sqrt(2) * self._reach), deviations[:, :, :-1])

    def _sense(self, prior: Belief, context: Tensor, present: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The expected observations, and D for the states and the observations together."""
        offsets, *points = self._points(prior, context)
        space, seen = self.system.sensor_space, self.observe(*points).unflatten(0, (len(offsets), -1))
        expected, sensors = self._moments(space, seen[:, 0], space.minus(seen[:, 1:], seen[:, :1]))
        sensors = torch.cat([sensors, self.sensor_root(prior.mean, context, present).expand(len(sensors), -1, -1)], 2)
        states = offsets.mT / (math.sqrt(2) * self._reach)
        states = torch.cat([states, states.new_zeros(len(states), self.system.m, 1 + self.system.n)], 2)
        return expected, torch.cat([states, sensors], 1)

    def _correct(self, mean: Tensor, deviations: Tensor, innovation: Tensor, present: Tensor) -> Belief:
        """Conditions on the observations from the last to the first. Each takes its own direction out of D."""
        shift = torch.zeros_like(deviations[:, :, :1])
        for index in reversed(range(self.system.n)):
            deviations, last = deviations.split([self.system.m + index, 1], 1)
            shift, explained = shift.split([self.system.m + index, 1], 1)
            gain = (deviations * last).sum(2, keepdim=True) * (
                present[:, index, None, None] / last.square().sum(2, keepdim=True)
            )
            shift = shift + gain * (innovation[:, index, None, None] - explained)
            deviations = kalman.pinned(deviations - gain * last)
        return Belief(self.system.space.plus(mean, shift.squeeze(2)), kalman.symmetric(deviations @ deviations.mT))
