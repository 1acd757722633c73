"""Recognising a research checkpoint, and making one of our filters of it."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from kalmanrt.errors import quoted
from kalmanrt_export.importing.contents import Contents, contents_of
from kalmanrt_export.importing.families import FAMILIES, UNSUPPORTED, UNSUPPORTED_CLASSES, Size
from kalmanrt_export.importing.layers import Layers, UnknownNetworkError
from kalmanrt_export.importing.linear_system import control_matrix, has_noises, linear_system_text
from kalmanrt_export.importing.trial import STEPS, TRACKS, Trial, decibels
from kalmanrt_models.checkpoint import Checkpoint, CheckpointError
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import System

_OWN_CODE = """Export it from Python, with its own code:

    import kalmanrt
    net = ...  # build it, load its weights, and call net.eval()
    kalmanrt.export_module(
        net, "tracker.onnx", reset=lambda: net.reset(), step=lambda y: net.step(y),
        example=readings, states=["x", "v"], observations=["range"], dt=0.1)"""
_ADVICE = (
    "Give --variant current for code from KalmanNet_TSP of February 2024 or later, and --variant older for any "
    "other. Or have export find out, with --expect ESTIMATES.csv --log LOG.csv from your own code."
)


class ResearchCheckpoint:
    """`saved` is what `path` holds."""

    def __init__(self, path: Path, saved: Any) -> None:
        self._path = path
        everything = contents_of(saved)
        _refuse_unsupported(path, everything)
        for mark, (self.family, read) in FAMILIES.items():
            prefixes = [name.removesuffix(mark) for name in everything.tensors if f".{name}".endswith(f".{mark}")]
            if len(prefixes) > 1:
                indices = " and ".join(quoted(prefix[:-1]) for prefix in prefixes[:4])
                raise CheckpointError(f"{path} holds several networks, under {indices}. Save the one to use alone.")
            if prefixes:
                with self._reading():
                    self._contents = contents = everything.under(prefixes[0])
                    self._layers = Layers(contents)
                    self._network = read(contents, self._layers)
                    self._layers.check_nothing_is_left()
                    if not self._network.variants:
                        raise UnknownNetworkError("its inputs fit none of the authors' sets of features")
                    self._system_text = linear_system_text(contents, path.stem)
                return
        held = ", ".join(map(quoted, list(everything.tensors)[:4])) or "no tensors"
        raise CheckpointError(
            f"{path} holds an unknown network: not a KalmanNet, RTSNet or Recursive KalmanNet. "
            f"It has {held}. {_OWN_CODE}"
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UnknownNetworkError as error:
            raise CheckpointError(
                f"{self._path} holds an unknown network: it is like {self.family}, but {error}. {_OWN_CODE}"
            ) from None
        except (ValueError, TypeError, AttributeError, RuntimeError) as error:  # from a tensor's own numbers
            raise CheckpointError(f"{self._path} is damaged ({' '.join(str(error).split())[:200]}).") from None

    def facts(self) -> dict[str, Any]:
        """What `inspect` shows. It needs no system."""
        variants = self._network.variants
        return {
            "family": self.family,
            "filter": self._network.filter,
            "variant": self._network.known_variant or " or ".join(variants),
            "sizes": _spelt([size for _, sizes in variants.values() for size in sizes]),
            "weights": sum(tensor.numel() for name, tensor in self._layers.weights.items() if "." in name),
            "settings": self._network.settings,
            "system": "linear, in the file" if self._system_text else "not in the file: give --system",
        }

    def to_checkpoint(self, system: System | None, variant: str | None, warn: Callable[[str], None]) -> Checkpoint:
        """The filter is tried on simulated tracks: to choose its variant if need be, and to warn if it does badly."""
        candidates, path, network = self.candidates(system, variant), self._path, self._network
        if variant is None and network.known_variant in candidates:
            candidates = {network.known_variant: candidates[network.known_variant]}
        trial = Trial(next(iter(candidates.values())).filter.system)
        errors = {name: trial.errors(checkpoint.filter) for name, checkpoint in candidates.items()}
        tracks = f"{TRACKS} tracks of {STEPS} steps simulated from the system"
        chosen = next(iter(errors))
        if len(errors) > 1:
            scores = " and ".join(f"{name} has {decibels(error):.2f} dB" for name, error in errors.items())
            fact = f"{path} does not tell which variant of {self.family} it is. On {tracks}, {scores} of MSE"
            if best := trial.clear_best(errors):
                warn(f"{fact}, so {(chosen := best)} was chosen. --variant overrides this.")
            elif network.usual:
                warn(f"{fact}, which does not settle it. It is taken as {(chosen := network.usual)}. {_ADVICE}")
            else:
                raise CheckpointError(f"{fact}, which does not settle it. {_ADVICE}")
        self.tell_notes(warn)
        if complaint := trial.complaint(errors[chosen], knows_noises=system is not None or has_noises(self._contents)):
            warn(
                f"The filter of {path} {complaint} on {tracks}. Check the system's f, h and start, and whether the "
                "forward pass was changed: `export --expect` compares with your own code. "
                "Rough noises in the system can cause this too."
            )
        return candidates[chosen]

    def tell_notes(self, warn: Callable[[str], None]) -> None:
        for note in self._network.notes:
            warn(f"{self._path} {note}")

    def candidates(self, system: System | None, variant: str | None) -> dict[str, Checkpoint]:
        """A filter for each variant that fits the system, or for `variant` alone."""
        path = self._path
        if system is None:
            if self._system_text is None:
                raise CheckpointError(
                    f"{path} holds {self.family} weights but no linear F and H. Give --system with a system "
                    f"file of {self.facts()['sizes']}: the f, h and start that it was trained with."
                )
            system = System(self._system_text, f"the F and H in {path}")
        built = {name: self._build(system, settings) for name, settings in self._fitting(system, variant).items()}
        with self._reading():
            driving = control_matrix(self._contents, system.m)
        if driving is not None and not system.controls:
            raise CheckpointError(
                f"{path} holds a control matrix G for {driving.shape[1]} control(s), and {system.equations.source} "
                "has none. Add them to its `controls`, and G u to its motion."
            )
        return built

    def _build(self, system: System, settings: dict[str, Any]) -> Checkpoint:
        filter_ = build_filter(self._network.filter, system, self._network.settings | settings)
        ours, weights = filter_.state_dict(), self._layers.weights
        with self._reading():
            for name, tensor in weights.items():
                if tensor.shape != ours[name].shape:
                    raise UnknownNetworkError(f"its {name} is {tuple(tensor.shape)}, not {tuple(ours[name].shape)}")
                if not tensor.to(torch.get_default_dtype()).isfinite().all():
                    raise CheckpointError(f"{self._path} has weights that are not finite: its training had diverged.")
        filter_.load_state_dict(ours | weights)
        return Checkpoint(filter_, is_imported=True)

    def _fitting(self, system: System, chosen: str | None) -> dict[str, dict[str, Any]]:
        variants, size = self._network.variants, (system.m, system.n)
        fitting = {name: settings for name, (settings, sizes) in variants.items() if size in sizes}
        if not fitting:
            raise CheckpointError(
                f"The weights in {self._path} are for {self.facts()['sizes']}, "
                f"but {system.equations.source} has {_spelt([size])}."
            )
        if chosen is not None and chosen not in fitting:
            raise CheckpointError(f"--variant {quoted(chosen)}: {self._path} is {' or '.join(map(repr, fitting))}.")
        return fitting if chosen is None else {chosen: fitting[chosen]}


def _refuse_unsupported(path: Path, contents: Contents) -> None:
    for marks, names in ((UNSUPPORTED, contents.tensors), (UNSUPPORTED_CLASSES, contents.origins.values())):
        for mark, family in marks.items():
            if any(re.search(mark, name) for name in names):
                raise CheckpointError(
                    f"{path} holds {family}. kalmanrt cannot rebuild that family from its file. {_OWN_CODE}"
                )


def _spelt(sizes: list[Size]) -> str:
    spellings = (f"{m} state{'s' * (m != 1)} and {n} observation{'s' * (n != 1)}" for m, n in dict.fromkeys(sizes))
    return ", or ".join(spellings)
