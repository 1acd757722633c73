"""What every filter is."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from pydantic import BaseModel, ConfigDict
from torch import Tensor, nn

from kalmanrt_models.filters.kalman import Belief, spread
from kalmanrt_models.systems.system import Prior, Reading, System


class Settings(BaseModel):
    """A filter's own choices. A checkpoint stores them, and `train --set` changes them."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Recipe(NamedTuple):
    """How a filter's network is trained, after the system's noises and constants have been fitted."""

    updates: int = 320  # with windows of full length; shorter ones get more
    learning_rate: float = 2e-2
    window: int = 300  # rows


Memory = TypeVar("Memory", bound=tuple[Tensor, ...])  # a named tuple of batch × k tensors


class Filter(nn.Module, ABC, Generic[Memory]):
    """A filter keeps nothing between calls: what a track remembers goes in and comes out."""

    has_covariance: ClassVar[bool] = True
    needs_truth: ClassVar[bool] = True
    recipe = Recipe()
    corrects_system = False  # training may add terms to f and h

    def __init__(self, system: System, settings: Settings) -> None:
        super().__init__()
        self.system = system
        self.settings = settings

    def network_parameters(self) -> list[nn.Parameter]:
        return [parameter for name, parameter in self.named_parameters() if not name.startswith("system.")]

    def start_from_gain(self, gain: Tensor) -> None:
        """Offers an untrained filter the tuned EKF's mean gain (m × n). Most begin as that EKF anyway."""

    def forecast(self, belief: Belief, context: Tensor) -> tuple[Tensor, Tensor]:
        """What the sensors should read, and the variance of that with the noises that no network has rescaled."""
        expected, sensitivity = self.system.linearised_sensors(belief.mean, context)
        assert sensitivity is not None
        return expected, spread(belief.covariance, sensitivity) + self.system.observation_std().square()

    def noises(self) -> tuple[Tensor | None, Tensor] | None:
        """The standard deviations of Q and of R, where they are fixed numbers."""
        if self.network_parameters():
            return None
        return self.system.state_std() if self.system.covariance is None else None, self.system.observation_std()

    def expect_no_truth(self) -> None:
        """Training will go mostly by the observations: hold still what only truth could keep honest."""

    def smooth(self, readings: Reading, means: Tensor) -> Tensor | None:
        """A learned backward pass over the `means` from `run`, for a filter that has one."""
        return None

    @abstractmethod
    def begin(self, mean: Tensor, reading: Reading) -> Memory:
        """The memory of a track that starts at `mean` and is about to take `reading`."""

    @abstractmethod
    def step(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Belief, Memory]:
        """One predict and one correct."""

    def run(self, readings: Reading, start: Belief) -> Belief:
        """The belief after each of `readings`. Both are steps × batch × …."""
        belief, memory = start, self.begin(start.mean, readings.at(0))
        beliefs = []
        for parts in zip(*readings, strict=True):
            belief, memory = self.step(Reading(*parts), belief, memory)
            beliefs.append(belief)
        return Belief(*(torch.stack(parts) for parts in zip(*beliefs, strict=True)))


class TwoStageFilter(Filter[Memory]):
    """A filter that has a covariance before its correction too, which is all that the RTS smoother needs."""

    @abstractmethod
    def stages(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Prior, Tensor, Belief, Memory]:
        """The prior and its covariance, then what `step` gives."""

    def step(self, reading: Reading, belief: Belief, memory: Memory) -> tuple[Belief, Memory]:
        return self.stages(reading, belief, memory)[2:]
