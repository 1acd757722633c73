"""The Rauch-Tung-Striebel smoother. Linearised where the filter was, it is the extended one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters.base import TwoStageFilter
from kalmanrt_models.filters.kalman import Belief, variances
from kalmanrt_models.loops import Engine, Loop, Tensors
from kalmanrt_models.systems.system import Reading, System


class ForwardPass(NamedTuple):
    """Each is steps × batch × …."""

    mean: Tensor
    covariance: Tensor
    prior_mean: Tensor
    prior_covariance: Tensor
    cross: Tensor  # of the errors before and after this step's motion: P Fᵀ
    recalled: Tensor  # the memory of the system's networks


def forward_pass(filter_: TwoStageFilter[Any], readings: Reading, start: Belief, engine: Engine) -> ForwardPass:
    memory = filter_.begin(start.mean, readings.at(0))
    system, count, used = filter_.system, len(ForwardPass._fields), filter_.system.networks.used()

    def step(carry: Tensors, row: Tensors) -> Tensors:
        reading = system.conditioned(Reading(*row), carry[0], carry[count - 1])
        belief, kept, is_fresh = filter_.restarted(reading, Belief(*carry[:2]), type(memory)(*carry[count:]))
        reading, recalled = system.with_networks(reading, belief.mean, carry[count - 1], used)
        prior, belief, kept = filter_.stages(reading, belief, kept)
        cross = (prior.left @ prior.right.mT) * (1 - is_fresh).unsqueeze(2)  # nothing passes back over a restart
        return system.constrained(belief.mean), belief.covariance, *prior[:2], cross, recalled, *kept

    recalled = start.mean.new_zeros(len(start.mean), system.networks.size)
    loop = Loop(("stages", used), filter_, step, lambda before, after, row: after[:count])
    return ForwardPass(*engine.run(loop, (*start, *start, start.covariance, recalled, *memory), readings))


def backward_pass(system: System, forward: ForwardPass, engine: Engine) -> Belief:
    """With G = Pₜ Fᵀ (P⁻ₜ₊₁)⁻¹:  xˢₜ = x̂ₜ + G (xˢₜ₊₁ − x⁻ₜ₊₁)  and  Pˢₜ = Pₜ + G (Pˢₜ₊₁ − P⁻ₜ₊₁) Gᵀ."""
    means, covariances, prior_means, prior_covariances, crosses, _ = (part.double() for part in forward)
    if len(means) == 1:
        return Belief(means, covariances)
    gains = crosses[1:] @ _inverse(prior_covariances[1:], forward.mean.dtype)

    def step(later: Tensors, row: Tensors) -> Tensors:
        gain, mean, covariance, prior_mean, prior_covariance = row
        shift = (gain * system.space.minus(later[0], prior_mean).unsqueeze(1)).sum(2)
        return system.space.plus(mean, shift), covariance + gain @ (later[1] - prior_covariance) @ gain.mT

    rows = [part.flip(0) for part in (gains, means[:-1], covariances[:-1], prior_means[1:], prior_covariances[1:])]
    last = means[-1], covariances[-1]
    earlier = engine.run(Loop("rts", system, step, lambda before, after, row: after), last, rows)
    return Belief(*(torch.cat([part.flip(0), end[None]]) for part, end in zip(earlier, last, strict=True)))


def _inverse(covariance: Tensor, precision: torch.dtype) -> Tensor:
    """A pseudo-inverse through the correlations, which bears states that are known exactly or differ in size."""
    std = variances(covariance).clamp(min=1e-60).sqrt()
    scale = std.unsqueeze(-1) * std.unsqueeze(-2)
    inverse: Tensor = torch.linalg.pinv(covariance / scale, rtol=8 * torch.finfo(precision).eps, hermitian=True) / scale
    return inverse
