"""The two halves of a Kalman filter's step, for every filter that has a covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_compiler.tracer import is_whole, unchanged_unless, whole
from kalmanrt_models.systems.correlations import conditioned, unexplained
from kalmanrt_models.systems.system import LongStep, Prior, System

_ROUNDING = 16  # in units of the last digit


class Belief(NamedTuple):
    mean: Tensor  # batch × …: a point of the system's space
    covariance: Tensor  # batch × m × m; a filter that has none passes it on untouched


def pinned(value: Tensor) -> Tensor:
    """`value`, which export must compute and round once. It may regroup any other sum."""
    return torch.alias_copy(value)


def symmetric(matrix: Tensor) -> Tensor:
    """`matrix` with its upper triangle mirrored, so that export need not compute the lower one."""
    if is_whole(matrix):  # it then computes both anyway, and they differ only by rounding
        return matrix
    upper = torch.ones(matrix.shape[1:], dtype=torch.bool).triu()
    return torch.where(upper, matrix, matrix.mT)


def variances(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1)


def rescaled(covariance: Tensor, factors: Tensor) -> Tensor:
    """`covariance` with each standard deviation multiplied by its factor (batch × m)."""
    if is_whole(covariance):
        return covariance * factors.unsqueeze(2) * factors.unsqueeze(1)
    return covariance * (factors.unsqueeze(2) * factors.unsqueeze(1))


def projected_variances(covariance: Tensor, measurement_jacobian: Tensor) -> Tensor:
    """The diagonal of H P Hᵀ."""
    return ((covariance @ measurement_jacobian.mT) * measurement_jacobian.mT).sum(1)


def propagate(system: System, covariance: Tensor, transition: Tensor) -> Tensor:
    """F P Fᵀ, kept below the system's ceiling: without readings, an unstable motion would soon overflow it."""
    moved = symmetric((covariance @ transition.mT).mT @ transition.mT)
    if system.ceiling is None:
        return moved
    return capped(_slackened(moved), system.ceiling)


def motion_noise(system: System, prior: Prior, factors: Tensor | None = None, free: Tensor | None = None) -> Tensor:
    """Q at the end of the step. `factors` rescale its standard deviations, and `free` is added to the states' own."""
    rescaled_noise = prior.state_noise if factors is None else rescaled(prior.state_noise, factors)
    total = discretised_noise(system, rescaled_noise if free is None else rescaled_noise + free, prior.long_step)
    if prior.driven_noise is None:
        return total
    return total + symmetric(prior.driven_noise if factors is None else rescaled(prior.driven_noise, factors))


def _slackened(covariance: Tensor) -> Tensor:
    """A motion can stretch P along one direction, until rounding would make the others negative."""
    slack = _ROUNDING * torch.finfo(covariance.dtype).eps * torch.eye(covariance.shape[-1], dtype=covariance.dtype)
    return covariance * (1 + slack)


def discretised_noise(system: System, noise: Tensor, long_step: LongStep | None) -> Tensor:
    """The noise at the end of a step: Σⱼ Fⱼ Q Fⱼᵀ over its usual steps, with Fⱼ from the end of step j on.

    So what a speed gains early in a long step reaches the position. `noise` is Σⱼ Q.
    """
    if long_step is None:
        return noise
    total = noise * (1 - sum(weight for weight, _, _ in long_step.parts))
    for _, weight, transition in long_step.parts:
        total = total + _slackened(symmetric((whole(weight * noise) @ transition.mT).mT @ transition.mT))
    total = unchanged_unless(long_step.share, [noise], [total])[0]
    return total if system.ceiling is None else capped(total, system.ceiling)


def capped(covariance: Tensor, ceiling: Tensor) -> Tensor:
    """`covariance`, with its correlations kept and no standard deviation above `ceiling` (m)."""
    excess = torch.relu(variances(covariance).detach() / ceiling.square() - 1)
    return rescaled(covariance, 1 / (1 + excess).sqrt())


def cholesky(covariance: Tensor) -> Tensor:
    """The lower triangle L with L Lᵀ = P, written out, as ONNX has none. P may be singular."""
    floors = torch.finfo(covariance.dtype).eps * variances(covariance).detach().relu() + 1e-30
    columns = []
    for index, floor in enumerate(floors.split(1, 1)):
        first = pinned(covariance[:, :, 0])
        column = first / (first[:, :1].relu() + floor).sqrt()
        columns.append(torch.cat([column.new_zeros(len(column), index), column], 1))
        covariance = covariance[:, 1:, 1:] - column[:, 1:, None] * column[:, None, 1:]
    return torch.stack(columns, 2)


