"""The variables of a model's system file, as far as a map needs them. It reads the text, and so needs no torch."""

import ast
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from kalmanrt.description import Description, Quantity


class Variable(NamedTuple):
    """A scalar, a vector or a rotation."""

    name: str
    section: str  # states, observations, controls or outputs
    parts: tuple[Quantity, ...]
    entry: dict[str, Any]

    @property
    def names(self) -> list[str]:
        return [part.name for part in self.parts]

    def reads(self, *keys: str) -> list[str]:
        """The names in its expressions under these keys."""
        return re.findall(r"[^\W\d]\w*", " ".join(str(self.entry.get(key, "")) for key in keys))

    def terms(self, *keys: str) -> Iterator[str]:
        """Those of them that are added as they are, or times dt or a number."""
        for given in (self.entry[key] for key in keys if key in self.entry):
            for text in given if isinstance(given, list) else [given]:
                with suppress(SyntaxError, ValueError, RecursionError):
                    yield from _terms(ast.parse(" ".join(str(text).split()), mode="eval").body)


def _terms(node: ast.expr) -> Iterator[str]:
    match node:
        case ast.Name(name) | ast.Subscript(ast.Name(name)):
            yield name
        case ast.List(parts):
            yield from chain.from_iterable(map(_terms, parts))
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            yield from chain(_terms(left), _terms(right))
        case ast.BinOp(left, ast.Mult() | ast.Div(), right):
            for own, factor in ((left, right), (right, left)):
                if {part.id for part in ast.walk(factor) if isinstance(part, ast.Name)} <= {"dt"}:
                    yield from _terms(own)


def variables_of(model: Description) -> list[Variable]:
    sections = {"states": model.states, "observations": model.observations, "controls": model.controls}
    return variables_in(model.system, sections | {"outputs": model.outputs})


def optional_controls(model: Description) -> set[str]:
    return {*model.input_names[len(model.observations) :]} - {*needed_inputs(model)}


def needed_inputs(model: Description) -> list[str]:
    """Those that a log must have. The others are `optional`."""
    optional = {name for variable in variables_of(model) if variable.entry.get("optional") for name in variable.names}
    return [name for name in model.input_names if name not in optional]


def variables_in(text: str, sections: Mapping[str, Sequence[Quantity]]) -> list[Variable]:
    """A quantity that the text does not declare is a scalar."""
    tables: dict[str, Any] = {}
    with suppress(ValueError, RecursionError):
        tables = tomllib.loads(text)
    found = []
    for section, quantities in sections.items():
        left = {quantity.name: quantity for quantity in quantities}
        table = declared if isinstance(declared := tables.get(section), dict) else {}
        for name, entry in table.items():
            entry = entry if isinstance(entry, dict) else {"model": entry}
            usual = [own for own in left if re.fullmatch(rf"{re.escape(name)}_([wxyz]|\d+)", own) and own not in table]
            names = entry.get("parts") or ([name] if name in left else usual)
            if isinstance(names, list) and names and all(isinstance(own, str) and own in left for own in names):
                found.append(Variable(name, section, tuple(left.pop(own) for own in dict.fromkeys(names)), entry))
        found += [Variable(name, section, (quantity,), {}) for name, quantity in left.items()]
    return found
