"""What a model file says about itself, under the metadata key `kalmanrt`."""

import json
import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

from kalmanrt.checks import Checks, NetworkFacts
from kalmanrt.errors import ModelError, check_format, quoted
from kalmanrt.space import Quantity as Quantity
from kalmanrt.space import Space

FORMAT = 2  # only a model with rotations or outputs has it
METADATA_KEY = "kalmanrt"
SENSORS_KEY = "kalmanrt.sensors"  # a second, small ONNX graph, in base64
_OPTIONAL = (
    "rotation",
    "outputs",
    "takes_start_std",
    "origin",
    "checks",
    "longest_step",
    "untimed",
    "networks",
    "screened",
    "held",
    "module",
    "succeeds",
)


@dataclass(frozen=True)
class StateLayout:
    """The little of the flat state that a runtime knows."""

    size: int
    mean: int  # offset of the m estimated values
    known: int  # offset of m flags; 1 says that the value at `mean` replaces the system's `start`


@dataclass(frozen=True)
class ModuleFacts:
    """Of a model that was made from a user's own code."""

    paths: tuple[str, ...]  # of the tensors that held its state,
    sizes: tuple[int, ...]  # and how many values of each
    guards: tuple[str, ...]  # the lines with a side that is not compiled
    takes_absent: bool
    takes_start: bool  # its estimate is part of that state, and so can be set