def joseph(
    covariance: Tensor,
    gain: Tensor,
    measurement_jacobian: Tensor,
    noise: Tensor | None = None,
    present: Tensor | None = None,
) -> Tensor:
    """(I − K H) P (I − K H)ᵀ + K R Kᵀ, which holds for any gain K.

    Shapes: P is batch × m × m, K batch × m × k, H [batch ×] k × m, and the diagonal of R batch × 1 × k.
    The columns of K for which `present` (batch × k) is 0 count as zeros.
    """
    product = torch.mul if gain.shape[2] == 1 else torch.bmm  # the same for one column, and much quicker
    cross, counted = covariance @ measurement_jacobian.mT, gain
    if present is not None:  # masked so that neither product has to wait for it
        cross, counted = cross * present.unsqueeze(1), gain * present.unsqueeze(1)
    # Both uses must see the same rounding: the second factor then shrinks the error of the first.
    shrunk = pinned(covariance - product(gain, cross.mT))
    kept = shrunk - product(shrunk @ measurement_jacobian.mT, counted.mT)
    # K R Kᵀ comes last, or it would be lost in the rounding of a P that is far larger.
    return symmetric(kept if noise is None else pinned(kept) + product(gain * noise, counted.mT))


def correct(
    system: System,
    prior: Prior,
    covariance: Tensor,
    present: Tensor,
    noise: Tensor,
    joseph_noise: Tensor | None = None,
    tilt: Tensor | None = None,
) -> Belief:
    """Take in the observations one at a time, which needs no inverse and equals the joint update.

    For each row h of H, the gain is K = P hᵀ / (h P hᵀ + r), or 0 if the observation is absent.
    `noise` (batch × n) holds r. `joseph_noise` is the r of Joseph's K r Kᵀ, where that differs.
    `tilt` (batch × m × n) is added to the correlation of each state with each observation.
    """
    if prior.correlated:
        prior, shares = _decorrelated(prior, present, noise.sqrt() if joseph_noise is not None else prior.sensor_std)
        noise, joseph_noise = noise * shares, None if joseph_noise is None else joseph_noise * shares
    columns = [part.unsqueeze(1).split(1, 2) for part in (prior.innovation, present, noise)]
    columns.append(columns[2] if joseph_noise is None else joseph_noise.unsqueeze(1).split(1, 2))
    shift = torch.zeros_like(covariance[:, :, :1])
    for index, (row, innovation, is_present, r, joseph_r) in enumerate(
        zip(prior.measurement_jacobian.split(1, -2), *columns, strict=True)
    ):
        if len(is_present) > 1 and not is_present.any():  # saves training time. Export traces one track, and so all.
            continue
        cross = covariance @ row.mT
        projected = _project(cross, row)
        if tilt is not None:
            largest = (variances(covariance).unsqueeze(2) * projected).detach().relu().sqrt()
            cross = torch.addcmul(cross, tilt[:, :, index, None], largest)
        gain = cross * (is_present / (projected + r))
        moved = torch.addcmul(shift, gain, innovation - _project(shift, row))
        shrunk = pinned(joseph(covariance, gain, row, joseph_r))
        covariance, shift = unchanged_unless(is_present, (covariance, shift), (shrunk, moved))
    return Belief(system.space.plus(prior.mean, shift.squeeze(2)), covariance)


def _decorrelated(prior: Prior, present: Tensor, std: Tensor) -> tuple[Prior, Tensor]:
    """Each part of a sensor less what the parts before it tell of its noise, and the share of r that is then left."""
    rows = torch.cat([prior.measurement_jacobian.expand(len(present), -1, -1), prior.innovation.unsqueeze(2)], 2)
    rows_by_axis, shares = list(rows.unbind(1)), list(torch.ones_like(present).split(1, 1))
    for axes, matrix in prior.correlated:
        for axis, (share, slopes) in enumerate(conditioned(matrix, present[:, axes]), axes.start):
            shares[axis], factors = unexplained(share), slopes * (std[:, axis + 1 : axes.stop] / std[:, axis, None])
            for later, factor in enumerate(factors.unbind(1), axis + 1):
                rows_by_axis[later] = rows_by_axis[later] - factor.unsqueeze(1) * rows_by_axis[axis]
    rows = torch.stack(rows_by_axis, 1)
    return prior._replace(measurement_jacobian=rows[:, :, :-1], innovation=rows[:, :, -1]), torch.cat(shares, 1)


def _project(column: Tensor, row: Tensor) -> Tensor:
    if is_whole(column):
        return row.expand(len(column), 1, -1) @ column
    return column.mT @ row.mT if row.dim() == 2 else (column * row.mT).sum(1, keepdim=True)
