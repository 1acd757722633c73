"""RKN's second network, which gives the noise terms of Joseph's form."""

import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.features import feature_count
from kalmanrt_models.filters.network import NetworkShape, RecurrentNetwork, bounded_factors
from kalmanrt_models.filters.triangle import LowerTriangle
from kalmanrt_models.systems.system import Prior, System

USUAL_SHAPE = NetworkShape(encoder=(32,), hidden=24)
_FREE_PACE = 0.1  # L starts small, and moves more slowly than the factors


class CovarianceNetwork(RecurrentNetwork):
    """It starts from the EKF's Q and R. Q keeps the covariance growing through an outage."""

    def __init__(self, system: System, shape: NetworkShape | None, with_context: bool) -> None:
        triangle = LowerTriangle(system.m)
        super().__init__(
            feature_count(system, with_context), shape or USUAL_SHAPE, triangle.count + system.m + system.n
        )
        self.triangle = triangle
        self.silenced()
        with torch.no_grad():  # at L = 0 there is no gradient
            self.output.bias[: triangle.count] = triangle.identity()

    def noises(self, system: System, features: Tensor, hidden: Tensor, prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
        """(Q with a factor for each noise, plus a free L Lᵀ; a factor for each variance of R; the hidden state)"""
        outputs, hidden = self(features, hidden)
        entries, factors = outputs.split([self.triangle.count, outputs.shape[1] - self.triangle.count], 1)
        of_motion, of_sensors = bounded_factors(factors).tensor_split([self.triangle.size], 1)
        free = kalman.rescaled(
            self.triangle.squared(_FREE_PACE * entries), kalman.variances(prior.noise).detach().relu().sqrt()
        )
        return kalman.motion_noise(system, prior, of_motion, free), of_sensors.square(), hidden
