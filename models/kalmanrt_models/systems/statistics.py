"""The statistics of the training data: the sizes against which a network's features are measured."""

import torch
from torch import Tensor, nn

_NO_LIMIT = 1e30


class Statistics(nn.Module):
    """Until training has measured them, an innovation is as large as its sensor's noise, and all else is 1."""

    typical_std: Tensor  # m: of an EKF's estimate
    typical_move: Tensor  # m: in one step
    typical_innovation: Tensor  # n
    typical_change: Tensor  # n: of an innovation, since the last residual
    control_limits: Tensor  # a control beyond its limit counts as absent
    context_centres: Tensor  # this and the next are of `System.context_features`
    context_scales: Tensor

    def __init__(self, states: int, observation_std: Tensor, controls: int, context_features: int) -> None:
        super().__init__()
        self.register_buffer("typical_std", torch.ones(states))
        self.register_buffer("typical_move", torch.ones(states))
        self.register_buffer("typical_innovation", observation_std.clone())
        self.register_buffer("typical_change", observation_std.clone())
        self.register_buffer("control_limits", torch.full((controls,), _NO_LIMIT))
        self.register_buffer("context_centres", torch.zeros(context_features))
        self.register_buffer("context_scales", torch.ones(context_features))

    def has_control_limits(self) -> bool:
        return bool((self.control_limits < _NO_LIMIT / 2).any())
