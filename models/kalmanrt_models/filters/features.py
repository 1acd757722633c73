"""What a network sees of a step, in a form that depends neither on units nor on where the track is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.gate import Gated, Gates
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Prior, Reading, System


class History(NamedTuple):
    residual: Tensor  # batch × n: y − h(x̂) when each sensor was last seen
    silence: Tensor  # batch × n: the usual steps since then


def feature_count(system: System, with_context: bool) -> int:
    return 8 * system.n + 2 * system.m + 1 + with_context * len(system.statistics.context_scales)


def no_history(reading: Reading) -> History:
    return History(torch.zeros_like(reading.present), torch.zeros_like(reading.present))


def gated_prediction(
    system: System, gates: Gates, reading: Reading, belief: Belief, memory: Tensor
) -> tuple[Prior, Gated, Tensor]:
    """The prior, what the gates let a network see of it, and F P Fᵀ with their inflation. `memory` is theirs."""
    prior = system.predict(belief.mean, reading)
    moved = kalman.propagate(system, belief.covariance, prior.transition)
    gated = gates.apply(reading, prior, moved + kalman.motion_noise(system, prior), memory, has_network=True)
    return prior, gated, moved + gated.verdict.inflation


@torch.no_grad()
def features(
    system: System,
    reading: Reading,
    mean: Tensor,
    prior: Prior,
    covariance: Tensor,
    history: History,
    with_context: bool,
) -> Tensor:
    """batch × `feature_count`. `mean` is the last estimate, and `covariance` that of the prior.

    No gradient passes through: it would make training less stable and twice as slow.
    """
    projected = kalman.projected_variances(covariance, prior.measurement_jacobian)
    change = system.sensor_space.shortest(prior.innovation - history.residual) * reading.present
    squashed = torch.asinh(
        torch.cat(
            [
                prior.innovation / (projected.relu() + prior.sensor_std.square()).sqrt(),
                prior.innovation / system.statistics.typical_innovation,
                change / system.statistics.typical_change,
                system.space.minus(prior.mean, mean) / system.statistics.typical_move,
                history.silence / 10,
                kalman.variances(covariance) / system.statistics.typical_std.square(),
                reading.dt / system.dt,
            ],
            1,
        )
    )
    signed, moves, levels, step = squashed.split([3 * system.n, system.m, system.n + system.m, 1], 1)
    seen = [signed, signed.abs(), moves.abs(), levels / 2, step - math.asinh(1), 1 - reading.present]
    if with_context:
        seen.append(
            torch.asinh(
                (system.context_features(prior.mean, reading) - system.statistics.context_centres)
                / system.statistics.context_scales
            )
        )
    return torch.cat(seen, 1)


@torch.no_grad()
def remember(system: System, reading: Reading, prior: Prior, mean: Tensor, history: History) -> History:
    """The history after a step that ended at `mean`."""
    absent = 1 - reading.present
    residual = prior.innovation - (system.space.minus(mean, prior.mean).unsqueeze(1) * prior.measurement_jacobian).sum(
        2
    )
    return History(
        reading.present * residual + absent * history.residual, absent * (history.silence + reading.dt / system.dt)
    )
