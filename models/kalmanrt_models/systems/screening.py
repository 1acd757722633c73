"""Which of a row's values count, by `when` and `held`, and the running averages. None of it needs the state."""

from typing import NamedTuple

import sympy
import torch
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.program import Program
from kalmanrt_models.systems.whens import known


class Memory(NamedTuple):
    """Each is batch × …, and all zeros is a new track. `kalmanrt.checks` knows of the first."""

    has_come: Tensor  # for each held value, 1 once it has been given,
    repeated: Tensor  # and the last that was
    has_counted: Tensor  # the same two for each input that a condition or an average reads, of the values that counted
    latest: Tensor
    has_begun: Tensor  # for each average
    averages: Tensor


class Screening(nn.Module):
    def __init__(self, equations: Equations) -> None:
        super().__init__()
        whens, inputs, averages = equations.whens, [*equations.observations, *equations.controls], equations.averages
        self.screened = [index for index, condition in enumerate(whens.early) if condition != 1]
        self.held = [index for sensor in whens.held for index in sensor]
        conditions = [*(whens.early[index] for index in self.screened), *whens.handed_on]
        read = sympy.Tuple(*conditions, *(formula for formula, _ in averages.values())).free_symbols
        self._read = [index for index, symbol in enumerate(inputs) if symbol in read or known(symbol) in read]
        symbols, self._identity = [inputs[index] for index in self._read], torch.eye(len(inputs))
        self._is_control = [float(index >= len(equations.observations)) for index in self._read]
        self._together = [
            [float(any({a, b} <= {*sensor} for sensor in whens.held)) for a in self.held] for b in self.held
        ]
        self._needs = [[float(formula.has(symbol)) for formula, _ in averages.values()] for symbol in symbols]
        self._seconds = [seconds for _, seconds in averages.values()]
        self.averaged = (
            Program(symbols, [equations.dt], [[formula for formula, _ in averages.values()]]) if averages else None
        )
        variables = [*symbols, *averages, *map(known, (*symbols, *averages))]
        self.conditions = Program(variables, [equations.dt], [conditions]) if conditions else None
        self.sizes = [*[len(self.held)] * 2, *[len(self._read)] * 2, *[len(averages)] * 2]
        self.size, self.is_used = sum(self.sizes), bool(conditions or averages or self.held)

    def forward(self, values: Tensor, present: Tensor, dt: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`values` are the observations and the controls, with 0 where absent.

        Gives which of them count, what is derived for the step, and the next memory.
        """
        old, identity, kept = Memory(*memory.split(self.sizes, 1)), self._identity.to(values.dtype), present
        new, handed_on, given = old, values[:, :0], values[:, self._read]
        if self.conditions:
            trial = self._with_inputs(old, given, is_given := present[:, self._read], dt)
            is_known = is_given + (1 - is_given) * trial.has_counted * values.new_tensor(self._is_control)
            variables = [
                trial.latest + torch.alias_copy(1 - trial.has_counted),
                trial.averages,
                is_known,
                trial.has_begun,
            ]
            found = self.conditions(torch.cat(variables, 1), dt)[0]
            holds, handed_on = found[:, : len(self.screened)], found[:, len(self.screened) :]
            kept = kept * (1 - (1 - holds) @ identity[self.screened]) if self.screened else kept
        if self.held:
            now, is_given = values[:, self.held], present[:, self.held]
            changes = is_given * ((now - old.repeated).sign().abs() + (1 - old.has_come))
            kept = kept * (1 - (1 - (changes @ values.new_tensor(self._together)).sign()) @ identity[self.held])
            new = new._replace(
                has_come=torch.maximum(old.has_come, is_given), repeated=now + (1 - is_given) * old.repeated
            )
        if self._read or self.averaged:
            new = self._with_inputs(new, given, kept[:, self._read], dt)
        return kept, torch.cat([new.averages, handed_on], 1), torch.cat(new, 1)

    def _with_inputs(self, old: Memory, values: Tensor, counts: Tensor, dt: Tensor) -> Memory:
        """An average begins once all that it reads has been given."""
        has_counted, latest = torch.maximum(old.has_counted, counts), counts * values + (1 - counts) * old.latest
        new = old._replace(has_counted=has_counted, latest=latest)
        if not self.averaged:
            return new
        is_missing = torch.alias_copy(1 - has_counted)
        is_ready = (1 - is_missing @ dt.new_tensor(self._needs).view(-1, len(self._seconds))).relu()
        half = (dt / (2 * dt.new_tensor(self._seconds))).tanh()  # 1 − exp(−x) would lose the digits of a short step
        share = is_ready * (old.has_begun * (2 * half / (1 + half)) + torch.alias_copy(1 - old.has_begun))
        averages = old.averages + share * (self.averaged(latest + is_missing, dt)[0] - old.averages)
        return new._replace(has_begun=is_ready, averages=averages)
