"""A few polynomial terms that training adds to f or to h, where the system file is wrong."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn

from kalmanrt_models.systems.function import Linearised

HIGHEST_DEGREE = 5
Term = tuple[int, ...]  # the inputs that it multiplies, in order


def input_sources(turns: Sequence[float]) -> tuple[list[int], list[int]]:
    """The places of the states that are no angles, and of those that are."""
    angles = [index for index, angle in enumerate(turns) if angle]
    return [index for index in range(len(turns)) if index not in angles], angles


def _radians(turns: Sequence[float], like: Tensor) -> Tensor:
    """In one of each angle's units."""
    return torch.tensor([math.tau / turn for turn in turns if turn], dtype=like.dtype)


def raw_inputs(turns: Sequence[float], states: Tensor, controls_and_dt: Tensor) -> Tensor:
    """The plain states, the sines and the cosines of the angles, the controls, and dt."""
    plain, angles = input_sources(turns)
    radians = states[:, angles] * _radians(turns, states)
    return torch.cat([states[:, plain], radians.sin(), radians.cos(), controls_and_dt], 1)


class Correction(nn.Module):
    """Σₖ cₖ Πᵢ zᵢ^pₖᵢ, where each zᵢ is an input less its `centre`, over its `reach`, and held within ±1.

    So it is bounded, wherever a track goes.
    """

    centre: Tensor  # inputs
    reach: Tensor  # inputs
    powers: Tensor  # terms × inputs
    coefficients: Tensor  # terms × outputs
    size: Tensor  # outputs: the RMS of the correction over the logs

    def __init__(self, turns: Sequence[float], **tensors: Tensor) -> None:
        super().__init__()
        for name in ("centre", "reach", "powers", "coefficients", "size"):
            self.register_buffer(name, tensors[name])
        if self.powers.min() < 0 or self.powers.sum(1).max() > HIGHEST_DEGREE or not (self.reach > 0).all():
            raise ValueError("A correction's powers or reach are out of range.")
        self._turns, (self._plain, self._angles) = turns, input_sources(turns)
        terms = [tuple(torch.arange(len(row)).repeat_interleave(row).tolist()) for row in self.powers]
        self._used = self.powers.any(0).to(self.centre.dtype)
        self._sources = torch.eye(len(turns), dtype=self.centre.dtype)[self._plain + 2 * self._angles]
        self._tabulate(terms, len(self._sources))

    def _tabulate(self, terms: Sequence[Term], varying: int) -> None:
        """The derivatives are polynomials too, so one product of the monomials with a matrix gives each."""
        lowered = [(k, term[at], term[:at] + term[at + 1 :]) for k, term in enumerate(terms) for at in range(len(term))]
        monomials = sorted({*terms, *(lower for _, _, lower in lowered)})
        self._values = self.coefficients.new_zeros(len(monomials), len(self.size))
        self._values[[monomials.index(term) for term in terms]] = self.coefficients
        slopes = self.coefficients.new_zeros(len(monomials), len(self.size), len(self.reach))
        for k, index, lower in lowered:
            slopes[monomials.index(lower), :, index] += self.coefficients[k] / self.reach[index]
        self._slopes = slopes[:, :, :varying].flatten(1)
        # Short monomials are filled up with the place after the last input, which holds 1.
        self._factors = torch.full((max(1, *map(len, monomials)), len(monomials)), len(self.reach))
        for at, (k, monomial) in product(range(len(self._factors)), enumerate(monomials)):
            if at < len(monomial):
                self._factors[at, k] = monomial[at]

    def _scaled(self, states: Tensor, controls_and_dt: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs, and how far each is beyond ±1."""
        scaled = (raw_inputs(self._turns, states, controls_and_dt) - self.centre) / self.reach
        return -(-scaled.clamp_min(-1)).clamp_min(-1), (scaled.abs() - 1).relu()

    def forward(self, states: Tensor, controls_and_dt: Tensor, jacobian: bool) -> Linearised:
        scaled, excess = self._scaled(states, controls_and_dt)
        padded = torch.cat([scaled, torch.ones_like(scaled[:, :1])], 1)
        monomials = padded[:, self._factors[0]]
        for indices in self._factors[1:]:
            monomials = monomials * padded[:, indices]
        if not jacobian:
            return monomials @ self._values, None
        unit = _radians(self._turns, states)
        angles = states[:, self._angles] * unit
        inner = torch.cat([torch.ones_like(states[:, self._plain]), unit * angles.cos(), -unit * angles.sin()], 1)
        inner = inner * (1 - excess[:, : len(self._sources)].sign())
        outer = (monomials @ self._slopes).view(len(states), len(self.size), -1)
        return monomials @ self._values, (outer * inner.unsqueeze(1)) @ self._sources

    @torch.no_grad()
    def extrapolation_variance(self, states: Tensor, controls_and_dt: Tensor) -> Tensor:
        """batch × outputs: a variance that is 0 where the logs have been.

        Beyond, it grows about as a cubic would have, up to the correction's usual size plus that at the edge.
        """
        excess = (self._scaled(states, controls_and_dt)[1] * self._used).sum(1, keepdim=True)
        return ((self.size + self.forward(states, controls_and_dt, False)[0].abs()) * torch.tanh(3 * excess)).square()
