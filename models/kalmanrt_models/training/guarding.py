"""How much slack the guard needs, lest it take a sensor's ordinary large errors for jumps."""

from collections.abc import Callable

import torch

from kalmanrt_models.systems.system import System
from kalmanrt_models.training.record import Record

_SLACKS = (10, 1000)


def slacken(system: System, judged: Callable[[], Record], unguarded: Record | None) -> Record:
    """Widen the guard for as long as it costs accuracy. `judged` gives the guarded filter's record, as it now is."""
    kept = judged()
    for slack in _SLACKS:
        if unguarded is None or kept.keeps_up_with(unguarded):
            break
        before = system.guard_slack.clone()
        system.guard_slack.fill_(slack)
        if kept.keeps_up_with(wider := judged()):
            system.guard_slack.copy_(before)
        else:
            kept = wider
    return kept


@torch.no_grad()
def trust_sensor_noise(system: System) -> None:
    """With no network, R means what it says. A run that is rougher than the logs must not be doubted within it."""
    system.guard_slack.clamp_(min=system.observation_std() / system.typical_innovation)
