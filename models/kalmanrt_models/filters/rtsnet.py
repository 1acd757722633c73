"""RTSNet (Revach et al., arXiv 2110.04717): KalmanNet 2 forward, and a learned smoothing gain backward."""

import torch
from torch import Tensor, nn

from kalmanrt_models.filters.base import Settings
from kalmanrt_models.filters.kalmannet import direction
from kalmanrt_models.filters.kalmannet2 import KalmanNet2, KalmanNet2Settings
from kalmanrt_models.filters.network import Dense, Width, start_output_at
from kalmanrt_models.loops import TORCH, Engine, Loop, Tensors
from kalmanrt_models.systems.system import Reading, System


class BackwardWidths(Settings):
    process_encoder: Width | None = None
    state_encoder: Width | None = None
    gain_decoder: Width | None = None


class RtsNetSettings(KalmanNet2Settings):
    backward_widths: BackwardWidths = BackwardWidths()


class BackwardNetwork(nn.Module):
    def __init__(self, m: int, process: int, state: int, widths: BackwardWidths) -> None:
        super().__init__()
        self.process_encoder = Dense([m, widths.process_encoder or 5 * m])
        self.process_cell = nn.GRUCell(self.process_encoder.width, process)
        self.state_encoder = Dense([2 * m, widths.state_encoder or 10 * m])
        self.state_cell = nn.GRUCell(process + self.state_encoder.width, state)
        self.gain_decoder = Dense([state, widths.gain_decoder or min(40 * state, 1024)])
        self.gain_output = nn.Linear(self.gain_decoder.width, m * m)
        self.state_update = Dense([state + m * m, state])
        start_output_at(self.gain_output, torch.zeros(m, m))

    def forward(self, shift: Tensor, move: Tensor, process: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """G row by row, and the two next hidden states."""
        shift, move = direction(shift), direction(move)
        process = self.process_cell(self.process_encoder(shift), process)
        state = self.state_cell(torch.cat([process, self.state_encoder(torch.cat([shift, move], 1))], 1), state)
        gain = self.gain_output(self.gain_decoder(state))
        return gain, process, self.state_update(torch.cat([state, gain], 1))


class RtsNet(KalmanNet2):
    """Its step, and so its model file, is the forward filter."""

    smooths = True

    def __init__(self, system: System, settings: RtsNetSettings) -> None:
        super().__init__(system, settings)
        self.backward = BackwardNetwork(
            system.m, len(self.first_process), len(self.first_state), settings.backward_widths
        )

    def smooth(self, readings: Reading, means: Tensor, engine: Engine = TORCH) -> Tensor:
        """xˢₜ = x̂ₜ + G (xˢₜ₊₁ − f(x̂ₜ)), from xˢ = x̂ at the last step."""
        if len(means) == 1:
            return means
        hidden = (first.expand(means.shape[1], -1) for first in (self.first_process, self.first_state))
        zeros = means.new_zeros(means.shape[1], self.system.m)
        carry, rows = (
            (means[-1], zeros, zeros, torch.ones_like(zeros[:, :1]), *hidden),
            (means[:-1], *readings.at(slice(1, None))),
        )
        loop = Loop("smoothing", self, self._step_back, lambda before, after, row: after[:1])
        (earlier,) = engine.run(loop, carry, [part.flip(0) for part in rows])
        return torch.cat([earlier.flip(0), means[-1:]])

    def _step_back(self, carry: Tensors, row: Tensors) -> Tensors:
        (later, shift, move, is_last, *hidden), (mean, *reading), system = carry, row, self.system
        residual = system.space.minus(later, system.move(mean, system.context(Reading(*reading))))
        gain, *hidden = self.backward(shift, move + is_last * residual, *hidden)
        shift = (gain.unflatten(1, (system.m, system.m)) * residual.unsqueeze(1)).sum(2)
        smoothed = system.space.plus(mean, shift)
        return smoothed, shift, system.space.minus(later, smoothed), torch.zeros_like(is_last), *hidden
