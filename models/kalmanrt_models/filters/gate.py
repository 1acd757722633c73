"""An observation's `gate`: leave out a reading that is too far off, but believe a sensor that keeps disagreeing."""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.systems.system import Prior, Reading, System

_READINGS, _SECONDS = 10, 1.5  # a sensor must disagree for both
_REMEMBERED = 100  # innovations, by a filter that has to measure their variance


class Gated(NamedTuple):
    kept: Tensor  # batch × n: 0 for an observation that is left out, else 1
    widening: Tensor  # batch × m × m: to add to the prior's covariance
    memory: Tensor  # for each gated axis the readings, and then the seconds, that it has disagreed for


def above(values: Tensor, limit: Tensor | float) -> Tensor:
    return torch.sign(values - limit).relu()


def open_gates(system: System, reading: Reading) -> Tensor:
    """The memory at a track's start."""
    return reading.dt.new_zeros(len(reading.dt), 2 * sum(map(bool, system.equations.gates)))


def were_gated(system: System, memory: Tensor) -> Tensor:
    """batch × n: 1 for a sensor whose latest reading was left out."""
    chosen = _gated_axes(system, memory.dtype)
    return memory[:, : len(chosen)].sign() @ chosen if len(chosen) else memory.new_zeros(len(memory), system.n)


def jump_variances(sensitivity: Tensor, innovation: Tensor, variances: Tensor, floor: Tensor) -> Tensor:
    """batch × m: enough doubt in the states that each sensor reads for its whole `innovation` to be taken.

    Of all the moves that would explain an innovation, it goes by the smallest for states of these `variances`.
    """
    squares = sensitivity.square()
    weights = (innovation / ((squares * variances.unsqueeze(-2)).sum(-1) + floor)).square()
    return variances * (variances * (weights.unsqueeze(2) * squares).sum(1))


@torch.no_grad()
def gated(
    system: System,
    reading: Reading,
    innovation: Tensor,
    sensitivity: Tensor,
    covariance: Tensor,
    std: Tensor,
    memory: Tensor,
) -> Gated:
    """Each is judged against the prior, whose `covariance` this is. `std` is the sensors' own noise."""
    spread = kalman.spread(covariance, sensitivity).relu() + std.square()
    kept, gives_in, memory = _judged(system, reading, innovation, spread, memory)
    jumps = jump_variances(sensitivity, gives_in * innovation, kalman.variances(covariance).relu(), 1e-6 * spread)
    return Gated(kept, torch.diag_embed(jumps), memory)


@torch.no_grad()
def gated_by_record(
    system: System, reading: Reading, innovation: Tensor, std: Tensor, memory: Tensor
) -> tuple[Tensor, Tensor]:
    """`Gated.kept` and the memory, for a filter with no covariance. It goes by the recent innovations that it kept.

    Its memory is twice that from `open_gates`: the count of those, and their mean square, come last.
    """
    chosen, (own, record) = _gated_axes(system, innovation.dtype), memory.chunk(2, 1)
    count, square = (part @ chosen for part in record.chunk(2, 1))
    is_judged = above(count, _READINGS - 0.5)
    kept, _, own = _judged(system, reading, is_judged * innovation, torch.maximum(square, std.square()), own)
    count = (count + kept * reading.present).clamp_max(_REMEMBERED)
    square = square + kept * reading.present * (innovation.square() - square) / count.clamp_min(1)
    return kept, torch.cat([own, count @ chosen.T, square @ chosen.T], 1)


def _gated_axes(system: System, dtype: torch.dtype) -> Tensor:
    return torch.eye(system.n, dtype=dtype)[torch.tensor(system.equations.gates) > 0]


def _judged(
    system: System, reading: Reading, innovation: Tensor, spread: Tensor, memory: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """What is kept, what is believed at last, and the next memory. `spread` is each innovation's variance."""
    gates, chosen = torch.tensor(system.equations.gates, dtype=innovation.dtype), _gated_axes(system, innovation.dtype)
    is_far = above(innovation.abs(), gates * spread.sqrt()) * gates.sign()
    if not system.sensor_space.is_flat:  # a rotation is one reading
        owners = [
            v.name if v.is_rotation else part for v in system.equations.sensor_variables for part in v.parts[: v.errors]
        ]
        is_far = (is_far @ torch.tensor([[a == b for a in owners] for b in owners], dtype=is_far.dtype)).sign()
    count, seconds = (part @ chosen for part in memory.chunk(2, 1))
    goes_on = is_far + 1 - reading.present
    count, seconds = goes_on * count + is_far, goes_on * (seconds + reading.dt * count.sign())
    gives_in = is_far * above(count, _READINGS - 0.5) * above(seconds, _SECONDS)
    memory = torch.cat([(part * (1 - gives_in)) @ chosen.T for part in (count, seconds)], 1)
    return 1 - is_far + gives_in, gives_in, memory


def through_gates(
    system: System, reading: Reading, prior: Prior, covariance: Tensor, memory: Tensor
) -> tuple[Reading, Prior, Tensor | float, Tensor]:
    """The reading and the prior without what is left out, then `Gated.widening` and `Gated.memory`."""
    if not memory.shape[1]:
        return reading, prior, 0.0, memory
    kept, *rest = gated(system, reading, prior.innovation, prior.sensitivity, covariance, prior.sensor_std, memory)
    return (
        reading._replace(present=reading.present * kept),
        prior._replace(innovation=prior.innovation * kept),
        rest[0],
        rest[1],
    )
