"""The extended Kalman filter. On a linear system it is the Kalman filter."""

from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.base import Belief, Filter, Recipe
from kalmanrt_models.systems.system import Reading


class ExtendedKalman(Filter[tuple[()]]):
    recipe = Recipe(updates=0)

    def begin(self, mean: Tensor, reading: Reading) -> tuple[()]:
        return ()

    def step(self, reading: Reading, belief: Belief, memory: tuple[()]) -> tuple[Belief, tuple[()]]:
        prior = self.system.predict(belief.mean, reading)
        covariance = kalman.propagate(belief.covariance, prior.transition) + prior.noise
        noise = self.system.observation_std().square().unsqueeze(0)
        return kalman.correct(prior, covariance, reading.present, noise), ()
