"""The sensors whose noise is a full covariance: its correlations, and whether the figures in a log are valid."""

from collections.abc import Iterator
from typing import NamedTuple

import sympy
import torch
from torch import Tensor, nn

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.function import Function
from kalmanrt_models.systems.program import Program

_LEAST_SHARE = 1e-6  # of a part's variance, that the parts before it must leave unexplained
_MOST_ASYMMETRY = 0.01  # of a correlation


class Correlated(NamedTuple):
    axes: slice
    matrix: Tensor  # batch × k × k


def conditioned(correlations: Tensor, present: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each part in turn, given the present ones before it: the share of its variance that is left (batch × 1), and
    the regression of each later part on it (batch × …). That is L D Lᵀ, in which an absent part tells nothing."""
    for is_present in present.split(1, 1):
        share, column = correlations[:, 0, :1], correlations[:, 0, 1:]
        slopes = column * (is_present / unexplained(share))
        yield share, slopes
        correlations = correlations[:, 1:, 1:] - slopes.unsqueeze(2) * column.unsqueeze(1)


def unexplained(share: Tensor) -> Tensor:
    return share.clamp_min(_LEAST_SHARE)


class Correlations(nn.Module):
    def __init__(self, equations: Equations) -> None:
        super().__init__()
        self._axes = [sensor.axes for sensor in equations.correlated]
        self.functions = nn.ModuleList(Function(equations, [*sensor.correlations]) for sensor in equations.correlated)

    def forward(self, state: Tensor, context: Tensor) -> tuple[Correlated, ...]:
        sizes = [axes.stop - axes.start for axes in self._axes]
        matrices = (f(state, context)[0].unflatten(1, (k, k)) for f, k in zip(self.functions, sizes, strict=True))
        return tuple(map(Correlated, self._axes, matrices))


def noise_matrix(std: Tensor, correlated: tuple[Correlated, ...]) -> Tensor:
    """R, from its roots."""
    noise, identity = torch.diag_embed(std.square()), torch.eye(std.shape[1], dtype=std.dtype)
    for axes, matrix in correlated:
        spread = identity[axes].mT @ (matrix - identity[axes, axes]) @ identity[axes]
        noise = noise + spread * std.unsqueeze(1) * std.unsqueeze(2)
    return noise


class ReportedNoises(nn.Module):
    """The sensors' noises that read controls and no state. A receiver reports −1 or 0 for a fix that is invalid."""

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        fixed = {**equations.no_networks, **equations.learnable, equations.dt: equations.file.dt}
        count, inputs = (
            sum(sensor.errors for sensor in equations.given_variables),
            [*equations.controls, *equations.derived],
        )

        def is_reported(formula: sympy.Basic) -> bool:
            formula = formula.xreplace(equations.no_networks)
            return bool(formula.has(*equations.controls) and not formula.has(*equations.variables))

        whole = [sensor for sensor in equations.correlated if sensor.axes.stop <= count and is_reported(sensor.stated)]
        of_matrices = [axis for sensor in equations.correlated for axis in range(count)[sensor.axes]]
        noises = {axis: std for axis, (_, std) in enumerate(equations.observation_std[:count]) if std is not None}
        levels = {axis: std for axis, std in noises.items() if axis not in of_matrices and is_reported(std)}
        levels |= {
            sensor.axes.start + k: variance for sensor in whole for k, variance in enumerate(sensor.stated.diagonal())
        }
        self.axes, self._size, self._whole = sorted(levels), len(equations.observation_std), [s.axes for s in whole]
        arrays = [[levels[axis] for axis in self.axes], *([*s.correlations, *s.mirrored] for s in whole)]
        arrays = [[sympy.sympify(entry.xreplace(fixed)) for entry in array] for array in arrays]
        self.program = Program(inputs, [], arrays) if levels else None

    def forward(self, inputs: Tensor, present: Tensor) -> Tensor:
        """… × n: 0 for an axis whose noise is not above 0, and for a vector whose present parts have no covariance.

        `inputs` are the controls and what is derived from the readings.
        """
        assert self.program is not None
        rows, identity = inputs.reshape(-1, inputs.shape[-1]), torch.eye(self._size, dtype=inputs.dtype)
        levels, *matrices = self.program(rows, rows[:, :0])
        is_invalid = (1 - levels.sign().relu()) @ identity[self.axes]
        for axes, both in zip(self._whole, matrices, strict=True):
            flags = present.reshape(-1, self._size)[:, axes]
            matrix, mirrored = both.unflatten(1, (2, flags.shape[1], flags.shape[1])).unbind(1)
            shares = torch.cat([share for share, _ in conditioned(matrix, flags)], 1)
            skews = (((matrix - mirrored).abs() - _MOST_ASYMMETRY).relu() * flags.unsqueeze(1)).sum(2)
            faults = ((is_invalid[:, axes] + (_LEAST_SHARE - shares).relu() + skews) * flags).sum(1, keepdim=True)
            is_invalid = torch.cat(
                [is_invalid[:, : axes.start], faults.sign().expand_as(flags), is_invalid[:, axes.stop :]], 1
            )
        valid: Tensor = 1 - is_invalid
        return valid.reshape(*inputs.shape[:-1], self._size)
