"""What a model file says about itself, under the metadata key `kalmanrt`."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from kalmanrt.errors import ModelError, check_format

FORMAT = 1
METADATA_KEY = "kalmanrt"
SENSORS_KEY = "kalmanrt.sensors"  # a second, small ONNX graph, in base64


@dataclass(frozen=True)
class Quantity:
    """One element of a vector."""

    name: str
    unit: str = ""
    angle: bool = False


@dataclass(frozen=True)
class StateLayout:
    """The little of the flat state that a runtime knows: enough to start a track at given values."""

    size: int
    mean: int  # offset of the m estimated values
    known: int  # offset of m flags; 1 says that the value at `mean` replaces the system's `start`


@dataclass(frozen=True)
class Description:
    name: str
    filter: str
    dt: float
    states: tuple[Quantity, ...]
    observations: tuple[Quantity, ...]
    controls: tuple[Quantity, ...]
    covariance: bool
    precision: str
    state_layout: StateLayout
    system: str  # the text of the system file
    observation_std: tuple[float, ...] = ()  # the system file's, or the trained one if that is smaller

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """The names that a reading may hold: the observations, then the controls."""
        return tuple(quantity.name for quantity in (*self.observations, *self.controls))

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **asdict(self)}

    @classmethod
    def from_json(cls, text: str | bytes, source: str) -> "Description":
        """Parse the metadata. `source` names its file in messages."""
        try:
            fields = json.loads(text)
            check_format(source, "model", fields["format"], FORMAT)
            return cls(
                name=str(fields["name"]),
                filter=str(fields["filter"]),
                dt=float(fields["dt"]),
                states=_quantities(fields["states"]),
                observations=_quantities(fields["observations"]),
                controls=_quantities(fields["controls"]),
                covariance=bool(fields["covariance"]),
                precision=str(fields["precision"]),
                state_layout=StateLayout(*(int(fields["state_layout"][k]) for k in ("size", "mean", "known"))),
                system=str(fields["system"]),
                observation_std=tuple(map(float, fields.get("observation_std", ()))),
            )
        except (ValueError, KeyError, TypeError) as error:
            raise ModelError(f"{source} has damaged kalmanrt metadata ({error!r}).") from None


def _quantities(entries: list[dict[str, Any]]) -> tuple[Quantity, ...]:
    return tuple(Quantity(str(entry["name"]), str(entry["unit"]), bool(entry["angle"])) for entry in entries)
