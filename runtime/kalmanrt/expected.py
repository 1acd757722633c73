"""What the sensors should read, and how likely a reading is."""

import math
from functools import cached_property

import numpy as np

from kalmanrt.engines.engine import Floats
from kalmanrt.errors import KalmanrtError, state_index
from kalmanrt.estimate import standard_deviations
from kalmanrt.readings import Values
from kalmanrt.space import Space
from kalmanrt.stepper import Stepper


class Expected:
    """Made by `Track.expect`. It holds NaN while the track waits for its `start` observations."""

    def __init__(self, model: Stepper, mean: Floats, covariance: Floats | None, time: float | None) -> None:
        self._model, self.time = model, time
        self.names = model.inputs[: len(mean)]
        self.mean = mean  # h(x⁻)
        self.covariance = covariance  # S = H P Hᵀ + R, with no axis for a rotation's w. None if the filter has no P

    @cached_property
    def std(self) -> Floats | None:
        return None if self.covariance is None else standard_deviations(self.covariance)

    def __getitem__(self, name: str) -> float:
        return float(self.mean[state_index(name, self.names, "observation")])

    def innovation(self, values: Values) -> Floats:
        """The observations minus `mean`, with angles the shorter way round. NaN is absent.

        Args:
            values: A reading, as for `Track.step`.
        """
        is_short = not hasattr(values, "keys") and len(values) == len(self.names)
        row = self._model.build_row(dict(zip(self.names, values, strict=True)) if is_short else values)  # type: ignore[arg-type]
        space: Space = self._model.forecaster.space
        return space.minus(space.whole(np.array(row[: len(self.names)])), self.mean)

    def log_likelihood(self, values: Values) -> float:
        """The log of the Gaussian density of the observations that are present.

        Args:
            values: A reading, as for `Track.step`.
        """
        if self.covariance is None:
            raise KalmanrtError(f"The filter {self._model.description.filter} has no covariance, so no likelihood.")
        innovation = self.innovation(values)
        return math.nan if np.isnan(self.mean[0]) else float(log_likelihoods(innovation, self.covariance))

    def __repr__(self) -> str:
        return f"Expected({', '.join(f'{name}={self[name]:.6g}' for name in self.names)})"


@np.errstate(all="ignore")
def log_likelihoods(innovations: Floats, covariances: Floats) -> Floats:
    """… × k and … × k × k. It conditions on each axis that is present in turn, which needs no inverse."""
    rest, covariances = innovations.astype(np.float64), covariances.astype(np.float64)
    total = np.zeros(rest.shape[:-1])
    for is_present in np.moveaxis(~np.isnan(innovations), -1, 0):
        first, variance = np.where(is_present, rest[..., 0], 0), covariances[..., 0, 0]
        total -= np.where(is_present, first * first / variance + np.log(math.tau * variance), 0) / 2
        gain = np.where(is_present[..., None], covariances[..., 1:, 0] / variance[..., None], 0)
        rest = rest[..., 1:] - gain * first[..., None]
        covariances = covariances[..., 1:, 1:] - gain[..., None] * covariances[..., None, 0, 1:]
    return total
