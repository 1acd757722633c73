"""The keys of a system file, and the messages for getting them wrong."""

import math
import re
import tomllib
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from kalmanrt.errors import KalmanrtError, quoted, suggestion

FORMAT = 3
MOST_SUBSTEPS = 100
MAX_SIZE = 64  # of the state vector, and of the observation vector
_KEY = re.compile(r"""\s*(?:\[+([\w ."'-]+)\]+\s*(?:#|$)|([\w."'-][\w ."'-]*)=)""")  # a table's, or a value's


class SystemFileError(KalmanrtError):
    def __init__(self, source: str, key: str, fault: str) -> None:
        super().__init__(f"{source}: {key}: {fault}" if key else f"{source}: {fault}")
        self._parts = source, key, fault

    def with_line(self, text: str) -> "SystemFileError":
        """The same, with the first line of `text` that sets the most of its key."""
        source, key, fault = self._parts
        wanted, table, best = key.partition(",")[0].split("."), list[str](), (0, 0)
        for number, line in enumerate(text.split("\n"), 1):
            if match := _KEY.match(line):
                path = re.findall(r"[\w-]+", match[1] or match[2])
                table, path = (path, path) if match[1] else (table, table + path)
                if len(path) > best[0] and path == wanted[: len(path)]:
                    best = len(path), number
        return SystemFileError(source, key, f"{fault} See line {best[1]}.") if best[0] else self


def _formula(value: object) -> str | float:
    if isinstance(value, str) or (type(value) is int and abs(value) < 1e300):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise ValueError("should be a finite number, or an expression in quotes")


def _formulas(value: object) -> object:
    return [*map(_formula, value)] if isinstance(value, list) and value else _formula(value)


def _numbers(value: object) -> object:
    entries: list[Any] = value if isinstance(value, list) and value else [value]
    if any(isinstance(_formula(entry), str) for entry in entries):
        raise ValueError("should be a valid number, or a list of numbers")
    return [*map(float, entries)] if entries is value else float(entries[0])


def _for_each_part(kind: type, what: str) -> PlainValidator:
    def checked(value: object) -> object:
        if any(type(entry) is not kind for entry in (value if isinstance(value, list) else [value])):
            raise ValueError(f"should be {what}, or a list with that for each part")
        return value

    return PlainValidator(checked)


Formula = Annotated[str | float, PlainValidator(_formula)]
Formulas = Annotated[str | float | list[Any], PlainValidator(_formulas)]  # one for all parts, or one for each
Matrix = list[list[Formula]]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Constant(Table):
    value: Annotated[float | list[float], PlainValidator(_numbers)]
    learn: bool = False


class Learnable(Table):
    value: float
    learn: bool = False


def _delay(value: object) -> object:
    if not isinstance(value, dict):
        return _formula(value)
    try:
        return Learnable.model_validate(value)
    except ValidationError:
        raise ValueError("should be a number, an expression, or as { value = 0.1, learn = true }") from None


class Gate(Table):
    sigmas: float = Field(gt=0)
    patience: float | None = Field(default=None, gt=0, allow_inf_nan=True)  # seconds
    joint: bool = False


def _gate(value: object) -> object:
    return value if isinstance(value, dict) else {"sigmas": value}


class Shaped(Table):
    size: Literal[2, 3] | None = None
    parts: list[str] | None = Field(default=None, min_length=1, max_length=256)
    rotation: bool = False
    noise_std: Formulas | None = None
    angle: Annotated[bool | list[bool], _for_each_part(bool, "true or false")] = False
    unit: Annotated[str | list[str], _for_each_part(str, "text")] = ""


class State(Shaped):
    next: Formulas | None = None
    rate: Formulas | None = None
    start: Formulas | None = None
    start_std: Formulas = 1.0
    min: Formulas | None = None
    max: Formulas | None = None


class Sensed(Shaped):
    when: Formulas | None = None
    optional: bool = False  # a log or a map need not have it


class Observation(Sensed):
    model: Formulas | None = None
    noise_covariance: Matrix | None = None
    held: bool = False
    gate: Annotated[Gate, BeforeValidator(_gate)] | None = None
    delay: Annotated[str | float | Learnable, PlainValidator(_delay)] = 0.0
    value: Formulas | None = None


class Control(Sensed):
    pass


