"""Kalman-MLE and CAN-Kalman-MLE: a UKF whose noises, and perhaps whose f and h, are fitted by maximum likelihood."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from kalmanrt_models.filters.kalman import cholesky, variances
from kalmanrt_models.filters.surrogate import Surrogate
from kalmanrt_models.filters.ukf import Unscented, UnscentedSettings
from kalmanrt_models.systems.system import System


class KalmanMleSettings(UnscentedSettings):
    pass


class CanMleSettings(UnscentedSettings):
    learn: Literal["f", "h", "both"] | None = None  # by default what the system file leaves out, or else both
    known_noise: bool = False  # keep the system file's Q and R
    hidden: int = Field(default=64, ge=1, le=1024)


class MaximumLikelihood(Unscented):
    """Q and R are full matrices. A network adds to the system's own expression, where it has one."""

    needs_truth = True
    takes_gates = False
    motion_covariance: Tensor  # Q of a usual step
    sensor_covariance: Tensor

    def __init__(self, system: System, settings: KalmanMleSettings | CanMleSettings) -> None:
        super().__init__(system, settings)
        equations = system.equations
        for variable in (*equations.state_variables, *equations.sensor_variables):
            if variable.is_rotation:
                raise equations.error(variable.key, "kalman-mle and can-mle take no rotations. ukf does.")
        if (
            any(system.noises.state_variation.varies)
            or any(system.noises.sensor_variation.varies)
            or equations.noisy_controls
            or any(sensor.stated.has(*equations.controls, *equations.variables) for sensor in equations.correlated)
        ):
            fault = (
                "kalman-mle and can-mle fit one Q and one R, so they take none that varies or is a control's. ukf does."
            )
            raise equations.error("noise_std", fault)
        self.motion_network = self.sensor_network = None
        self.fits_noise = True
        if isinstance(settings, CanMleSettings):
            lacking = system.equations.left_out
            learned = lacking | {None: lacking or {"f", "h"}, "both": {"f", "h"}}.get(settings.learn, {settings.learn})
            self.motion_network = Surrogate(system, settings.hidden, system.m) if "f" in learned else None
            self.sensor_network = Surrogate(system, settings.hidden, system.n) if "h" in learned else None
            self.fits_noise = not settings.known_noise
        with torch.no_grad():
            reading = system.plain_reading()
            guess = system.noises.process_noise(system.start(reading), system.context(reading), reading.dt)[0]
            self.register_buffer("motion_covariance", guess.nan_to_num(0, 0, 0).clone())
            self.register_buffer(
                "sensor_covariance",
                system.noises.sensor_covariance(system.start(reading), system.context(reading))[0].clone(),
            )

    def move(self, states: Tensor, context: Tensor) -> Tensor:
        moved = super().move(states, context)
        if self.motion_network is None:
            return moved
        change: Tensor = self.motion_network(states, context)
        return moved + change * (self.system.motion.dt_of(context) / self.system.dt)

    def observe(self, states: Tensor, context: Tensor) -> Tensor:
        seen = super().observe(states, context)
        return seen if self.sensor_network is None else seen + self.sensor_network(states, context)

    def motion_noise(self, mean: Tensor, context: Tensor, dt: Tensor) -> Tensor:
        if not self.fits_noise:
            return super().motion_noise(mean, context, dt)
        return self.motion_covariance / self.system.dt * dt.unsqueeze(2)

    def sensor_root(self, mean: Tensor, context: Tensor, present: Tensor | None) -> Tensor:
        return cholesky(self.sensor_covariance[None].double())[0].to(self.system.dtype)

    def noises(self) -> tuple[Tensor | None, Tensor] | None:
        return variances(self.motion_covariance).sqrt(), variances(self.sensor_covariance).sqrt()
