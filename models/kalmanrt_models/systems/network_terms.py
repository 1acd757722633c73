"""A system file's `[networks]` in sympy: their inputs, and the terms that stand for their outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from kalmanrt_models.systems.schema import Network

MOST_WEIGHTS = 100_000  # of all networks together
TIME_CONSTANTS = (5, 25, 125, 625)  # of the running means, in usual steps


class NetworkTerms(NamedTuple):
    """A network runs once in a step. The equations read it linearised in those of its inputs that read the state.

    So its slopes enter F and H, and it follows the state through the stages of an integrator.
    """

    name: str
    entry: Network
    inputs: Sequence[Expr]
    labels: Sequence[str]  # of the inputs, as the file has them
    of_state: Sequence[int]  # the inputs that read the state
    observed: Sequence[Symbol]  # the observations that those read too

    @property
    def outputs(self) -> list[Symbol]:
        return [*map(Symbol, self.entry.outputs)]

    @property
    def output_stds(self) -> list[Symbol]:
        """How far off each output may be. That is 0 within the range of the training inputs."""
        return [Symbol(f"{name}[std]") for name in self.entry.outputs]

    @property
    def symbols(self) -> list[Symbol]:
        """In the order in which the network gives their values."""
        slopes = [self._slope(output, index) for index in self.of_state for output in self.outputs]
        return [*self.outputs, *self.output_stds, *map(self._point, self.of_state), *slopes, *self._latest.values()]

    @property
    def widths(self) -> list[int]:
        """Of its layers, from the first to the last."""
        features = len(self.inputs) * (1 + self.entry.memory * len(TIME_CONSTANTS))
        return [features, self.entry.hidden, self.entry.hidden, len(self.entry.outputs)]

    @property
    def weights(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in zip(self.widths, self.widths[1:], strict=False))

    def linearised(self, output: Symbol) -> Expr:
        changes = (self._slope(output, index) * (self.inputs[index] - self._point(index)) for index in self.of_state)
        return output + sympy.Add(*changes).xreplace(self._latest)

    @property
    def _latest(self) -> dict[Symbol, Symbol]:
        return {observation: Symbol(f"{self.entry.outputs[0]}[latest {observation}]") for observation in self.observed}

    def _point(self, index: int) -> Symbol:
        return Symbol(f"{self.entry.outputs[0]}[at {index}]")

    @staticmethod
    def _slope(output: Symbol, index: int) -> Symbol:
        return Symbol(f"{output}[slope {index}]")
