"""Taking a research network's layers, one by one, under our names."""

import re

import torch
from torch import Tensor

from kalmanrt_export.importing.contents import Contents

_HARMLESS = ("Linear", "GRU", "ReLU", "Sequential", "Dropout", "Identity")


class UnknownNetworkError(Exception):
    """The layers are not those of the family that they resemble. The caller adds the file."""


class Layers:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._taken: set[str] = set()
        self._activations = 0
        self.weights: dict[str, Tensor] = {}

    def _take(self, theirs: str, ours: str, axes: int) -> Tensor:
        tensor = self._contents.get(theirs)
        if tensor is None or tensor.dim() != axes or not tensor.numel():
            raise UnknownNetworkError(f"it has no {'matrix' if axes == 2 else 'vector'} {theirs}")
        self._taken.add(theirs)
        self.weights[ours] = tensor
        return tensor

    def linear(self, theirs: str, ours: str) -> tuple[int, int]:
        """(inputs, outputs)"""
        outputs, inputs = self._take(f"{theirs}.weight", f"{ours}.weight", 2).shape
        self.weights[f"{ours}.bias"] = torch.zeros(outputs)
        if f"{theirs}.bias" in self._contents.tensors:
            self._take(f"{theirs}.bias", f"{ours}.bias", 1)
        return inputs, outputs

    def dense(self, theirs: list[str], ours: str) -> list[int]:
        """Linear layers that each have a ReLU. Gives the first's inputs, then each one's outputs."""
        self._activations += len(theirs)
        sizes = [self.linear(name, f"{ours}.{index}") for index, name in enumerate(theirs)]
        return [sizes[0][0], *(outputs for _, outputs in sizes)] if sizes else []

    def members(self, sequence: str) -> list[str]:
        """The names of the linear layers in a `Sequential`, in order."""
        found = (re.fullmatch(rf"{re.escape(sequence)}\.(\d+)\.weight", name) for name in self._contents.tensors)
        return [f"{sequence}.{index}" for index in sorted(int(match[1]) for match in found if match)]

    def depth(self, gru: str) -> int:
        return max(1, sum(bool(re.fullmatch(rf"{re.escape(gru)}\.weight_ih_l\d+", n)) for n in self._contents.tensors))

    def cell(self, gru: str, ours: str, layer: int = 0) -> tuple[int, int]:
        """One layer of a GRU. Gives (inputs, hidden)."""
        for part in ("bias_ih", "bias_hh"):
            self._take(f"{gru}.{part}_l{layer}", f"{ours}.{part}", 1)
        inputs, hidden = (
            self._take(f"{gru}.{p}_l{layer}", f"{ours}.{p}", 2).shape[1] for p in ("weight_ih", "weight_hh")
        )
        return inputs, hidden

    def check_nothing_is_left(self) -> None:
        """A layer that we pass over would make every estimate wrong, with no sign of it."""
        for name in self._contents.tensors:
            if name not in self._taken and re.search(r"\.(weight|bias)[^.]*$", name):
                raise UnknownNetworkError(f"it also has a layer {name}")
        origins = {name[:-1]: origin for name, origin in self._contents.origins.items() if name}
        kinds = {name: origin.rpartition(".")[2] for name, origin in origins.items() if origin.startswith("torch.nn.")}
        for name, kind in kinds.items():
            if kind not in _HARMLESS and not kind.endswith("Loss"):
                raise UnknownNetworkError(f"its layer {name} is a {kind}")
        if kinds and list(kinds.values()).count("ReLU") != self._activations:
            raise UnknownNetworkError("its ReLU layers are not where the authors have them")
