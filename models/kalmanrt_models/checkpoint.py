"""Our checkpoints: safetensors files, with the system and the settings in their metadata."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from kalmanrt.description import METADATA_KEY, origin_of
from kalmanrt.errors import KalmanrtError, check_format
from kalmanrt_logs.output import PathLike, replacing
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.registry import build_filter, filter_name
from kalmanrt_models.systems.correction import Correction
from kalmanrt_models.systems.system import System

FORMAT = 1
_OPTIONAL = (
    "system.control_limits",
    "system.log_control_scale",
    "system.clue_centres",
    "system.clue_scales",
    "system.calibration",
    "is_idle",
)
_UNUSED = ("system.typical_interval", "system.guard_slack")  # in older checkpoints

# Where a filter holds a tensor, and its key in the file.
_KEYS = {
    "system.constants.": "system.constant_",
    "system.noises.": "system.",
    "system.statistics.context_": "system.clue_",
    "system.statistics.": "system.",
    "_network.input_std": "_network.spread",
}


class CheckpointError(KalmanrtError):
    """A checkpoint cannot be used."""


@dataclass(frozen=True)
class Checkpoint:
    filter: Filter[Any]
    training: dict[str, Any] = field(default_factory=dict)  # how it came about, for `inspect`
    is_imported: bool = False  # from other people's code, which may compute something else

    def facts(self) -> dict[str, Any]:
        """What `inspect` shows beyond a model's description."""
        system = self.filter.system
        facts = {
            "settings": self.filter.settings.model_dump(mode="json"),
            "weights": sum(parameter.numel() for parameter in self.filter.lean().network_parameters())
            + sum(network.facts().weights for network in system.networks.members),
            "constants": dict(zip(map(str, system.equations.learnable), system.constants().tolist(), strict=True)),
            "training": self.training,
        }
        if system.corrections:
            facts["corrected"] = ", ".join(system.corrected_names())
        if noises := self.filter.noises():
            facts["observation_noise"] = dict(zip(system.sensor_names, noises[1].tolist(), strict=False))
            if noises[0] is not None:
                facts["state_noise"] = dict(zip(system.error_names, noises[0].tolist(), strict=True))
        return facts

    def copy(self, precision: str | None = None) -> "Checkpoint":
        old = self.filter
        system = System(
            old.system.text, old.system.equations.source, precision or old.system.precision, may_leave_out=True
        )
        system.correct(_corrections(system, {name: tensor.clone() for name, tensor in old.state_dict().items()}))
        system.origin = old.system.origin
        new = build_filter(filter_name(old), system, old.settings.model_dump(mode="json"))
        new.load_state_dict(old.state_dict())
        return Checkpoint(new, self.training, self.is_imported)

    def save(self, path: PathLike) -> None:
        with replacing(path) as draft:
            draft.write_bytes(self.to_bytes())

    def to_bytes(self) -> bytes:
        metadata = {
            "format": FORMAT,
            "filter": filter_name(self.filter),
            "settings": self.filter.settings.model_dump(mode="json"),
            "system": self.filter.system.text,
            "training": self.training,
            **({"origin": self.filter.system.origin} if self.filter.system.origin else {}),
        }
        weights = {_stored(name): tensor.clone() for name, tensor in self.filter.state_dict().items()}
        return safetensors.torch.save(weights, {METADATA_KEY: json.dumps(metadata)})


def read_safetensors(path: Path) -> tuple[str | None, dict[str, Tensor]]:
    """Our metadata, if the file has it, and the tensors."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
            return (file.metadata() or {}).get(METADATA_KEY), tensors
    except (OSError, safetensors.SafetensorError) as error:
        raise CheckpointError(f"{path} is cut off, damaged or not a checkpoint ({error}).") from None


def load_checkpoint(path: Path, system: System | None = None) -> Checkpoint:
    """`system` takes the place of the one that the checkpoint holds, and must have the same sizes."""
    text, weights = read_safetensors(path)
    if text is None:
        raise CheckpointError(f"{path} is a safetensors file, but not a kalmanrt checkpoint.")
    try:
        metadata = json.loads(text)
        check_format(path, "checkpoint", metadata["format"], FORMAT, CheckpointError)
        stored = System(metadata["system"], f"the system in {path}", may_leave_out=True)
        if system is not None and _sizes(system) != _sizes(stored):
            raise CheckpointError(
                f"{path} was trained for {_sizes(stored)}, but {system.equations.source} has {_sizes(system)}."
            )
        filter_ = build_filter(metadata["filter"], system or stored, _settings(metadata))
        if not getattr(filter_.settings, "controls", False):  # so another system file may have other controls
            weights = {name: tensor for name, tensor in weights.items() if ".clue_" not in name}
        weights = {name: tensor for name, tensor in weights.items() if not name.endswith(_UNUSED)}
        if corrections := _corrections(stored, weights):
            if system is not None and _formulas(system) != _formulas(stored):
                raise CheckpointError(
                    f"{path} holds corrections to the f and h that it was trained with, and "
                    f"{system.equations.source} has others. Train afresh with that file."
                )
            filter_.system.correct(corrections)
        names = {_stored(name): name for name in filter_.state_dict()}
        unmeasured = {name: value for name, value in filter_.state_dict().items() if _stored(name).endswith(_OPTIONAL)}
        filter_.load_state_dict(unmeasured | {names.get(name, name): tensor for name, tensor in weights.items()})
        filter_.system.origin = origin_of(metadata)
        training = dict(metadata["training"])
    except (ValueError, LookupError, TypeError, RuntimeError) as error:
        raise CheckpointError(f"{path} is damaged: {' '.join(repr(error).split())[:300]}") from None
    if broken := [name for name, tensor in weights.items() if not tensor.isfinite().all()]:
        raise CheckpointError(f"{path} is damaged: its tensor {broken[0]} is not finite.")
    return Checkpoint(filter_, training)


def _stored(name: str) -> str:
    for held, stored in _KEYS.items():
        name = name.replace(held, stored)
    return name


def _settings(metadata: dict[str, Any]) -> dict[str, Any]:
    """A network that does not say that it sees the controls does not."""
    return ({"controls": False} if metadata["filter"] in ("adaptive", "rkn") else {}) | dict(metadata["settings"])


def _corrections(system: System, weights: dict[str, Tensor]) -> dict[str, Correction]:
    found = {}
    for part in ("motion", "sensors"):
        prefix = f"system.corrections.{part}."
        if tensors := {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}:
            found[part] = Correction([state.turn for state in system.states], **tensors)
    return found


def _formulas(system: System) -> tuple[Any, ...]:
    equations, motion = system.equations, system.equations.file.motion
    motion_formulas = equations.next, equations.rates, equations.rate_matrix, motion.taylor_order, motion.substeps
    return *motion_formulas, equations.models, system.precision


def _sizes(system: System) -> str:
    noisy = f", {len(system.noises.first_control_std)} noisy controls" * bool(len(system.noises.first_control_std))
    networks = "".join(
        f", a network of {terms.weights:,} weights from {', '.join(terms.labels)} to {', '.join(terms.entry.outputs)}"
        for terms in system.equations.networks
    )
    return (
        f"{system.m} states, {system.n} observations{noisy}{networks} and {system.constants.count} learnable constants"
    )
