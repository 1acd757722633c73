"""The extended Kalman filter. On a linear system it is the Kalman filter."""

from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.base import Recipe, TwoStageFilter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Prior, Reading


class ExtendedKalman(TwoStageFilter[tuple[()]]):
    needs_truth = False
    recipe = Recipe(updates=0)

    def begin(self, mean: Tensor, reading: Reading) -> tuple[()]:
        return ()

    def stages(self, reading: Reading, belief: Belief, memory: tuple[()]) -> tuple[Prior, Tensor, Belief, tuple[()]]:
        prior = self.system.predict(belief.mean, reading)
        covariance = kalman.propagate(self.system, belief.covariance, prior.transition)
        covariance = covariance + kalman.gathered(self.system, prior.noise, prior.long_step)
        noise = self.system.observation_std().square().unsqueeze(0)
        return prior, covariance, kalman.correct(prior, covariance, reading.present, noise), ()
