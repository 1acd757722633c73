"""The test of a filter's consistency, and the rule that follows from it.

Each sensor has a leaky CUSUM of its normalised innovation squared, NIS = ν² / S. A track is healthy while their sum is
low. While it is not, evidence gathers that the fault is the filter's own: slowly as it takes readings that still do
not fit, and quickly when a gate gives way and that cures nothing. A sensor that is wrong for a while does neither for
long. With enough evidence the track is lost, and `restart.py` starts it afresh.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt.checks import LOST
from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.gate import Verdict, above
from kalmanrt_models.systems.system import Prior, Reading, System

_ALLOWED, _MOST = 3.0**2, 7.0**2  # NIS adds to the CUSUM above the first, and counts no further than the second
_LIMIT = 1.5 * (_MOST - _ALLOWED)  # of the sum. One outlier stays below it, and two do not
_LEAK = 0.25  # of a sensor's CUSUM, at each of its readings. It also loses 1 a second, lest a dead sensor's stay
_FAR_BEYOND = 2  # times the limit: a filter that is only too sure of itself gains nothing by a restart
_LOST_SECONDS = 100  # well over the minute for which a GPS can be wrong. A row counts for a second at most
_LOST_GIVE_WAYS = 4  # a jump takes one, and a burst of false readings two
_DISCOUNT = 4  # times a sensor's usual innovation: the most noise that a network may plead


class Health(NamedTuple):
    """`kalmanrt.checks` reads these from the flat state."""

    score: Tensor  # batch × 1: healthy up to 1
    evidence: Tensor  # batch × 1: lost at 1
    restarts: Tensor  # batch × 1: a count
    cusums: Tensor  # batch × n

    @classmethod
    def of(cls, memory: Tensor) -> "Health":
        return cls(*memory.tensor_split([1, 2, 3], 1))

    def is_lost(self) -> Tensor:
        return above(self.evidence, LOST)


def sound_health(reading: Reading) -> Tensor:
    """The memory at a track's start."""
    return reading.dt.new_zeros(len(reading.dt), 3 + reading.present.shape[1])


@torch.no_grad()
def innovation_variance(system: System, prior: Prior, covariance: Tensor, noise: Tensor | None = None) -> Tensor:
    """The diagonal of S = H P Hᵀ + R. `noise` is the R that a network has chosen, if one has."""
    own = prior.sensor_std.square()
    if noise is not None:  # else a network could ignore a sensor for good, and be healthy
        own = torch.minimum(noise, _DISCOUNT**2 * (own + system.typical_innovation.square()))
    return kalman.spread(covariance, prior.sensitivity).relu() + own


@torch.no_grad()
def tested(
    memory: Tensor, reading: Reading, innovation: Tensor, variance: Tensor, verdict: Verdict | None = None
) -> Tensor:
    """The next memory. `reading` and `innovation` include what the gates left out.

    A filter that takes no gates has no `verdict`, and is never found lost.
    """
    old, seconds = Health.of(memory), reading.dt.clamp_max(1)
    nis = (innovation.square() / variance).clamp_max(_MOST)
    cusums = (old.cusums + nis - reading.present * (_ALLOWED + _LEAK * old.cusums) - seconds).relu()
    score = cusums.sum(1, keepdim=True) / _LIMIT
    if verdict is None:
        return torch.cat(old._replace(score=score, cusums=cusums), 1)
    taken = cusums * (1 - verdict.left_out)  # a gate's own patience says how long its sensor may be left out
    misfits = above(taken.sum(1, keepdim=True) / _LIMIT, _FAR_BEYOND) * seconds / _LOST_SECONDS
    give_ways = verdict.gives_way.sum(1, keepdim=True).sign() / _LOST_GIVE_WAYS
    return torch.cat(Health(score, above(score, 1) * (old.evidence + misfits + give_ways), old.restarts, cusums), 1)
