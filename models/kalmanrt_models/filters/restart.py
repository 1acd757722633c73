"""Starting a lost track afresh, within its step."""

import torch
from torch import Tensor

from kalmanrt_models.filters.health import Health
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading, System

_LIFETIME = 10_000  # usual steps, over which a bias stays within about its `start_std`


class Restart:
    """The covariance goes back to `start_std`. So do two kinds of state to their `start`: one that starts from
    observations, and a bias, whose estimate has soaked up the fault. The others keep their estimates."""

    def __init__(self, system: System) -> None:
        self._system = system
        space, waits = system.space, system.start_needs.any(0)
        owners = torch.tensor(system.space_owners)[space.axis_of]
        is_turning = torch.tensor([state.rotation for state in system.states])
        waits |= is_turning & torch.isin(owners, owners[waits])  # a rotation starts whole
        self._starts_anew = (waits | (_are_biases(system)[space.axis_of] & ~is_turning)).to(system.dtype)
        self._needed = system.start_needs.any(1).to(system.dtype)

    def is_due(self, health: Tensor, reading: Reading) -> Tensor:
        """batch × 1. A lost track goes on until a reading has the observations that its `start` needs."""
        absent = 1 - self._system.present_values(reading)[:, : len(self._needed)]
        return Health.of(health).is_lost() * (1 - (absent * self._needed).sum(1, keepdim=True)).relu()

    def belief(self, is_due: Tensor, old: Belief, reading: Reading) -> Belief:
        system, anew = self._system, is_due * self._starts_anew
        covariance = old.covariance * (1 - is_due).unsqueeze(2) + system.noises.start_covariance() * is_due.unsqueeze(2)
        return Belief((1 - anew) * old.mean + anew * system.start(reading), covariance)


@torch.no_grad()
def _are_biases(system: System) -> Tensor:
    """m: the states that nothing drives, and that neither their motion nor their noise takes far from their start."""
    equations, reading = system.equations, system.plain_reading()
    if equations.rate_matrix is not None:
        return torch.zeros(system.m, dtype=torch.bool)
    inputs = {*equations.variables, *equations.controls, *equations.network_symbols, *equations.derived}
    is_alone = [
        (equations.next[index].free_symbols | rate.free_symbols) & inputs <= {equations.states[index]}
        for index, rate in zip(system.space.index_of, equations.rates, strict=True)
    ]
    start, context = system.start(reading), system.context(reading)
    moved, transition, _ = system.linearised_motion(start, context)
    decay = transition.diagonal(dim1=-2, dim2=-1).flatten().double().square()
    steps = (1 / (1 - decay).relu()).clamp_max(_LIFETIME)  # over which its noise adds up
    wander = steps * system.noises.process_noise(start, context, reading.dt)[0].diagonal()
    stays = (
        (system.space.minus(moved, start)[0] == 0) & (decay <= 1) & (wander <= 2 * system.noises.start_std().square())
    )
    return torch.tensor(is_alone) & stays
