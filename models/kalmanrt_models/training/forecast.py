"""The likelihood of observations, which is what training goes by where there is no ground truth."""

import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading, System
from kalmanrt_models.training.loss import conditional_errors, softened

_FAR = 200.0  # for a squared error, in variances


def forecast_surprise(system: System, before: Belief, targets: Reading) -> Tensor:
    """The negative log-likelihood of `targets`, given the belief one step `before`.

    The forecast uses the system's own noises. A network sets its factors after it has seen the innovation, and
    could make any observation look likely with them. So they earn their credit through later forecasts alone.
    """
    prior = system.predict(before.mean, targets)
    covariance = kalman.propagate(system, before.covariance, prior.transition)
    covariance = covariance + kalman.motion_noise(system, prior)
    unit = system.noises.first_observation_std
    measurement_jacobian = prior.measurement_jacobian / unit.unsqueeze(1)
    spread = kalman.symmetric((covariance @ measurement_jacobian.mT).mT @ measurement_jacobian.mT)
    spread = spread + torch.diag_embed((prior.sensor_std / unit).square())
    squares, logs = conditional_errors(spread.double(), (prior.innovation / unit).double(), targets.present.double())
    return 0.5 * ((softened(squares, _FAR) + logs) * targets.present).sum(1)