class Network(Table):
    inputs: list[Formula] = Field(min_length=1, max_length=MAX_SIZE)
    outputs: list[str] = Field(min_length=1, max_length=MAX_SIZE)
    hidden: int = Field(default=32, ge=1)
    memory: bool = True


class Motion(Table):
    rate_matrix: Matrix | None = None
    taylor_order: int | None = Field(default=None, ge=1, le=20)
    substeps: int = Field(default=1, ge=1, le=MOST_SUBSTEPS)
    noise_covariance: Matrix | None = None
    start_covariance: Matrix | None = None  # it may stand beside that, or at the top


class Fault(Table):
    kind: Literal["outage", "offset", "scale"]
    observations: list[str] = Field(min_length=1)
    every: float = Field(gt=0)
    lasts: float = Field(gt=0)
    size: float = 0.0


class Simulation(Table):
    next: dict[str, Formulas] = {}
    start: dict[str, Formulas] = {}
    controls: dict[str, Formulas] = {}
    wander: float | None = Field(default=None, gt=0)
    every: dict[str, Annotated[float, Field(gt=0)]] = {}
    faults: list[Fault] = []


class Training(Table):
    outages: dict[str, Annotated[float, Field(ge=0)]] = {}


def _constant(value: object) -> object:
    return value if isinstance(value, dict) else {"value": value}


def _controls(value: object) -> object:
    if not isinstance(value, list):
        return value
    if not all(isinstance(name, str) for name in value):
        raise ValueError("should be a list of names, or a table")
    if len(set(value)) < len(value):
        raise ValueError("a name is already used in controls")
    return {name: {} for name in value}


class SystemFile(Table):
    format: int = FORMAT
    name: str = Field(min_length=1)
    dt: float = Field(gt=0)
    controls: Annotated[dict[str, Control], BeforeValidator(_controls)] = {}
    precision: Literal["float32", "float64"] = "float32"
    constants: dict[str, Annotated[Constant, BeforeValidator(_constant)]] = {}
    definitions: dict[str, Formulas] = {}
    networks: dict[str, Network] = Field(default={}, max_length=8)
    features: list[Formula] = Field(default=[], max_length=MAX_SIZE)
    outputs: dict[str, Formulas] = Field(default={}, max_length=MAX_SIZE)
    states: dict[str, State] = Field(min_length=1)
    observations: dict[str, Observation] = Field(default={})
    start_covariance: Matrix | None = None
    motion: Motion = Motion()
    simulation: Simulation = Simulation()
    training: Training = Training()


def parse_system_file(text: str, source: str) -> SystemFile:
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SystemFileError(source, "", f"not valid TOML: {error}.") from None
    if isinstance(version := tables.get("format"), int) and version > FORMAT:
        raise SystemFileError(source, "format", f"this kalmanrt reads up to format {FORMAT}. Upgrade kalmanrt.")
    try:
        return SystemFile.model_validate(tables)
    except ValidationError as error:
        raise SystemFileError(source, *explain(error, SystemFile)) from None


def explain(error: ValidationError, root: type[BaseModel]) -> tuple[str, str]:
    """The key and the fault that matter most: a misspelt key also shows as a missing one."""
    first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    key = ".".join(map(str, first["loc"]))
    if first["type"] == "extra_forbidden":
        return (key, f"unknown key. {suggestion(first['loc'][-1], _table_at(root, first['loc'][:-1]).model_fields)}")
    if first["type"] == "missing":
        return key, "this key is missing."
    if first["type"] == "too_long":
        return key, "there may be {max_length}, and there are {actual_length}.".format(**first["ctx"])
    fault = "should be a table" if first["type"] in ("model_type", "dict_type") else first["msg"]
    fault = fault.removeprefix("Value error, ").removeprefix("Input ").replace(" after validation", "")
    return key, f"{fault}; got {quoted(first['input'])}."


def _table_at(root: type[BaseModel], path: tuple[int | str, ...]) -> type[BaseModel]:
    kind: Any = root
    for step in path:
        kind = get_args(kind)[-1] if get_args(kind) else kind.model_fields[step].annotation
        while get_args(kind) and get_origin(kind) not in (dict, list):
            kind = get_args(kind)[0]  # through Annotated and Optional
    table: type[BaseModel] = kind
    return table