class Origin(NamedTuple):
    """Of a local frame: WGS 84, in degrees and metres."""

    latitude: float
    longitude: float
    height: float = 0.0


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
    outputs: tuple[Quantity, ...] = ()  # they are the flat state's last values
    takes_start_std: bool = False  # before the start, a variance in the triangle replaces the system's own
    origin: Origin | None = None  # of the positions that it was trained on, if they came through a map
    checks: Checks | None = None  # a model from before these, or with no covariance and no gate, has none
    longest_step: float | None = None  # in seconds: the motion is unstable over a longer one
    untimed: tuple[str, ...] = ()  # the states whose `next` ignores dt
    module: ModuleFacts | None = None
    succeeds: tuple[
        tuple[str, int], ...
    ] = ()  # the identity and the state's size of each model whose tracks it resumes

    @cached_property
    def space(self) -> Space:
        return Space(self.states)

    @property
    def errors(self) -> tuple[Quantity, ...]:
        """The covariance's axes: the states, without each rotation's w."""
        return self.space.errors

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """The names that a reading may hold: the observations, then the controls."""
        return tuple(quantity.name for quantity in (*self.observations, *self.controls))

    # After the `known` flags, the flat state has these three, and then the filter's own memory.

    @cached_property
    def running_index(self) -> int:
        """Of a flag that is 1 once the track has started."""
        return self.state_layout.known + len(self.states)

    @cached_property
    def control_indices(self) -> slice:
        """Of each control's latest value."""
        return slice(self.running_index + 1, self.running_index + 1 + len(self.controls))

    @cached_property
    def triangle_indices(self) -> slice:
        """Of the covariance's upper triangle, row by row."""
        side = len(self.errors) * self.covariance
        return slice(self.control_indices.stop, self.control_indices.stop + side * (side + 1) // 2)

    @cached_property
    def variance_indices(self) -> list[int]:
        side = len(self.errors) * self.covariance
        return [self.triangle_indices.start + row * side - row * (row - 1) // 2 for row in range(side)]

    def to_dict(self) -> dict[str, Any]:
        """What format 1 lacks is left out unless the model has it."""
        fields = {"format": 1, **asdict(self, dict_factory=_without_unused)}
        if self.outputs or any(quantity.rotation for quantity in (*self.states, *self.observations, *self.controls)):
            fields |= {"format": 2, "errors": [asdict(error, dict_factory=_without_unused) for error in self.errors]}
        return fields

    @classmethod
    def from_json(cls, text: str | bytes, source: str) -> "Description":
        """Parse the metadata. `source` names its file in messages."""
        try:
            fields = json.loads(text)
            check_format(source, "model", field(fields, "format", int), FORMAT)
            layout = field(fields, "state_layout", dict)
            description = cls(
                name=field(fields, "name", str),
                filter=field(fields, "filter", str),
                dt=float(field(fields, "dt", float, int)),
                states=_quantities(fields, "states"),
                observations=_quantities(fields, "observations"),
                controls=_quantities(fields, "controls"),
                covariance=field(fields, "covariance", bool),
                precision=field(fields, "precision", str),
                state_layout=StateLayout(*(field(layout, key, int) for key in ("size", "mean", "known"))),
                system=field(fields, "system", str),
                observation_std=tuple(field({"observation_std": []} | fields, "observation_std", list)),
                outputs=_quantities({"outputs": []} | fields, "outputs"),
                takes_start_std=field({"takes_start_std": False} | fields, "takes_start_std", bool),
                origin=origin_of(fields),
                checks=_checks(field(fields, "checks", dict)) if "checks" in fields else None,
                longest_step=float(field({"longest_step": 0} | fields, "longest_step", float, int)) or None,
                untimed=_listed({"untimed": []} | fields, "untimed", str),
                module=_module(field(fields, "module", dict)) if "module" in fields else None,
                succeeds=tuple(map(_earlier, _listed({"succeeds": []} | fields, "succeeds", list))),
            )
            description._check(fields["format"])
        except (ValueError, OverflowError, RecursionError) as error:
            raise ModelError(f"{source} has damaged kalmanrt metadata: {error}.") from None
        return description

    def _check(self, version: int) -> None:
        names, layout, noises = (*self.state_names, *self.input_names), self.state_layout, self.observation_std
        for group in (self.states, self.observations, self.controls):
            parts = "".join(quantity.name[-2:] if quantity.rotation else "-" for quantity in group)
            if parts.replace("_w_x_y_z", "").strip("-"):
                raise ValueError("a rotation is not w, x, y and z")
        rules = {
            "an output's name is used twice, or is no name": len(
                {*self.state_names, *filter(str.isidentifier, self.output_names)}
            )
            == len(self.states) + len(self.outputs),
            "format is below 1": version >= 1,
            "dt is not a number above 0": 0 < self.dt < math.inf,
            "precision is neither float32 nor float64": self.precision in ("float32", "float64"),
            "it has no states": self.states,
            "a name is used twice, or is no name": len({name for name in names if name.isidentifier()}) == len(names),
            "state_layout does not fit the states": (layout.mean, layout.known) == (0, len(self.states))
            and self.triangle_indices.stop + len(self.outputs) <= layout.size,
            "observation_std is not a number above 0 for each observation": len(noises) in (0, len(self.observations))
            and all(type(noise) in (int, float) and 0 < float(noise) < math.inf for noise in noises),
        }
        if checks := self.checks:
            rules["checks does not fit the state"] = (
                self.triangle_indices.stop <= checks.first <= layout.size - len(self.outputs) - checks.size
                and len(checks.sensors) >= (given := len(Space(self.observations).errors))
                and {*checks.gated, *checks.screened} <= {*range(len(checks.sensors))}
                and {*checks.reported} <= {*range(given)}
                and {*checks.held} <= {*range(len(self.observations))}
            )
        rules["longest_step is not above 0"] = self.longest_step is None or self.longest_step > 0
        if broken := [fault for fault, holds in rules.items() if not holds]:
            raise ValueError(broken[0])


def field(fields: Any, key: str, *kinds: type) -> Any:
    """The value of a JSON object's `key`. Raises `ValueError` unless it is of one of these types."""
    if type(fields) is not dict or key not in fields:
        raise ValueError(f"{key} is missing")
    if type(fields[key]) not in kinds:
        raise ValueError(f"{key} should be of type {kinds[0].__name__}, and is {quoted(fields[key])}")
    return fields[key]


def origin_of(fields: dict[str, Any]) -> Origin | None:
    """Raises `ValueError`."""
    if not (numbers := field({"origin": []} | fields, "origin", list)):
        return None
    limits = zip(numbers, (90, 360, 1e7), strict=False)
    if len(numbers) != 3 or not all(type(number) in (int, float) and abs(number) <= most for number, most in limits):
        raise ValueError("origin is not a latitude, a longitude and a height")
    return Origin(*map(float, numbers))


def _checks(fields: dict[str, Any]) -> Checks:
    first, sensors, is_tested = (
        field(fields, "first", int),
        _listed(fields, "sensors", str),
        field(fields, "is_tested", bool),
    )
    networks = tuple(map(_network, _listed({"networks": []} | fields, "networks", dict)))
    gated, reported, screened, held = (
        _listed({"screened": [], "held": []} | fields, key, int) for key in ("gated", "reported", "screened", "held")
    )
    return Checks(first, sensors, is_tested, gated, reported, networks, screened, held)


def _network(fields: dict[str, Any]) -> NetworkFacts:
    inputs, outputs, strongest = (
        _listed(fields, key, kind) for key, kind in (("inputs", str), ("outputs", str), ("strongest", int))
    )
    if len(strongest) != len(outputs) or not {*strongest} <= {*range(len(inputs))}:
        raise ValueError("a network's strongest does not fit its inputs and outputs")
    return NetworkFacts(field(fields, "name", str), inputs, outputs, strongest, field(fields, "weights", int))


def _module(fields: dict[str, Any]) -> ModuleFacts:
    paths, sizes, guards = _listed(fields, "paths", str), _listed(fields, "sizes", int), _listed(fields, "guards", str)
    return ModuleFacts(paths, sizes, guards, field(fields, "takes_absent", bool), field(fields, "takes_start", bool))


def _earlier(pair: list[Any]) -> tuple[str, int]:
    named = dict(zip(("identity", "size"), pair, strict=True))
    return field(named, "identity", str), field(named, "size", int)


def _listed(fields: dict[str, Any], key: str, kind: type) -> tuple[Any, ...]:
    return tuple(field({key: entry}, key, kind) for entry in field(fields, key, list))


def _quantities(fields: dict[str, Any], key: str) -> tuple[Quantity, ...]:
    return tuple(
        Quantity(
            field(entry, "name", str),
            field(entry, "unit", str),
            field(entry, "angle", bool),
            field({"rotation": False} | entry, "rotation", bool),
        )
        for entry in field(fields, key, list)
    )


def _without_unused(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in pairs if value or key not in _OPTIONAL}
