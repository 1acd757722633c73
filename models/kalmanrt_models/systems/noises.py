"""A system's noises: those of its file, times the factors that training fits."""

from collections.abc import Sequence

import sympy
import torch
from torch import Tensor, nn

from kalmanrt_models.systems.correlations import Correlations, ReportedNoises, noise_matrix
from kalmanrt_models.systems.equations import Deviation, Equations
from kalmanrt_models.systems.extrapolation import Extrapolation
from kalmanrt_models.systems.function import Function
from kalmanrt_models.systems.program import Program
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.variables import owners_of

_LEAST = 1e-5  # of the usual value


class Noises(nn.Module):
    """Training moves the logs of the factors from zero. Where a noise varies, its `first` value is the usual one."""

    first_start_std: Tensor
    first_state_std: Tensor
    first_observation_std: Tensor
    first_control_std: Tensor
    start_correlations: Tensor | None
    calibration: Tensor  # m: factors for the standard deviations that are shown

    def __init__(self, equations: Equations, space: Space) -> None:
        super().__init__()
        self._equations, self._space, self._dt = equations, space, equations.file.dt
        deviations = equations.state_std, equations.observation_std, equations.control_std
        firsts = [equations.start_std, *([deviation.usual for deviation in group] for group in deviations)]
        for name, values in zip(("start", "state", "observation", "control"), firsts, strict=True):
            self.register_buffer(f"first_{name}_std", torch.tensor(values, dtype=torch.float64), persistent=False)
        self.log_start_scale, self.log_state_scale, self.log_observation_scale, self.log_control_scale = (
            nn.Parameter(torch.zeros(len(values))) for values in firsts
        )
        self.register_buffer("calibration", torch.ones(space.errors))
        self.state_variation, self.sensor_variation, self.control_variation = (
            Variation(equations, group) for group in deviations
        )
        self.extrapolation = Extrapolation(equations) if equations.networks else None
        self.reported, self.correlations = ReportedNoises(equations), Correlations(equations)
        stated = equations.start_correlations
        correlations = None if stated is None else torch.tensor(stated, dtype=torch.float64)
        self.register_buffer("start_correlations", correlations, persistent=False)
        covariance = equations.noise_covariance
        if covariance is not None and not covariance.has(equations.dt):
            covariance = covariance * equations.dt / self._dt
        self.covariance = None if covariance is None else Program(equations.variables, equations.context, [covariance])

    def start_std(self) -> Tensor:
        return self.first_start_std * self.log_start_scale.exp()

    def start_covariance(self) -> Tensor:
        """P₀"""
        std = self.start_std()
        return (
            torch.diag(std.square())
            if self.start_correlations is None
            else self.start_correlations * torch.outer(std, std)
        )

    def state_std(self) -> Tensor:
        """The usual one, as is the next."""
        return self.first_state_std * self.log_state_scale.exp()

    def observation_std(self) -> Tensor:
        return self.first_observation_std * self.log_observation_scale.exp()

    def sensor_std(self, state: Tensor, context: Tensor) -> Tensor:
        """The roots of R: [batch or 1] × n"""
        std: Tensor = self.sensor_variation(self.observation_std(), state, context)
        return (std.square() + self.extrapolation.of_sensors(state, context)).sqrt() if self.extrapolation else std

    def sensor_covariance(self, state: Tensor, context: Tensor) -> Tensor:
        """R: [batch or 1] × n × n"""
        return noise_matrix(self.sensor_std(state, context), self.correlations(state, context))

    def control_std(self, state: Tensor, context: Tensor) -> Tensor:
        std: Tensor = self.control_variation(self.first_control_std * self.log_control_scale.exp(), state, context)
        return std

    def process_noise(self, state: Tensor, context: Tensor, dt: Tensor) -> Tensor:
        """Q: batch × m × m"""
        noise = self._stated_noise(state, context, dt)
        return noise + torch.diag_embed(self.extrapolation.of_motion(state, context)) if self.extrapolation else noise

    def _stated_noise(self, state: Tensor, context: Tensor, dt: Tensor) -> Tensor:
        if self.covariance is None:
            return torch.diag_embed(self.state_variation(self.state_std(), state, context).square() / self._dt * dt)
        scale = self.log_state_scale.exp()
        noise: Tensor = self.covariance(self._space.with_matrices(state), context)[0] * torch.outer(scale, scale)
        return noise.expand(len(state), -1, -1)

    def log_factors(self) -> list[tuple[Tensor, list[int]]]:
        """Those of Q, R and the controls, and for each a number that the parts of one vector share."""
        equations = self._equations
        return [
            (self.log_state_scale, owners_of(equations.state_variables)),
            (self.log_observation_scale, owners_of(equations.sensor_variables)),
            (self.log_control_scale, owners_of(equations.noisy_controls)),
        ]

    def calibrated(self, covariance: Tensor) -> Tensor:
        """The covariance that users get, from the one that the filter works with."""
        return covariance * torch.outer(self.calibration, self.calibration)

    def uncalibrated(self, covariance: Tensor) -> Tensor:
        return covariance * torch.outer(1 / self.calibration, 1 / self.calibration)


class Variation(nn.Module):
    """Each standard deviation over its usual value. It may read the state and the controls."""

    def __init__(self, equations: Equations, deviations: Sequence[Deviation]) -> None:
        super().__init__()
        self.varies = [deviation.varying is not None for deviation in deviations]
        ratios = [sympy.S.One if varying is None else varying / usual for usual, varying in deviations]
        self.function = Function(equations, ratios) if any(self.varies) else None

    def forward(self, usual: Tensor, state: Tensor, context: Tensor) -> Tensor:
        """[batch or 1] × …, from the `usual` values as training has made them."""
        if self.function is None:
            return usual.unsqueeze(0)
        ratios: Tensor = self.function(state, context)[0]
        return usual * torch.clamp_min(ratios.abs(), _LEAST)
