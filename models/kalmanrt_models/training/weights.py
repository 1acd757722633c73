"""A copy of all that training changes in a filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter


class Weights(NamedTuple):
    parameters: dict[str, Tensor]
    corrections: dict[str, Any]

    @classmethod
    def of(cls, filter_: Filter[Any]) -> "Weights":
        parameters = {name: tensor.detach().clone() for name, tensor in filter_.named_parameters()}
        return cls(parameters, dict(filter_.system.corrections))

    @torch.no_grad()
    def put(self, filter_: Filter[Any]) -> None:
        filter_.system.correct(self.corrections)
        for name, tensor in filter_.named_parameters():
            tensor.copy_(self.parameters[name])

    def with_noises(self, share: float) -> "Weights":
        """Each noise only this share of the way from the system file's to the tuned one, on a log scale."""
        return self._scaled(lambda name: name.startswith("system.noises.log_"), share)

    def with_network(self, share: float) -> "Weights":
        """The networks' outputs times `share`. At 0, a filter that starts from the EKF is that EKF."""
        return self._scaled(lambda name: "network.output." in name, share)

    def untuned(self) -> "Weights":
        return self._scaled(lambda name: name.startswith("system."), 0)._replace(corrections={})

    def is_untuned(self) -> bool:
        return not any(own.any() for name, own in self.parameters.items() if name.startswith("system."))

    def _scaled(self, is_meant: Callable[[str], bool], share: float) -> "Weights":
        return self._replace(parameters={k: share * own if is_meant(k) else own for k, own in self.parameters.items()})
