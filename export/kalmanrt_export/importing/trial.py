"""Trying an imported filter on tracks that are simulated from its system."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from kalmanrt.errors import KalmanrtError
from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import System

TRACKS, STEPS = 128, 60
_CLEAR_GAIN, _CLEAR_SHARE = 0.2, 0.7  # dB; of the tracks
_FAR_WORSE, _DIVERGED = 6.0, 30.0  # dB above the EKF


class Trial:
    """Errors are each track's MSE. If the system cannot be simulated, all are NaN."""

    @torch.no_grad()
    def __init__(self, system: System) -> None:
        self._system = system
        try:
            drawn = simulate(system, TRACKS, STEPS, np.random.default_rng(0))
            values, self._truth = (system.tensor(part).transpose(0, 1) for part in drawn)
        except KalmanrtError:
            values, self._truth = torch.zeros(1, 1, len(system.input_names)), torch.tensor(math.nan)
        seen, controls = values.to(system.dtype).tensor_split([len(system.observations)], 2)
        dt = torch.full_like(seen[..., :1], system.dt)
        self._readings = system.reading(seen, controls, dt)
        self._ekf = self.errors(ExtendedKalman(system, Settings()))

    @torch.no_grad()
    def errors(self, filter_: Filter[Any]) -> torch.Tensor:
        system, readings = self._system, self._readings
        covariance = system.noises.start_covariance().expand(readings.dt.shape[1], -1, -1)
        means = filter_.run(readings, Belief(system.start(readings.at(0)), covariance)).mean
        squares: torch.Tensor = system.space.minus(means, self._truth.expand_as(means)).double().square().mean((0, 2))
        return squares.nan_to_num(math.inf, math.inf) + 0 * self._truth.sum()

    def clear_best(self, errors: Mapping[str, torch.Tensor]) -> str | None:
        """A network does best with the features that it was trained on."""
        best, second = sorted(errors, key=lambda name: decibels(errors[name]))[:2]
        gain, share = decibels(errors[second]) - decibels(errors[best]), (errors[best] < errors[second]).double().mean()
        is_trained = decibels(errors[best]) < decibels(self._ekf) + 2 * _FAR_WORSE
        return best if gain > _CLEAR_GAIN and share > _CLEAR_SHARE and is_trained else None

    def complaint(self, errors: torch.Tensor, knows_noises: bool) -> str | None:
        """The end of a sentence about the filter, if it is far worse than the EKF."""
        if not (excess := decibels(errors) - decibels(self._ekf)) > (_FAR_WORSE if knows_noises else _DIVERGED):
            return None
        return "diverges" if excess > _DIVERGED else f"is {excess:.1f} dB worse than the EKF"


def decibels(errors: torch.Tensor) -> float:
    return float(10 * errors.mean().log10())
