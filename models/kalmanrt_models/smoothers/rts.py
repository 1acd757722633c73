"""The Rauch-Tung-Striebel smoother. Linearised where the filter was, it is the extended one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters.base import TwoStageFilter
from kalmanrt_models.filters.kalman import Belief, variances
from kalmanrt_models.systems.system import Reading, System


class ForwardPass(NamedTuple):
    """Each is steps × batch × …."""

    mean: Tensor
    covariance: Tensor
    prior_mean: Tensor
    prior_covariance: Tensor
    transition: Tensor  # F, into this step


def forward_pass(filter_: TwoStageFilter[Any], readings: Reading, start: Belief) -> ForwardPass:
    belief, memory = start, filter_.begin(start.mean, readings.at(0))
    steps = []
    for parts in zip(*readings, strict=True):
        prior, covariance, belief, memory = filter_.stages(Reading(*parts), belief, memory)
        steps.append((*belief, prior.mean, covariance, prior.transition.expand_as(covariance)))
    return ForwardPass(*(torch.stack(parts) for parts in zip(*steps, strict=True)))


def backward_pass(system: System, forward: ForwardPass) -> Belief:
    """With G = Pₜ Fᵀ (P⁻ₜ₊₁)⁻¹:  xˢₜ = x̂ₜ + G (xˢₜ₊₁ − x⁻ₜ₊₁)  and  Pˢₜ = Pₜ + G (Pˢₜ₊₁ − P⁻ₜ₊₁) Gᵀ."""
    means, covariances, prior_means, prior_covariances, transitions = (part.double() for part in forward)
    gains = covariances[:-1] @ transitions[1:].mT @ _inverse(prior_covariances[1:], forward.mean.dtype)
    means, covariances = means.clone(), covariances.clone()
    for step in reversed(range(len(gains))):
        gain, surprise = gains[step], system.wrap_state(means[step + 1] - prior_means[step + 1])
        means[step] += (gain @ surprise.unsqueeze(2)).squeeze(2)
        covariances[step] += gain @ (covariances[step + 1] - prior_covariances[step + 1]) @ gain.mT
    return Belief(means, covariances)


def _inverse(covariance: Tensor, precision: torch.dtype) -> Tensor:
    """A pseudo-inverse through the correlations, which bears states that are known exactly or differ in size."""
    spread = variances(covariance).clamp(min=1e-60).sqrt()
    scale = spread.unsqueeze(-1) * spread.unsqueeze(-2)
    inverse: Tensor = torch.linalg.pinv(covariance / scale, rtol=8 * torch.finfo(precision).eps, hermitian=True) / scale
    return inverse
