"""What no network can be trusted to have learned, as logs seldom hold it: a wild value, and a true jump."""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.gate import above, jump_variances, open_gates, through_gates
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Prior, Reading, System

# A surprise is an innovation over its usual size, widened by the doubt in the prior. R would not do for that:
# training may leave it anywhere, as the network rescales it.
_USUAL, _WILD = 3.0, 100.0
_PATIENCE = 750.0  # for the sum of surprises beyond the usual, at the slowest sensor's rate
_LONG = 100  # intervals of the slowest sensor: after such a step, the prior is the one to doubt
_FEWEST = 10  # readings before a jump is believed, however large


class Guarded(NamedTuple):
    reading: Reading  # with wild observations absent, and wild controls at their last values
    prior: Prior
    moved: Tensor  # F P Fᵀ
    widening: Tensor  # batch × m × m: to add to the prior's covariance
    carries_on: Tensor  # batch × 1: 0 at the step that gives in to a jump, else 1
    doubt: Tensor  # batch × n: how near each sensor is to being believed, from 0 to 1
    gates: Tensor


def no_doubt(system: System, reading: Reading) -> tuple[Tensor, Tensor, Tensor]:
    """What a guarded filter remembers at first: the doubt, the latest controls that were not wild, and the gates."""
    return torch.zeros_like(reading.present), torch.zeros_like(reading.controls), open_gates(system, reading)


def guarded_predict(
    system: System, reading: Reading, belief: Belief, doubt: Tensor, controls: Tensor, gates: Tensor
) -> Guarded:
    """Leave out a wild value. But once a sensor has disagreed for long, believe it, and start afresh.

    Then the states that it reads become as unsure as its innovation is large, and all as unsure as at a start.
    """
    is_wild = above(reading.controls.abs(), system.control_limits)
    reading = reading._replace(controls=(1 - is_wild) * reading.controls + is_wild * controls)
    prior = system.predict(belief.mean, reading)
    moved = kalman.propagate(system, belief.covariance, prior.transition)
    if gates.shape[1]:
        reading, prior, opening, gates = through_gates(
            system, reading, prior, moved + kalman.motion_noise(system, prior), gates
        )
        moved = moved + opening
    with torch.no_grad():
        noise = system.typical_innovation.square()
        if any(varies := system.sensor_variation.varies):
            noise = noise + prior.sensor_std.square() * torch.tensor(varies, dtype=noise.dtype)
        spread = kalman.spread(moved + prior.noise, prior.sensitivity).relu() + noise
        surprise = prior.innovation.abs() / (spread.sqrt() * system.guard_slack)
        disagrees, is_wild = above(surprise, _USUAL), above(surprise, _WILD)
        pace = system.typical_interval / system.typical_interval.max() / _PATIENCE
        rise = torch.tanh(_FEWEST * pace * (surprise - _USUAL).relu()) / _FEWEST
        rise = rise + disagrees * above(reading.dt, _LONG * system.typical_interval.max())
        doubt = (disagrees + 1 - reading.present) * doubt + rise
        gives_in = above(doubt, 1 - 0.5 / _FEWEST)
        carries_on = (1 - gives_in.sum(1, keepdim=True)).relu()
        is_kept = 1 - is_wild * (1 - gives_in)
        jumps = jump_variances(
            prior.sensitivity, gives_in * prior.innovation, system.typical_std.square(), 1e-4 * noise
        )
        widening = torch.diag_embed(jumps + (1 - carries_on) * system.start_std().square())
    return Guarded(
        reading._replace(present=reading.present * is_kept),
        prior._replace(innovation=prior.innovation * is_kept),
        moved,
        widening,
        carries_on,
        doubt * (1 - gives_in),
        gates,
    )
