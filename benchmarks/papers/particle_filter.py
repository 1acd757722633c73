"""The bootstrap particle filter, as a baseline."""

import numpy as np
import torch
from numpy.typing import NDArray

from kalmanrt_models.filters.kalman import cholesky
from kalmanrt_models.systems.system import Reading, System


@torch.no_grad()
def particle_means(system: System, observations: NDArray[np.float64], count: int, seed: int = 0) -> NDArray[np.float64]:
    """tracks × steps × m, from tracks × steps × n, for a system with no controls and no angles among its states."""
    random, tracks = torch.Generator().manual_seed(seed), len(observations)
    plain = Reading(*(part.expand(tracks * count, -1) for part in system.plain_reading()))
    context, means = system.context(plain), []

    def normal() -> torch.Tensor:
        return torch.randn(tracks * count, system.m, generator=random, dtype=system.dtype)

    particles = system.start(plain) + system.noises.start_std() * normal()
    for seen in system.tensor(observations).unbind(1):
        root = cholesky(system.noises.process_noise(particles, context, plain.dt))
        particles = system.move(particles, context) + (root @ normal().unsqueeze(2)).squeeze(2)
        errors = system.sensor_space.minus(
            seen.unsqueeze(1), system.observe(particles, context).view(tracks, count, -1)
        )
        weights = torch.softmax(-0.5 * (errors / system.noises.observation_std()).square().nansum(2), 1)
        grouped = particles.view(tracks, count, -1)
        means.append((weights.unsqueeze(2) * grouped).sum(1))
        # Systematic resampling: one random offset, then even steps through the weights.
        marks = (torch.arange(count) + torch.rand(tracks, 1, generator=random)) / count
        chosen = torch.searchsorted(weights.cumsum(1), marks.to(weights.dtype)).clamp(max=count - 1)
        particles = grouped.take_along_dim(chosen.unsqueeze(2), 1).flatten(0, 1)
    return torch.stack(means, 1).double().numpy()
