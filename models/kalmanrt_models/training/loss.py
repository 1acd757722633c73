"""What training minimises: the log of each state's RMSE, plus some of the Gaussian negative log-likelihood (NLL).

The NLL alone makes the covariance honest, but cares little for the stretches in which the filter knows that it is
lost, and those make most of the error. Far from any truth, the loss is the NLL of the observations. No term depends on
the units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.kalman import Belief, variances
from kalmanrt_models.systems.correlations import noise_matrix
from kalmanrt_models.systems.system import Reading, System

_FAR = 200.0  # for eᵀP⁻¹e
_FAR_ERROR = 1000.0  # for a squared error, in units of `typical_std`
_APART = 3.0  # times the prior, for a vector's parts going apart


class Terms(NamedTuple):
    """Of one row of each window, or summed over its rows."""

    nll: Tensor  # batch: ½ (eᵀP⁻¹e + log det P)
    squares: Tensor  # batch × m: e²
    counts: Tensor  # batch × m: 1 where there is truth
    forecast_nll: Tensor  # batch: of the observations, far from any truth
    forecast_counts: Tensor  # batch: those observations

    def are_finite(self) -> Tensor:
        return (self.nll + self.squares.sum(1) + self.forecast_nll).isfinite()

    def loss(self, likelihood_weight: float) -> Tensor:
        """Of the windows that are finite."""
        nll, squares, counts, forecast_nll, forecast_counts = (part[self.are_finite()].sum(0) for part in self)
        counts, is_scored = counts.detach(), counts > 0
        log_rmse = 0.5 * torch.log(squares[is_scored] / counts[is_scored] + 1e-12).sum() / is_scored.sum().clamp(min=1)
        total = log_rmse * counts.sum() + likelihood_weight * nll + forecast_nll
        return total / (counts.sum() + forecast_counts.detach())


def error_terms(system: System, belief: Belief, truth: Tensor, scored: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """The first three of `Terms`, in units of `typical_std`. The NLL is that of the axes `scored`, if any."""
    scale, known = system.statistics.typical_std, 1 - truth[:, system.space.index_of].isnan().double()
    errors = system.space.minus(truth.nan_to_num(), belief.mean).double() / scale * known
    nll = torch.zeros_like(known[:, 0])
    if axes := list(scored):
        covariance = (belief.covariance.double() / torch.outer(scale, scale))[:, axes][:, :, axes]
        distances, logs = conditional_errors(covariance, errors[:, axes], known[:, axes])
        nll = 0.5 * (softened(distances.sum(1), _FAR) + logs.sum(1))
    return nll, softened(errors.square(), _FAR_ERROR), known


def forecast_nll(system: System, before: Belief, targets: Reading) -> Tensor:
    """Of `targets`, given the belief one step `before`.

    The forecast uses the system's own noises. A network sets its factors after it has seen the innovation, and
    could make any observation look likely with them. So they earn their credit through later forecasts alone.
    """
    prior, unit = system.predict(before.mean, targets), system.noises.first_observation_std
    covariance = kalman.propagate(system, before.covariance, prior.transition) + kalman.motion_noise(system, prior)
    jacobian = prior.measurement_jacobian / unit.unsqueeze(1)
    covariance = kalman.symmetric((covariance @ jacobian.mT).mT @ jacobian.mT)
    covariance = (covariance + noise_matrix(prior.sensor_std / unit, prior.correlated)).double()
    squares, logs = conditional_errors(covariance, (prior.innovation / unit).double(), targets.present.double())
    return 0.5 * ((softened(squares, _FAR) + logs) * targets.present).sum(1)


def noise_prior(system: System) -> Tensor:
    """How far the noises have gone from the system file's. A vector's parts count far more for going apart."""
    total = system.noises.log_state_scale.new_zeros(())
    for logs, owners in system.noises.log_factors():
        for owner in set(owners):
            parts = logs[[axis for axis, other in enumerate(owners) if other == owner]]
            total = total + parts.mean().square() + _APART * (parts - parts.mean()).square().sum()
    return total


def softened(squares: Tensor, far: float) -> Tensor:
    """`squares` up to `far`, and from there on their log, so that one outlier cannot own a gradient."""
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
