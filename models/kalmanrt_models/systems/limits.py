"""How far a system's motion can be followed through a long gap before its numbers stop meaning anything."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.systems.motion import Motion
from kalmanrt_models.systems.space import Space

_PROBES = 16
_LENGTHS = 20 * 2.0 ** torch.arange(20, dtype=torch.float64)  # in usual steps
_ABSURD, _LOST = 1e3, 1e4  # times a state's size


class Limits(NamedTuple):
    horizon: float  # the longest time that one step integrates
    is_unstable: bool  # the motion multiplies its errors
    ceiling: Tensor  # m: the largest standard deviations, if it does


@torch.no_grad()
def find_limits(motion: Motion, space: Space, start: Tensor, spread: Tensor, context: Tensor, dt: float) -> Limits:
    """Tries the motion at points round `start`. `context` is that of a usual step. All are 1 × … and float64."""
    sizes = torch.maximum(spread, start.abs()[:, space.place_of])
    sizes = torch.where(sizes > 0, sizes, 1.0)
    states = space.plus(
        start.expand(_PROBES, -1),
        sizes * torch.randn(_PROBES, space.errors, generator=torch.Generator().manual_seed(0)),
    )
    transitions = motion(states, context.expand(_PROBES, -1), True)[1][..., : space.errors].nan_to_num(0, 0, 0)
    is_unstable = torch.linalg.eigvals(transitions).abs().max() > 1 + 1e-4
    horizon = math.inf
    if motion.is_integrated:
        # Where two half steps end far from one whole step, the integration has blown up.
        states, lengths = states.repeat(len(_LENGTHS), 1), _LENGTHS.repeat_interleave(_PROBES).unsqueeze(1)
        whole, half = (motion.with_dt(context, dt * lengths * share) for share in (1, 0.5))
        gaps = (
            space.minus(motion(states, whole, False)[0], motion(motion(states, half, False)[0], half, False)[0]) / sizes
        )
        is_absurd = ~(gaps.abs() < _ABSURD).all(1).view(-1, _PROBES)
        if (blown := is_absurd.sum(1) > _PROBES // 2).any():
            horizon = dt * float(_LENGTHS[max(0, int(blown.int().argmax()) - 1)])
    return Limits(horizon, bool(is_unstable), _LOST * sizes[0])
