"""Where a reading alone puts each state, so that readings can be drawn among the estimates."""

import ast
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats

_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[tuple[str, int], Any] = {
    **{(name, 1): getattr(np, name) for name in ("sin", "cos", "tan", "sqrt", "exp", "log", "abs", "tanh")},
    **{(f"a{name}", 1): getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    ("atan2", 2): np.arctan2,
    ("hypot", 2): np.hypot,
}
_PROBES = np.array([0, 1, -2.5, 700])


class Sightings:
    """A state is seen by a sensor that is linear in it alone, or else through a `start` that reads observations.

    This reads the model's system file, so a learned constant has its first guess. NaN stands for all that is unknown.
    """

    def __init__(self, model: Description) -> None:
        self._model, self._file = model, {}
        with suppress(tomllib.TOMLDecodeError):
            self._file = tomllib.loads(model.system)
        self._direct: dict[int, list[tuple[int, float, float]]] = {}  # state → (observation, offset, slope)
        for state, name in enumerate(model.state_names):
            names = self._names({name: _PROBES})
            for place, observation in enumerate(model.observations):
                read = _value(self._key("observations", observation.name, "model"), names) + 0 * _PROBES
                if (slope := read[1] - read[0]) and np.allclose(read, read[0] + slope * _PROBES):
                    self._direct.setdefault(state, []).append((place, read[0], slope))
        blank = self._names({})
        starts = (self._key("states", name, "start") for name in model.state_names)
        self._starts = {
            state: start
            for state, start in enumerate(starts)
            if state not in self._direct and np.isnan(_value(start, blank))
        }

    def __call__(self, values: Floats) -> Floats:
        """rows × inputs → rows × states"""
        seen = np.full((len(values), len(self._model.states)), np.nan)
        if self._starts:
            names = self._names(dict(zip(self._model.input_names, values.T, strict=True)))
            for state, start in self._starts.items():
                seen[:, state] = _value(start, names)
        for state, sensors in self._direct.items():
            for place, offset, slope in sensors:
                seen[:, state] = np.where(np.isnan(seen[:, state]), (values[:, place] - offset) / slope, seen[:, state])
        return np.where(np.isfinite(seen), seen, np.nan)

    def _key(self, table: str, name: str, key: str) -> object:
        return self._file.get(table, {}).get(name, {}).get(key, 0)

    def _names(self, given: Mapping[str, Any]) -> dict[str, Any]:
        names = {"pi": np.pi, "dt": self._model.dt, **given}
        for name, entry in (*self._file.get("constants", {}).items(), *self._file.get("definitions", {}).items()):
            names[name] = _value(entry.get("value") if isinstance(entry, dict) else entry, names)
        return names


def _value(expression: object, names: Mapping[str, Any]) -> Any:
    with np.errstate(all="ignore"), suppress(SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        return _walk(ast.parse(" ".join(str(expression).split()), mode="eval").body, names)
    return np.nan


def _walk(node: ast.expr, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name):
            return names.get(name, np.nan)
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_walk(operand, names))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_walk(left, names), _walk(right, names))
        case ast.Call(ast.Name(name), arguments) if (name, len(arguments)) in _FUNCTIONS:
            return _FUNCTIONS[name, len(arguments)](*(_walk(argument, names) for argument in arguments))
    return np.nan
