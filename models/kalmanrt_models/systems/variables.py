"""The states, observations and controls that a system file declares, and the names of their parts."""

import keyword
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Generic, TypeVar

import sympy
from sympy import Expr, Symbol

from kalmanrt.description import Quantity
from kalmanrt.errors import quoted
from kalmanrt_models.systems.schema import MAX_SIZE, Shaped, SystemFile, SystemFileError
from kalmanrt_models.systems.values import Rotation, Value, cross, hamilton

_RESERVED = ("dt", "pi", "time", "track")
Entry = TypeVar("Entry", bound=Shaped, covariant=True)
Tangent = dict[Symbol, Expr]  # how each symbol changes along one axis of the error


def part_names(name: str, size: int) -> list[str]:
    return [f"{name}_{part}" for part in ("xyz"[:size] if size <= 3 else range(size))]


class Variable(Generic[Entry]):
    """A scalar, a vector or a rotation. `key` names it in messages."""

    def __init__(self, section: str, name: str, entry: Entry) -> None:
        self.key, self.name, self.entry, self.is_rotation = f"{section}.{name}", name, entry, entry.rotation
        self.is_scalar = not (entry.rotation or entry.size or entry.parts)
        usual = [f"{name}_{part}" for part in "wxyz"] if entry.rotation else part_names(name, entry.size or 0)
        self.parts = [name] if self.is_scalar else entry.parts or usual
        self.symbols = tuple(map(Symbol, self.parts))
        self.errors = len(self.parts) - entry.rotation
        # A state's matrix is computed once, and handed to every expression.
        self.matrix = tuple(Symbol(f"{name}[{at}]") for at in range(9 * (entry.rotation and section == "states")))

    @cached_property
    def value(self) -> Value:
        if self.is_rotation:
            return Rotation(self.symbols, self.matrix) if self.matrix else Rotation.of(self.symbols)
        return self.symbols[0] if self.is_scalar else self.symbols

    def quantities(self) -> list[Quantity]:
        entry, count = self.entry, len(self.parts)
        units = entry.unit if isinstance(entry.unit, list) else [entry.unit] * count
        angles = entry.angle if isinstance(entry.angle, list) else [entry.angle] * count
        parts = zip(self.parts, units, angles, strict=True)
        return [Quantity(part, unit * (not entry.rotation), angle, entry.rotation) for part, unit, angle in parts]

    def tangents(self) -> Iterator[Tangent]:
        """For a rotation, true = estimate ⊗ exp(e)."""
        if not self.is_rotation:
            yield from ({symbol: sympy.S.One} for symbol in self.symbols)
            return
        for axis in sympy.eye(3).tolist():
            of_quaternion = hamilton(self.symbols, [0, *(part / 2 for part in axis)])
            of_matrix = (
                entry for row in range(0, len(self.matrix), 3) for entry in cross(self.matrix[row : row + 3], axis)
            )
            yield dict(zip((*self.symbols, *self.matrix), (*of_quaternion, *of_matrix), strict=True))


def quantities_of(variables: Iterable[Variable[Shaped]]) -> tuple[Quantity, ...]:
    return tuple(quantity for variable in variables for quantity in variable.quantities())


def owners_of(variables: Iterable[Variable[Shaped]]) -> list[int]:
    """For each axis of their errors, the index of its variable."""
    return [index for index, variable in enumerate(variables) for _ in range(variable.errors)]


def check_declarations(file: SystemFile, source: str, variables: Sequence[Variable[Shaped]]) -> None:
    for variable in variables:
        entry = variable.entry
        if sum(map(bool, (entry.size, entry.parts, entry.rotation))) > 1:
            raise SystemFileError(source, variable.key, "give only one of `size`, `parts` and `rotation`.")
        if entry.rotation and entry.angle:
            raise SystemFileError(source, variable.key, "a rotation is no `angle`.")
        for key, given in (("angle", entry.angle), ("unit", entry.unit)):
            if isinstance(given, list) and len(given) != len(variable.parts):
                fault = f"should have an entry for each of the {len(variable.parts)} parts; got {len(given)}."
                raise SystemFileError(source, f"{variable.key}.{key}", fault)
    for section in ("states", "observations"):
        if (count := sum(len(v.parts) for v in variables if v.key.startswith(section))) > MAX_SIZE:
            raise SystemFileError(
                source, section, f"there may be {MAX_SIZE} {section}, counting each part, and there are {count}."
            )
    names = Names(source)
    for variable in variables:
        names.add(variable.key, variable.name, *variable.parts * (not variable.is_scalar))
    for name, constant in file.constants.items():
        names.add(
            f"constants.{name}", name, *part_names(name, len(constant.value) if isinstance(constant.value, list) else 0)
        )
    for name, network in file.networks.items():
        Names(source).add(f"networks.{name}", name)
        names.add(f"networks.{name}.outputs", *network.outputs)
    for name in file.definitions:
        names.add(f"definitions.{name}", name)
    states = {
        part: variable.key for variable in variables if variable.key.startswith("states") for part in variable.parts
    }
    for name in (name for name in states if f"{name}_std" in states):
        raise SystemFileError(
            source, states[f"{name}_std"], f"estimates files use this name for the standard deviation of {name}."
        )


class Names:
    """Checks that each is a name, and is used once."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._owners: dict[str, str] = {}

    def add(self, key: str, *names: str) -> None:
        for name in names:
            if not name.isidentifier() or name != unicodedata.normalize("NFKC", name):
                raise SystemFileError(
                    self._source, key, "a name is letters, digits and underscores, with no digit first."
                )
            if name in _RESERVED or keyword.iskeyword(name):
                raise SystemFileError(self._source, key, f"the name {quoted(name)} is reserved. Choose another.")
            if name in self._owners:
                raise SystemFileError(
                    self._source, key, f"the name {quoted(name)} is already used in {self._owners[name]}."
                )
            self._owners[name] = key.partition(".")[0]
