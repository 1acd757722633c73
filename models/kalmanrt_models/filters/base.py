"""What every filter is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from pydantic import BaseModel, ConfigDict
from torch import Tensor, nn

from kalmanrt_models.filters.gate import Gates
from kalmanrt_models.filters.health import Health, sound_health
from kalmanrt_models.filters.kalman import Belief, symmetric
from kalmanrt_models.filters.restart import Restart
from kalmanrt_models.loops import TORCH, Engine, Loop, Tensors
from kalmanrt_models.systems.schema import Gate
from kalmanrt_models.systems.system import Reading, System


class Settings(BaseModel):
    """A filter's own choices. A checkpoint stores them, and `train --set` changes them."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class SeeingSettings(Settings):
    """Of a filter whose network sees `features`."""

    controls: bool = True  # it sees `System.context_features` too


class Recipe(NamedTuple):
    """How a filter's network is trained, after the system's noises and constants have been fitted."""

    updates: int = 320  # with windows of full length; shorter ones get more
    learning_rate: float = 2e-2
    window: int = 300  # rows


class Step(NamedTuple):
    """One row of a scan."""

    before: Belief
    after: Belief
    reading: Reading
    more: Tensors
    recalled: Tensor  # the memory of the system's networks, after it


Memory = TypeVar("Memory", bound=tuple[Tensor, ...])  # a named tuple of batch × k tensors, ending in `health`, `gates`


