"""KalmanNet's first architecture: one recurrent network from the features to the gain."""

import torch
from pydantic import Field
from torch import Tensor

from kalmanrt_models.filters.base import Settings
from kalmanrt_models.filters.kalmannet import Feature, Features, GainMemory, KalmanNet, direction
from kalmanrt_models.filters.network import NetworkShape, RecurrentNetwork, Width, start_output_at
from kalmanrt_models.systems.system import Reading, System


class KalmanNet1Settings(Settings):
    features: Features = ("F2", "F4")
    layers: int = Field(default=1, ge=1, le=16)
    encoder: Width | None = None  # each width is by default the authors', up to a cap
    hidden: Width | None = None
    decoder: Width | None = None
    extended_start: bool = False  # as their code for nonlinear systems: x̂₋₁ = 0 and y₀ = h(f(x₀))


class KalmanNet1(KalmanNet):
    def __init__(self, system: System, settings: KalmanNet1Settings) -> None:
        super().__init__(system, settings)
        m, n = system.m, system.n
        self._features, self._extended_start = settings.features, settings.extended_start
        shape = NetworkShape(
            encoder=(settings.encoder or min(80 * (m + n), 256),),
            hidden=settings.hidden or min(10 * (m * m + n * n), 96),
            layers=settings.layers,
            decoder=(settings.decoder or min(max(4 * m * n, 16), 256),),
        )
        inputs = sum(n if feature in ("F1", "F2") else m for feature in settings.features)
        self.network = RecurrentNetwork(inputs, shape, m * n).silenced()

    def start_from_gain(self, gain: Tensor) -> None:
        start_output_at(self.network.output, gain)

    def first_hidden(self, mean: Tensor) -> Tensor:
        return self.network.begin(mean)

    def begin(self, mean: Tensor, reading: Reading) -> GainMemory:
        memory = super().begin(mean, reading)
        if not self._extended_start:
            return memory
        context = self.system.context(reading)
        return memory._replace(
            observations=self.system.observe(self.system.move(mean, context), context),
            move=mean[:, self.system.space.index_of],
        )

    def network_step(self, features: dict[Feature, Tensor], hidden: Tensor) -> tuple[Tensor, Tensor]:
        gain, hidden = self.network(torch.cat([direction(features[name]) for name in self._features], 1), hidden)
        return gain, hidden
