"""Recognising a research checkpoint, and making one of our filters of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from kalmanrt.errors import quoted
from kalmanrt_export.importing.contents import contents_of
from kalmanrt_export.importing.families import FAMILIES, Size
from kalmanrt_export.importing.layers import Layers, UnknownNetworkError
from kalmanrt_export.importing.linear_system import linear_system_text
from kalmanrt_models.checkpoint import Checkpoint, CheckpointError
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import System

_VARIANT_HELP = {
    "older": "--variant older if the network came from a top-level KalmanNet_nn.py or RTSNet_nn.py",
    "current": "--variant current if it came from inside a package, such as KNet/KalmanNet_nn.py",
}


class ResearchCheckpoint:
    """`saved` is what `path` holds."""

    def __init__(self, path: Path, saved: Any) -> None:
        self._path = path
        everything = contents_of(saved)
        for mark, (self.family, read) in FAMILIES.items():
            prefixes = [name.removesuffix(mark) for name in everything.tensors if f".{name}".endswith(f".{mark}")]
            if len(prefixes) > 1:
                places = " and ".join(quoted(prefix[:-1]) for prefix in prefixes[:4])
                raise CheckpointError(f"{path} holds several networks, under {places}. Save the one to use alone.")
            if prefixes:
                with self._reading():
                    contents = everything.under(prefixes[0])
                    self._layers = Layers(contents)
                    self._network = read(contents, self._layers)
                    self._layers.check_nothing_is_left()
                    if not self._network.variants:
                        raise UnknownNetworkError("its inputs fit none of the authors' sets of features")
                    self._system_text = linear_system_text(contents, path.stem)
                return
        held = ", ".join(map(quoted, list(everything.tensors)[:4])) or "no tensors"
        raise CheckpointError(
            f"{path} holds an unknown network: not a KalmanNet, RTSNet or Recursive KalmanNet. It has {held}."
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UnknownNetworkError as error:
            raise CheckpointError(
                f"{self._path} holds an unknown network: it is like {self.family}, but {error}."
            ) from None
        except (ValueError, TypeError, AttributeError, RuntimeError) as error:  # from a tensor's own numbers
            raise CheckpointError(f"{self._path} is damaged ({' '.join(str(error).split())[:200]}).") from None

    def facts(self) -> dict[str, Any]:
        """What `inspect` shows. It needs no system."""
        variants = self._network.variants
        return {
            "family": self.family,
            "filter": self._network.filter,
            "variant": " or ".join(variants),
            "sizes": _spelt([size for _, sizes in variants.values() for size in sizes]),
            "weights": sum(tensor.numel() for name, tensor in self._layers.weights.items() if "." in name),
            "settings": self._network.settings,
            "system": "linear, in the file" if self._system_text else "not in the file: give --system",
        }

    def to_checkpoint(self, system: System | None, variant: str | None, warn: Callable[[str], None]) -> Checkpoint:
        path, network, weights = self._path, self._network, self._layers.weights
        if system is None:
            if self._system_text is None:
                raise CheckpointError(
                    f"{path} holds {self.family} weights but no linear F and H. Give --system with a system "
                    f"file of {self.facts()['sizes']}: the f, h and start that it was trained with."
                )
            system = System(self._system_text, f"the F and H in {path}")
        filter_ = build_filter(network.filter, system, network.settings | self._variant_settings(system, variant))
        ours = filter_.state_dict()
        with self._reading():
            for name, tensor in weights.items():
                if tensor.shape != ours[name].shape:
                    raise UnknownNetworkError(f"its {name} is {tuple(tensor.shape)}, not {tuple(ours[name].shape)}")
                if not tensor.to(torch.get_default_dtype()).isfinite().all():
                    raise CheckpointError(f"{path} has weights that are not finite: its training had diverged.")
        filter_.load_state_dict(ours | weights)
        for note in network.notes:
            warn(f"{path} {note}")
        return Checkpoint(filter_)

    def _variant_settings(self, system: System, chosen: str | None) -> dict[str, Any]:
        variants, size = self._network.variants, (system.m, system.n)
        fitting = {name: settings for name, (settings, sizes) in variants.items() if size in sizes}
        if not fitting:
            raise CheckpointError(
                f"The weights in {self._path} are for {self.facts()['sizes']}, "
                f"but {system.equations.source} has {_spelt([size])}."
            )
        if chosen is None and len(fitting) > 1:
            raise CheckpointError(
                f"{self._path} does not tell which variant of {self.family} it is, and they give different "
                f"estimates. Give {', or '.join(_VARIANT_HELP[name] for name in fitting)}."
            )
        if chosen is not None and chosen not in fitting:
            raise CheckpointError(f"--variant {quoted(chosen)}: {self._path} is {' or '.join(map(repr, fitting))}.")
        return fitting[chosen or next(iter(fitting))]


def _spelt(sizes: list[Size]) -> str:
    spellings = (f"{m} state{'s' * (m != 1)} and {n} observation{'s' * (n != 1)}" for m, n in dict.fromkeys(sizes))
    return ", or ".join(spellings)
