"""What training minimises: the Gaussian negative log-likelihood of the states that have truth."""

import torch
from torch import Tensor

from kalmanrt_models.filters.base import Belief
from kalmanrt_models.filters.kalman import variances
from kalmanrt_models.systems.system import System

_FAR = 200.0  # beyond this squared distance the loss grows as its log, so one wild row cannot own a gradient


def likelihood_loss(system: System, beliefs: Belief, truth: Tensor) -> tuple[Tensor, Tensor]:
    """For each window, the sum of ½ (eᵀP⁻¹e + log det P) over its steps, and the count of values in that sum.

    Errors are in units of `system.typical_std`. A window with any non-finite belief has a NaN loss.
    """
    columns = (~truth.isnan()).flatten(0, 1).any(0).nonzero().squeeze(1)
    errors = system.wrap_state(truth.nan_to_num() - beliefs.mean) / system.typical_std
    covariance = beliefs.covariance / torch.outer(system.typical_std, system.typical_std)
    is_sound = (errors.sum(2) + covariance.sum((2, 3))).isfinite().all(0)
    if len(columns) < system.m:
        truth, errors, covariance = (truth[..., columns], errors[..., columns], covariance[:, :, columns][..., columns])
    known = (~truth.isnan()).double()
    errors, covariance = (errors.double() * known, covariance.double() * (known.unsqueeze(3) * known.unsqueeze(2)))
    # An unknown state gets unit variance and no error. The rest keeps a singular P from breaking the factor.
    floor = (1 - known) + 1e-6 * variances(covariance).detach() + 1e-8
    distance, log_determinant = _eliminate(covariance + torch.diag_embed(floor), errors, floor / 2)
    distance = torch.where(distance < _FAR, distance, _FAR * (1 + torch.log(distance.clamp(min=_FAR) / _FAR)))
    totals = 0.5 * (distance + log_determinant).sum(0)
    return torch.where(is_sound, totals, torch.nan), known.sum((0, 2))


def _eliminate(covariance: Tensor, errors: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """(eᵀP⁻¹e, log det P) by conditioning on one state at a time: far quicker than many tiny Cholesky calls."""
    covariance, errors = covariance.movedim((2, 3), (0, 1)).contiguous(), errors.movedim(2, 0).contiguous()
    distance = log_determinant = errors.new_zeros(errors.shape[1:])
    for floor in least.unbind(2):
        top, covariance = covariance.split([1, len(covariance) - 1])
        error, errors = errors.split([1, len(errors) - 1])
        variance, cross = top[0].split([1, len(covariance)])
        variance = torch.maximum(variance, floor)
        distance, log_determinant = (distance + (error.square() / variance)[0], log_determinant + variance[0].log())
        slope = cross / variance
        errors, covariance = errors - slope * error, covariance[:, 1:] - slope.unsqueeze(1) * cross
    return distance, log_determinant
