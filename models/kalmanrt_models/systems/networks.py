"""The networks inside a system's equations: two tanh layers, on their inputs and on running means of those."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from kalmanrt.checks import NetworkFacts
from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.network_terms import TIME_CONSTANTS, NetworkTerms
from kalmanrt_models.systems.program import Program

_NO_LIMIT = 1e30
_GROWTH, _FURTHEST = 2.0, 3.0  # an output may be off by so many of its amplitudes for each half range, up to so far out
_LONGEST = 100  # rows, over which the error of an output adds up


class Memory(NamedTuple):
    """Each is batch × …, and all zeros is a new track. `kalmanrt.checks` reads the first three."""

    inputs: Tensor
    are_outside: Tensor  # 1 for an input that is beyond the range of training
    outputs: Tensor
    terms: Tensor  # the rest of `NetworkTerms.symbols`
    means: Tensor  # of the standardised inputs, for each time constant
    filled: Tensor  # for each time constant, the share of its weight that the track has filled
    rows_outside: Tensor  # in a row


class Network(nn.Module):
    """All its weights are 0 until it is trained, and again if it is left out. Training measures the buffers."""

    centres: Tensor  # of the inputs, as are the next four
    scales: Tensor
    lowest: Tensor
    highest: Tensor
    output_scales: Tensor
    amplitudes: Tensor  # of the outputs: half their range in training

    def __init__(self, terms: NetworkTerms, dt: float) -> None:
        super().__init__()
        self.terms, inputs, outputs = terms, len(terms.inputs), len(terms.outputs)
        self._seconds = [dt * steps for steps in TIME_CONSTANTS] * terms.entry.memory
        self.layers = nn.ModuleList(nn.utils.skip_init(nn.Linear, *sizes) for sizes in pairwise(terms.widths))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        for name, value in (("centres", 0.0), ("scales", 1.0), ("lowest", -_NO_LIMIT), ("highest", _NO_LIMIT)):
            self.register_buffer(name, torch.full((inputs,), value))
        self.register_buffer("output_scales", torch.ones(outputs))
        self.register_buffer("amplitudes", torch.zeros(outputs))
        count = len(self._seconds)
        self.sizes = [inputs, inputs, outputs, len(terms.symbols) - outputs, inputs * count, count, 1]

    def is_used(self) -> bool:
        return bool(self.get_parameter("layers.2.weight").any())

    @torch.no_grad()
    def wake(self, seed: int) -> None:
        """Give it first weights, with which its outputs are still all but 0."""
        random = torch.Generator().manual_seed(seed)
        for index, reach in enumerate((1, 1, 1e-6)):
            weight = self.get_parameter(f"layers.{index}.weight")
            weight.copy_(reach * torch.randn(weight.shape, generator=random) / weight.shape[1] ** 0.5)

    def forward(self, inputs: Tensor, observed: Tensor, dt: Tensor, old: Memory) -> Memory:
        """`observed` has the values of `NetworkTerms.observed`."""
        held = torch.maximum(torch.minimum(inputs, self.highest), self.lowest)
        values = (held - self.centres) / self.scales
        rates = dt / (dt + dt.new_tensor(self._seconds))
        filled = old.filled + rates * (1 - old.filled)
        shares = ((rates + 1e-12) / (filled + 1e-12)).unsqueeze(2)  # a mean starts at its first value
        means = old.means.unflatten(1, (len(self._seconds), values.shape[1]))
        means = (means + shares * (values.unsqueeze(1) - means)).flatten(1)
        first, second, outputs = self._layers(torch.cat([values, means], 1))
        with torch.no_grad():
            beyond = torch.maximum(inputs - self.highest, self.lowest - inputs).relu()  # rounding cannot make it > 0
            excess = (beyond / (self.highest / 2 - self.lowest / 2)).clamp_max(_FURTHEST)
            are_outside, excess = excess.sign(), excess.sum(1, keepdim=True)
            rows = excess.sign() * (old.rows_outside + 1).clamp_max(_LONGEST)
            # An error that has lasted n rows adds as much variance as 2n − 1 independent ones.
            stds = _GROWTH * self.amplitudes * excess * (2 * rows - 1).relu().sqrt()
        slopes = []
        for direction in torch.eye(values.shape[1], dtype=values.dtype)[list(self.terms.of_state)]:
            change = direction * (1 - are_outside) / self.scales
            change = torch.cat([change, (shares * change.unsqueeze(1)).flatten(1)], 1)
            for index, factor in enumerate((1 - first.square(), 1 - second.square(), self.output_scales)):
                change = change @ self.get_parameter(f"layers.{index}.weight").mT * factor
            slopes.append(change)
        terms = torch.cat([stds, *(inputs[:, index, None] for index in self.terms.of_state), *slopes, observed], 1)
        return Memory(inputs, are_outside, outputs, terms, means, filled, rows)

    def _layers(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first = self.layers[0](features).tanh()
        second = self.layers[1](first).tanh()
        return first, second, self.layers[2](second) * self.output_scales

    @torch.no_grad()
    def facts(self) -> NetworkFacts:
        """An input moves an output by as much as that changes when it alone goes slowly over its range."""
        ends = ((end - self.centres) / self.scales for end in (self.lowest, self.highest))
        low, high = (end.clamp(-3, 3) for end in ends)
        sweeps = torch.diag_embed(low + (high - low) * torch.linspace(0, 1, 21, dtype=low.dtype)[:, None])
        moves = self._layers(sweeps.repeat(1, 1, 1 + len(self._seconds)))[2].std(0)
        terms = self.terms
        names = tuple(terms.labels), tuple(terms.entry.outputs)
        return NetworkFacts(terms.name, *names, tuple(moves.argmax(0).tolist()), terms.weights * self.is_used())


class Networks(nn.Module):
    """All of a system's. Their memory is one tensor, which starts with the parts that a runtime reads."""

    usual_observations: Tensor  # they stand in until a sensor's first reading
    delay: Tensor  # 1 if the networks see each observation only from the next row on

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        self.members = [Network(terms, equations.file.dt) for terms in equations.networks]
        self.each = nn.ModuleList(self.members)
        inputs = [formula for terms in equations.networks for formula in terms.inputs]
        self._read = [index for index, y in enumerate(equations.observations) if any(u.has(y) for u in inputs)]
        read = [equations.observations[index] for index in self._read]
        self.inputs = Program([*equations.variables, *read], equations.context, [inputs]) if inputs else None
        self.register_buffer("usual_observations", torch.zeros(len(equations.observations)), bool(read))
        self.register_buffer("delay", torch.zeros(1), bool(read))
        self._observed = [[*map(read.index, terms.observed)] for terms in equations.networks]
        self.reads_observations = bool(read)
        self._sizes = [size for part in (slice(3), slice(3, None)) for net in self.members for size in net.sizes[part]]
        self.size, self.term_count = sum(self._sizes) + len(read), len(equations.network_symbols)

    def used(self) -> tuple[bool, ...]:
        """A trace cannot ask this, so it is told."""
        return tuple(network.is_used() for network in self.members)

    def memories(self, memory: Tensor) -> list[Memory]:
        if not self.members:
            return []
        parts, shown = memory[:, : sum(self._sizes)].split(self._sizes, 1), 3 * len(self.members)
        return [Memory(*parts[3 * k :][:3], *parts[shown + 4 * k :][:4]) for k in range(len(self.members))]

    def terms(self, memory: Tensor) -> Tensor:
        """The values of `Equations.network_symbols`, in the step that left `memory`."""
        return torch.cat([memory[:, :0], *(part for m in self.memories(memory) for part in (m.outputs, m.terms))], 1)

    def inputs_at(self, variables: Tensor, observations: Tensor, context: Tensor) -> Sequence[Tensor]:
        """Of each network. `observations` are all of them."""
        return self._inputs_at(variables, observations[:, self._read], context)

    def _inputs_at(self, variables: Tensor, read: Tensor, context: Tensor) -> Sequence[Tensor]:
        assert self.inputs is not None
        inputs: Tensor = self.inputs(torch.cat([variables, read], 1), context)[0]
        return torch.split(inputs, [network.sizes[0] for network in self.members], 1)

    def forward(
        self,
        variables: Tensor,
        observations: tuple[Tensor, Tensor],
        context: Tensor,
        dt: Tensor,
        memory: Tensor,
        used: Sequence[bool],
    ) -> Tensor:
        """The next memory. `observations` has their values, and which are present."""
        read = earlier = latest = memory[:, sum(self._sizes) :]  # less the usual values
        if self._read:
            usual, (values, present) = self.usual_observations[self._read], (y[:, self._read] for y in observations)
            latest = present * (values - usual) + (1 - present) * earlier
            read = usual + (1 - self.delay) * latest + self.delay * earlier
        new, inputs = [], self._inputs_at(variables, read, context)
        for index, (network, old) in enumerate(zip(self.members, self.memories(memory), strict=True)):
            observed = read[:, self._observed[index]]
            new.append(network(inputs[index], observed, dt, old) if used[index] else [*map(torch.zeros_like, old)])
        return torch.cat([*(part for m in new for part in m[:3]), *(part for m in new for part in m[3:]), latest], 1)
