"""KalmanNet's second architecture: three GRUs, which stand for Q, the state's covariance Σ, and S."""

import torch
from torch import Tensor, nn

from kalmanrt_models.filters.base import Settings
from kalmanrt_models.filters.kalmannet import Feature, Features, KalmanNet, direction
from kalmanrt_models.filters.network import Dense, Width, start_output_at
from kalmanrt_models.systems.system import System

_WIDEST = 1024


class Widths(Settings):
    """The output width of each layer, named as in `KalmanNet2`. Each is by default the authors', up to a cap."""

    process_encoder: Width | None = None
    process_cell: Width | None = None
    state_encoder: Width | None = None
    state_cell: Width | None = None
    state_to_innovation: Width | None = None
    innovation_encoder: Width | None = None
    innovation_cell: Width | None = None
    gain_decoder: Width | None = None
    feedback: Width | None = None


class KalmanNet2Settings(Settings):
    features: Features = ("F1", "F2", "F3", "F4")  # one that is left out reads as zeros
    swapped: bool = False  # F4 feeds Q's GRU and F3 feeds Σ's, as in the authors' current code
    widths: Widths = Widths()


class KalmanNet2(KalmanNet):
    first_process: Tensor
    first_state: Tensor
    first_innovation: Tensor

    def __init__(self, system: System, settings: KalmanNet2Settings) -> None:
        super().__init__(system, settings)
        m, n, widths = system.m, system.n, settings.widths
        self._features, self._swapped = settings.features, settings.swapped
        process, state = widths.process_cell or m * m, widths.state_cell or m * m
        innovation = widths.innovation_cell or n * n
        self._sizes = [process, state, innovation]
        self.process_encoder = Dense([m, widths.process_encoder or 5 * m])
        self.process_cell = nn.GRUCell(self.process_encoder.width, process)
        self.state_encoder = Dense([m, widths.state_encoder or 5 * m])
        self.state_cell = nn.GRUCell(process + self.state_encoder.width, state)
        self.state_to_innovation = Dense([state, widths.state_to_innovation or n * n])
        self.innovation_encoder = Dense([2 * n, widths.innovation_encoder or 10 * n])
        self.innovation_cell = nn.GRUCell(self.state_to_innovation.width + self.innovation_encoder.width, innovation)
        self.gain_decoder = Dense([state + innovation, widths.gain_decoder or min(40 * (state + innovation), _WIDEST)])
        self.gain_output = nn.Linear(self.gain_decoder.width, m * n)
        self.feedback = Dense([innovation + m * n, widths.feedback or m * m])
        self.state_update = Dense([state + self.feedback.width, state])
        start_output_at(self.gain_output, torch.zeros(m, n))
        self.register_buffer("first_process", _identity(m, process))
        self.register_buffer("first_state", torch.zeros(state))
        self.register_buffer("first_innovation", _identity(n, innovation))

    def start_from_gain(self, gain: Tensor) -> None:
        start_output_at(self.gain_output, gain)

    def first_hidden(self, mean: Tensor) -> Tensor:
        return torch.cat([self.first_process, self.first_state, self.first_innovation]).expand(len(mean), -1)

    def network_step(self, features: dict[Feature, Tensor], hidden: Tensor) -> tuple[Tensor, Tensor]:
        seen = {name: direction(v) if name in self._features else torch.zeros_like(v) for name, v in features.items()}
        for_process, for_state = (seen["F4"], seen["F3"]) if self._swapped else (seen["F3"], seen["F4"])
        process, state, innovation = hidden.split(self._sizes, 1)
        process = self.process_cell(self.process_encoder(for_process), process)
        state = self.state_cell(torch.cat([process, self.state_encoder(for_state)], 1), state)
        observed = self.innovation_encoder(torch.cat([seen["F1"], seen["F2"]], 1))
        innovation = self.innovation_cell(torch.cat([self.state_to_innovation(state), observed], 1), innovation)
        gain = self.gain_output(self.gain_decoder(torch.cat([state, innovation], 1)))
        state = self.state_update(torch.cat([state, self.feedback(torch.cat([innovation, gain], 1))], 1))
        return gain, torch.cat([process, state, innovation], 1)


def _identity(size: int, width: int) -> Tensor:
    """The authors' default start for a GRU that stands for a covariance, if it has the width of one."""
    return torch.eye(size).flatten() if width == size * size else torch.zeros(width)
