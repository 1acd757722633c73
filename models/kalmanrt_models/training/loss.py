"""What training minimises, over the states that have truth: the log of the RMSE, plus the Gaussian
negative log-likelihood per state where the filter has a covariance.

The likelihood alone makes the covariance honest, but cares little for the stretches in which the filter
knows that it is lost, and those make most of the error. Neither term depends on the states' units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters.kalman import Belief, variances
from kalmanrt_models.systems.system import System

_FAR = 200.0  # for eᵀP⁻¹e
_APART = 3.0
_FAR_ERROR = 1000.0  # for a squared error, in units of `typical_std`


class WindowSums(NamedTuple):
    """Sums over the steps of each window."""

    surprise: Tensor  # batch: ½ (eᵀP⁻¹e + log det P)
    squares: Tensor  # batch × m: e²
    counts: Tensor  # batch × m: the steps that have truth
    is_sound: Tensor  # batch: every belief was finite
    forecast: Tensor  # batch: the negative log-likelihood of the observations, far from any truth
    forecast_counts: Tensor  # batch: those observations
    carry: Sequence[Tensor]  # the state after the last step

    @property
    def weights(self) -> Tensor:
        return self.counts.sum(1) + self.forecast_counts

    def accuracy(self) -> Tensor:
        """The mean log of the states' RMSE, in the sound windows."""
        squares, counts = (part[self.is_sound].sum(0) for part in (self.squares, self.counts))
        scored = counts > 0
        return 0.5 * torch.log(squares[scored] / counts[scored] + 1e-12).sum() / scored.sum().clamp(min=1)

    def loss(self) -> Tensor:
        """Of the sound windows."""
        total = (
            self.accuracy() * self.counts[self.is_sound].sum() + (self.surprise + self.forecast)[self.is_sound].sum()
        )
        return total / self.weights[self.is_sound].sum()


def error_terms(system: System, belief: Belief, truth: Tensor, scored: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """One row's surprise, squares and counts. The likelihood is that of the states at `scored`, if any.

    Errors are in units of the system's `typical_std`.
    """
    scale, known = system.statistics.typical_std, 1 - truth[:, system.space.index_of].isnan().double()
    errors = system.space.minus(truth.nan_to_num(), belief.mean).double() / scale * known
    surprise = torch.zeros_like(known[:, 0])
    if places := list(scored):
        covariance = (belief.covariance.double() / torch.outer(scale, scale))[:, places][:, :, places]
        distances, logs = conditional_errors(covariance, errors[:, places], known[:, places])
        surprise = 0.5 * (softened(distances.sum(1), _FAR) + logs.sum(1))
    return surprise, softened(errors.square(), _FAR_ERROR), known


def straying(system: System) -> Tensor:
    """How far the noises have gone from the system file's. A vector's parts count far more for going apart."""
    total = system.noises.log_state_scale.new_zeros(())
    for logs, owners in system.noises.log_factors():
        for owner in set(owners):
            own = logs[[place for place, other in enumerate(owners) if other == owner]]
            total = total + own.mean().square() + _APART * (own - own.mean()).square().sum()
    return total


def softened(squares: Tensor, far: float) -> Tensor:
    """`squares` up to `far`, and from there on their log, so that one wild row cannot own a gradient."""
    return squares.clamp_max(far) + far * torch.log(squares.clamp_min(far) / far)


def conditional_errors(covariance: Tensor, errors: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each error's square over its variance, and the log of that variance, given the errors before it.

    They add up to eᵀP⁻¹e and log det P, and are far quicker than many tiny Cholesky factorisations.
    """
    covariance = covariance * (known.unsqueeze(-1) * known.unsqueeze(-2))
    # An unknown value gets unit variance, and has no error. The rest keeps a singular P in bounds.
    floors = (1 - known) + 1e-6 * variances(covariance).detach() + 1e-8
    covariance, errors = covariance.movedim((-2, -1), (0, 1)).contiguous(), errors.movedim(-1, 0).contiguous()
    distances, logs = [], []
    for floor in floors.unbind(-1):
        top, covariance = covariance.split([1, len(covariance) - 1])
        error, errors = errors.split([1, len(errors) - 1])
        variance, cross = top[0].split([1, len(covariance)])
        variance = torch.maximum(variance, floor)
        distances.append(error.square() / variance)
        logs.append(variance.log())
        slope = cross / variance
        errors, covariance = errors - slope * error, covariance[:, 1:] - slope.unsqueeze(1) * cross
    return torch.cat(distances).movedim(0, -1), torch.cat(logs).movedim(0, -1)
