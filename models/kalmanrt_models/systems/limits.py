"""How far a system's motion can be followed through a long gap before its numbers stop meaning anything."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.motion import Motion
from kalmanrt_models.systems.schema import MOST_SUBSTEPS
from kalmanrt_models.systems.space import Space

_PROBES = 16
_LENGTHS = 20 * 2.0 ** torch.arange(20, dtype=torch.float64)  # in usual steps
_TRIED_STEPS = 2.0 ** torch.arange(-12, 10, 0.25, dtype=torch.float64)  # likewise
_CONTROLS = (1.0, 10.0, 100.0)
_STABLE = 2.8  # time constants, for a step of RK4. It is accurate up to one
_ABSURD, _LOST = 1e3, 1e4  # times a state's size


class Limits(NamedTuple):
    horizon: float  # the longest time that one step integrates
    is_unstable: bool  # the motion multiplies its errors
    ceiling: Tensor  # m: the largest standard deviations, if it does


@torch.no_grad()
def find_limits(motion: Motion, space: Space, start: Tensor, std: Tensor, context: Tensor, dt: float) -> Limits:
    """Tries the motion at points round `start`. `context` is that of a usual step. All are 1 × … and float64."""
    states, sizes = _probes(space, start, std)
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


def stable_motion(
    equations: Equations, motion: Motion, space: Space, start: Tensor, std: Tensor, context: Tensor, dt: float
) -> tuple[Motion, float]:
    """`motion`, with more substeps if RK4 cannot take the usual step, and the longest step for which it is stable."""
    longest = _longest_stable_step(motion, space, start, std, context, dt)
    if longest >= dt or not motion.is_runge_kutta:
        return motion, longest
    if (needed := motion.substeps * dt / longest) > MOST_SUBSTEPS:
        fault = (
            f"a `rate` has a time constant of about {dt / needed / _STABLE:.2g} s, which {MOST_SUBSTEPS} substeps "
            "of RK4 cannot follow. Lower dt, or write that state's exact `next`, with exp(-dt / tau)."
        )
        raise equations.error("motion.substeps", fault)
    motion = Motion(equations, substeps=min(math.ceil(_STABLE * needed), MOST_SUBSTEPS)).double()
    return motion, _longest_stable_step(motion, space, start, std, context, dt)


@torch.no_grad()
def _longest_stable_step(motion: Motion, space: Space, start: Tensor, std: Tensor, context: Tensor, dt: float) -> float:
    """Beyond it a step multiplies errors that two half steps would not, at every state and size of control tried."""
    if not motion.is_timed:
        return math.inf
    states = _probes(space, start, std)[0][: len(_CONTROLS)].repeat(len(_TRIED_STEPS), 1)
    contexts = motion.with_controls(context, torch.tensor(_CONTROLS * len(_TRIED_STEPS)).unsqueeze(1))
    contexts = motion.with_dt(contexts, dt * _TRIED_STEPS.repeat_interleave(len(_CONTROLS)).unsqueeze(1))
    transitions = motion(states, contexts, True)[1][..., : space.errors].expand(len(states), -1, -1)
    growth = torch.linalg.eigvals(transitions.nan_to_num(0, 0, 0)).abs().amax(1).view(-1, len(_CONTROLS))
    whole, half = growth[4:], growth[:-4]
    is_unstable = (whole > 1.05 * half.clamp_min(1).square()).all(1)
    return dt * float(_TRIED_STEPS[3 + int(is_unstable.int().argmax())]) if is_unstable.any() else math.inf


def _probes(space: Space, start: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """States round `start`, and the size of each axis."""
    sizes = torch.maximum(std, start.abs()[:, space.index_of])
    sizes = torch.where(sizes > 0, sizes, 1.0)
    offsets = sizes * torch.randn(_PROBES, space.errors, generator=torch.Generator().manual_seed(0))
    return space.plus(start.expand(_PROBES, -1), offsets), sizes
