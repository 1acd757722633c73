"""The test of a filter's consistency, and the rule that follows from it.

A reading is an outlier if its normalised innovation, ν / √S, is beyond about 4. Each sensor has a fading count of its
outliers, and a track is healthy while their sum is low. While it is not, evidence gathers that the fault is the
filter's own: slowly as it takes readings that still do not fit, and quickly when a gate gives way and that cures
nothing. A sensor that is wrong for a while does neither for long. With enough evidence the track is lost, and
`restart.py` starts it afresh.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt.checks import HEALTHY, LOST
from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.gate import Verdict, above, usual_variance
from kalmanrt_models.systems.system import Prior, Reading, System

_OUTLIER = 4.0  # standard deviations at which a reading counts half. At 3 it counts 0.09, and at 6 it counts 0.96
_LEAK = 0.25  # of a sensor's count, at each of its readings
_LIMIT = 1.8  # of the sum. Two outliers in a row stay below it; three do not, nor two at once
_FADE = 1 / 200  # of an unhealthy track's counts a second, so that a sensor which has fallen silent is forgotten
_LOST_SECONDS = 100  # well over the minute for which a GPS can be wrong. A row counts for one at most
_LOST_GIVE_WAYS = 4  # a jump takes one, and a burst of false readings two
_LINEAR = 1 / 12  # of a turn: no one linearised correction moves an angle further, so such a give-way loses the track
_DISCOUNT = 4  # times a sensor's usual innovation: the most noise that a network may plead


class Health(NamedTuple):
    """`kalmanrt.checks` reads these from the flat state."""

    score: Tensor  # batch × 1: healthy up to 1
    evidence: Tensor  # batch × 1: lost at 1
    restarts: Tensor  # batch × 1: a count
    outliers: Tensor  # batch × n

    @classmethod
    def of(cls, memory: Tensor) -> "Health":
        return cls(*memory.tensor_split([1, 2, 3], 1))

    def is_lost(self) -> Tensor:
        return above(self.evidence, LOST) * above(self.score, HEALTHY)


def sound_health(reading: Reading) -> Tensor:
    """The memory at a track's start."""
    return reading.dt.new_zeros(len(reading.dt), 3 + reading.present.shape[1])


@torch.no_grad()
def innovation_variance(system: System, prior: Prior, covariance: Tensor, noise: Tensor | None = None) -> Tensor:
    """The diagonal of S = H P Hᵀ + R. `noise` is the R that a network has chosen, if one has."""
    sensor_variance = prior.sensor_std.square()
    if noise is not None:  # else a network could ignore a sensor for good, and be healthy
        sensor_variance = torch.minimum(noise, _DISCOUNT**2 * usual_variance(system, prior))
    return kalman.projected_variances(covariance, prior.measurement_jacobian) + sensor_variance


@torch.no_grad()
def tested(
    system: System,
    memory: Tensor,
    reading: Reading,
    innovation: Tensor,
    variance: Tensor,
    verdict: Verdict | None = None,
) -> Tensor:
    """The next memory. `reading` and `innovation` include what the gates left out.

    A filter that takes no gates has no `verdict`, and is never found lost.
    """
    old = Health.of(memory)
    if not system.is_shortcut:  # if that overflows, the runtime takes the whole graph
        innovation = torch.minimum(innovation.abs(), 10 * _OUTLIER * variance.abs().sqrt())
    # A soft threshold shares its ONNX nodes with the filter's own products. The 0.001 keeps off subnormal numbers.
    power = (innovation.square() / (_OUTLIER**2 * variance) + 0.001).square().square()
    outliers = old.outliers * (1 - _LEAK * reading.present) + power / (1 + power)
    evidence = torch.zeros_like(old.evidence)
    if not system.is_shortcut:  # that is for a healthy track
        was_unhealthy, seconds = above(old.score, HEALTHY), reading.dt.clamp_max(1)
        outliers = outliers - old.outliers * (was_unhealthy * seconds * _FADE)
        if verdict is not None:
            evidence = was_unhealthy * (old.evidence + _new_evidence(system, outliers, seconds, verdict))
    return torch.cat(Health(outliers.sum(1, keepdim=True) / _LIMIT, evidence, old.restarts, outliers), 1)


def _new_evidence(system: System, outliers: Tensor, seconds: Tensor, verdict: Verdict) -> Tensor:
    misfits = above((outliers * (1 - verdict.is_screened)).sum(1, keepdim=True), _LIMIT)
    reach = _LINEAR * 2 * seconds.new_tensor(system.space.half_turns)  # 0 for a state that is no angle
    is_turned = (above(verdict.jumps, reach.square()) * reach.sign()).sum(1, keepdim=True)
    gives_way = verdict.gives_way.sum(1, keepdim=True).sign()
    return misfits * seconds / _LOST_SECONDS + gives_way / _LOST_GIVE_WAYS + is_turned