class Filter(nn.Module, ABC, Generic[Memory]):
    """A filter keeps nothing between calls: what a track remembers goes in and comes out."""

    has_covariance: ClassVar[bool] = True
    needs_truth: ClassVar[bool] = True
    smooths: ClassVar[bool] = False
    takes_gates: ClassVar[bool] = True  # and with a covariance, restarts when it is lost
    default_gate: ClassVar[Gate | None] = None
    starts_as_ekf: ClassVar[bool] = False  # it is a Kalman filter until it is trained, and so needs no network
    recipe = Recipe()
    corrects_system = False  # training may add terms to f and h
    is_idle: Tensor  # its network was found to add nothing, and gives zeros

    def __init__(self, system: System, settings: Settings) -> None:
        super().__init__()
        self.system = system
        self.settings = settings
        self.gates = Gates(system, self.default_gate)
        self._restart = Restart(system) if self.takes_gates and self.has_covariance else None
        self.register_buffer("is_idle", torch.tensor(False), persistent=self.starts_as_ekf)

    def lean(self) -> "Filter[Any]":
        """A filter with the same estimates, and no idle network."""
        return self

    def network_parameters(self) -> list[nn.Parameter]:
        return [parameter for name, parameter in self.named_parameters() if not name.startswith("system.")]

    def start_from_gain(self, gain: Tensor) -> None:
        """Offers an untrained filter the tuned EKF's mean gain (m × n). Most begin as that EKF anyway."""

    def forecast(self, belief: Belief, context: Tensor) -> tuple[Tensor, Tensor]:
        """What the sensors should read, and S = H P Hᵀ + R, with the noises that no network has rescaled."""
        expected, jacobian = self.system.linearised_sensors(belief.mean, context)
        assert jacobian is not None
        noise = self.system.noises.sensor_covariance(belief.mean, context)
        return expected, symmetric(jacobian @ (belief.covariance @ jacobian.mT)) + noise

    def weighing(self, mean: Tensor, reading: Reading, memory: Memory) -> tuple[Tensor, Tensor]:
        """Of the step that took `reading` and ended at `mean` and `memory`: each sensor's noise, and 1 if left out.

        The noise is 0 where the gain does not come from one.
        """
        std = self.system.noises.sensor_std(mean, self.system.context(reading)) * float(self.starts_as_ekf)
        return std, self.gates.left_out(memory[-1])

    def noises(self) -> tuple[Tensor | None, Tensor] | None:
        """The standard deviations of Q and of R, where they are fixed numbers."""
        if self.network_parameters():
            return None
        return (
            self.system.noises.state_std() if self.system.noises.covariance is None else None,
            self.system.noises.observation_std(),
        )

    def expect_no_truth(self) -> None:
        """Training will go mostly by the observations: hold still what only truth could keep honest."""

    def smooth(self, readings: Reading, means: Tensor, engine: Engine = TORCH) -> Tensor | None:
        """A learned backward pass over the `means` from `run`, for a filter that has one."""
        return None

    def begin_checks(self, reading: Reading) -> tuple[Tensor, Tensor]:
        """The first `health` and `gates`. A filter with no covariance has nothing to test."""
        return sound_health(reading) if self.has_covariance else reading.dt[:, :0], self.gates.begin(reading)

    def restarted(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Belief, Memory, Tensor]:
        """What `step` is to take `reading` from, and (batch × 1) whether that is a fresh start."""
        if self._restart is None:
            return belief, memory, torch.zeros_like(reading.dt)
        is_due, count = self._restart.is_due(memory[-2], reading), Health.of(memory[-2]).restarts
        belief = self._restart.belief(is_due, belief, reading)
        parts = zip(memory, self.begin(belief.mean, reading), strict=True)
        *kept, health, gates = ((1 - is_due) * old + is_due * first for old, first in parts)
        health = torch.cat(Health.of(health)._replace(restarts=count + is_due), 1)
        return belief, type(memory)(*[*kept, health, gates]), is_due

    @abstractmethod
    def begin(self, mean: Tensor, reading: Reading) -> Memory:
        """The memory of a track that starts at `mean` and is about to take `reading`."""

    @abstractmethod
    def step(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Belief, Memory]:
        """One predict and one correct."""

    def run(self, readings: Reading, start: Belief, engine: Engine = TORCH) -> Belief:
        """The belief after each of `readings`. Both are steps × batch × …."""
        return Belief(*self.scan(engine, "beliefs", lambda step: step.after, readings, start, restarts=True))

    def scan(
        self,
        engine: Engine,
        name: Hashable,
        read: Callable[[Step], Tensors],
        readings: Reading,
        start: Belief,
        more: Tensors = (),
        are_summed: bool = False,
        restarts: bool = False,
        recalled: Tensor | None = None,
    ) -> list[Tensor]:
        """What `read` makes of each step. `name` stands for it, and `recalled` is the first `Step.recalled`.

        Training leaves `restarts` off, so that it sees what a lost filter costs.
        """
        system, memory, count = self.system, self.begin(start.mean, readings.at(0)), len(readings)
        has_long_steps, used = system.has_long_steps(readings), system.networks.used()

        def step(carry: Tensors, row: Tensors) -> Tensors:
            reading, belief, kept = Reading(*row[:count]), _belief(carry), type(memory)(*carry[3:])
            reading = system.conditioned(reading, belief.mean, carry[2])
            if restarts:
                belief, kept, _ = self.restarted(reading, belief, kept)
            reading, recalled = system.with_networks(reading, belief.mean, carry[2], used)
            belief, kept = self.step(reading, belief, kept)
            return system.constrained(belief.mean), belief.covariance, recalled, *kept

        def outputs(old: Tensors, new: Tensors, row: Tensors) -> Tensors:
            reading = Reading(*row[:count])._replace(learned=system.networks.terms(new[2]))
            return read(Step(_belief(old), _belief(new), reading, row[count:], new[2]))

        recalled = start.mean.new_zeros(len(start.mean), system.networks.size) if recalled is None else recalled
        with system.expecting(has_long_steps):
            loop = Loop((name, has_long_steps, used), self, step, outputs)
            return engine.run(loop, (*start, recalled, *memory), (*readings, *more), are_summed)


def _belief(carry: Tensors) -> Belief:
    return Belief(carry[0], symmetric(carry[1]))


class Predicted(NamedTuple):
    """A step before its correction. The covariance of the errors before and after the motion is `left` × `right`ᵀ."""

    mean: Tensor
    covariance: Tensor
    left: Tensor
    right: Tensor


class TwoStageFilter(Filter[Memory]):
    """A filter that has a covariance before its correction too, which is all that the RTS smoother needs."""

    @abstractmethod
    def stages(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Predicted, Belief, Memory]:
        """The prediction, then what `step` gives."""

    def step(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Belief, Memory]:
        return self.stages(reading, belief, memory)[1:]
