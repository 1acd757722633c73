"""What KalmanNet's two architectures share (Revach et al., arXiv 2107.10043): x̂ = x⁻ + K (y − h(x⁻))."""

from abc import abstractmethod
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field
from torch import Tensor

from kalmanrt_models.filters.base import Filter, Recipe
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading

# F1 = yₜ − yₜ₋₁;  F2 = yₜ − h(x⁻ₜ);  F3 = x̂ₜ₋₁ − x̂ₜ₋₂;  F4 = x̂ₜ₋₁ − x⁻ₜ₋₁
Feature = Literal["F1", "F2", "F3", "F4"]
Features = Annotated[
    tuple[Feature, ...],
    Field(min_length=1),
    BeforeValidator(lambda given: given.split(",") if isinstance(given, str) else given),
    AfterValidator(lambda chosen: tuple(sorted(set(chosen)))),
]


class GainMemory(NamedTuple):
    observations: Tensor  # the latest of each
    move: Tensor  # F3
    correction: Tensor  # F4
    hidden: Tensor
    record: Tensor  # of the innovations, for the gates
    health: Tensor
    gates: Tensor


def direction(vector: Tensor) -> Tensor:
    """Each row scaled to a length of 1. A row of zeros stays so. No gradient passes: it has no bound."""
    vector = vector.detach()
    return vector / (vector.square().sum(1, keepdim=True) + 1e-24).sqrt()


class KalmanNet(Filter[GainMemory]):
    """An absent observation counts as 0 in F1 and F2, and so changes nothing."""

    has_covariance = False
    recipe = Recipe(updates=500, learning_rate=2e-3, window=100)

    @abstractmethod
    def first_hidden(self, mean: Tensor) -> Tensor: ...

    @abstractmethod
    def network_step(self, features: dict[Feature, Tensor], hidden: Tensor) -> tuple[Tensor, Tensor]:
        """K row by row, and the next hidden state. `features` holds all four, not yet normalised."""

    def begin(self, mean: Tensor, reading: Reading) -> GainMemory:
        observations = self.system.observe(mean, self.system.context(reading))
        still = mean.new_zeros(len(mean), self.system.m)
        hidden, record = self.first_hidden(mean), self.gates.begin(reading)
        return GainMemory(observations, still, still, hidden, record, *self.begin_checks(reading))

    def step(self, reading: Reading, belief: Belief, memory: GainMemory) -> tuple[Belief, GainMemory]:
        context = self.system.context(reading)
        prior = self.system.move(belief.mean, context)
        innovation = self.system.difference(reading, self.system.observe(prior, context))
        if memory.gates.shape[1]:
            std = self.system.noises.sensor_std(prior, context)
            verdict, record = self.gates.judge_by_record(reading, innovation, std, memory.gates, memory.record)
            reading, innovation = self.system.only(reading, verdict.kept), innovation * verdict.kept
            memory = memory._replace(record=record, gates=verdict.memory)
        _, memory = self.gain(reading, belief.mean, prior, innovation, memory)
        return Belief(self.system.space.plus(prior, memory.correction), belief.covariance), memory

    def gain(
        self, reading: Reading, mean: Tensor, prior: Tensor, innovation: Tensor, memory: GainMemory
    ) -> tuple[Tensor, GainMemory]:
        """K (batch × m × n), and the next memory, whose `correction` is K × `innovation`."""
        system = self.system
        change = system.difference(reading, memory.observations)
        features: dict[Feature, Tensor] = {"F1": change, "F2": innovation, "F3": memory.move, "F4": memory.correction}
        entries, hidden = self.network_step(features, memory.hidden)
        gain = entries.unflatten(1, (system.m, system.n))
        correction = (gain * innovation.unsqueeze(1)).sum(2)
        move = system.space.shortest(system.space.minus(prior, mean) + correction)
        return gain, GainMemory(system.latest(reading, memory.observations), move, correction, hidden, *memory[4:])
