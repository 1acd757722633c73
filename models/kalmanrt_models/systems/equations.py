"""A system file with its names resolved and its expressions in sympy."""

import keyword
import math
import unicodedata
from collections.abc import Collection

import numpy as np
import sympy
from sympy import Expr, Symbol

from kalmanrt.errors import quoted, suggestion
from kalmanrt.units import full_turn
from kalmanrt_models.systems import expressions
from kalmanrt_models.systems.schema import Matrix, State, SystemFile, SystemFileError

_RESERVED = ("dt", "pi", "time", "track")


class Equations:
    """Checks all that the schema cannot. Fixed constants become numbers; learnable ones stay symbols."""

    def __init__(self, file: SystemFile, source: str) -> None:
        self.file, self.source = file, source
        self._check_names()
        self.dt = Symbol("dt")
        self.states = [Symbol(name) for name in file.states]
        self.observations = [Symbol(name) for name in file.observations]
        self.controls = [Symbol(name) for name in file.controls]
        self.learnable = {Symbol(name): entry.value for name, entry in file.constants.items() if entry.learn}
        self.context = [*self.controls, self.dt, *self.learnable]  # what the models read besides the state

        self._names = {name: expressions.number(entry.value) for name, entry in file.constants.items()}
        self._names |= {symbol.name: symbol for symbol in (*self.states, *self.observations, *self.context)}
        self._names["pi"] = expressions.number(math.pi)
        for name, formula in file.definitions.items():
            self._names[name] = self._parse(f"definitions.{name}", formula)

        states, sensors = file.states.items(), file.observations.items()
        self._check_motion()
        self.left_out = {part for part, keys in self._left_out().items() if keys}  # of "f" and "h"
        self.next = [self._dynamic(f"states.{name}.next", name if s.next is None else s.next) for name, s in states]
        self.rates = [self._dynamic(f"states.{name}.rate", s.rate or 0) for name, s in states]
        self.rate_matrix = self._matrix("motion.rate_matrix", file.motion.rate_matrix)
        self.noise_covariance = self._matrix("motion.noise_covariance", file.motion.noise_covariance)
        self._check_noise_covariance()
        self.models = [self._dynamic(f"observations.{name}.model", o.model or 0) for name, o in sensors]
        self.starts = [self._start(f"states.{name}.start", s.start) for name, s in states]
        self.start_std = [self._deviation(f"states.{name}.start_std", s.start_std) for name, s in states]
        self.state_std = [self._deviation(f"states.{name}.noise_std", s.noise_std or 0) for name, s in states]
        self.observation_std = [
            self._deviation(f"observations.{name}.noise_std", o.noise_std, may_be_zero=False) for name, o in sensors
        ]
        self._check_radians()
        self._check_simulation()
        self.simulated_next = {
            name: self._dynamic(f"simulation.next.{name}", formula) for name, formula in file.simulation.next.items()
        }

    def _error(self, key: str, fault: str) -> SystemFileError:
        return SystemFileError(self.source, key, fault)

    def _left_out(self) -> dict[str, list[str]]:
        states = self.file.states.items() if self.file.motion.rate_matrix is None else ()
        return {
            "f": [f"states.{name}" for name, state in states if state.next is None and state.rate is None],
            "h": [f"observations.{name}.model" for name, o in self.file.observations.items() if o.model is None],
        }

    def require_all(self) -> None:
        faults = {"f": "give one of `next`, `rate` and `motion.rate_matrix`.", "h": "this key is missing."}
        for part, keys in self._left_out().items():
            if keys:
                raise self._error(keys[0], f"{faults[part]} Only --filter can-mle does without.")

    def _check_names(self) -> None:
        owners: dict[str, str] = {}
        for section in ("states", "observations", "controls", "constants", "definitions"):
            for name in getattr(self.file, section):
                key = f"{section}.{name}"
                if not name.isidentifier() or name != unicodedata.normalize("NFKC", name):
                    raise self._error(key, "a name is letters, digits and underscores, with no digit first.")
                if name in _RESERVED or keyword.iskeyword(name):
                    raise self._error(key, f"the name {quoted(name)} is reserved. Choose another.")
                if name in owners:
                    raise self._error(key, f"the name {quoted(name)} is already used in {owners[name]}.")
                owners[name] = section
        for name in self.file.states:
            if f"{name}_std" in self.file.states:
                raise self._error(f"states.{name}_std", f"estimates files use this name for the spread of {name}.")

    def _check_motion(self) -> None:
        motion = self.file.motion
        if (motion.rate_matrix is None) != (motion.taylor_order is None):
            raise self._error("motion", "give `rate_matrix` and `taylor_order` together.")
        for name, state in self.file.states.items():
            if fault := self._motion_fault(state):
                raise self._error(f"states.{name}", fault)

    def _motion_fault(self, state: State) -> str | None:
        motion = self.file.motion
        ways = sum(way is not None for way in (state.next, state.rate, motion.rate_matrix))
        if ways > 1:
            return "give only one of `next`, `rate` and `motion.rate_matrix`."
        if (state.noise_std is None) == (motion.noise_covariance is None):
            return "give exactly one of `noise_std` and `motion.noise_covariance`."
        return None

    def _check_noise_covariance(self) -> None:
        if (noise := self.noise_covariance) is None:
            return
        key = "motion.noise_covariance"
        # Where Q depends on the state or the controls, one arbitrary point has to stand for all.
        point = {symbol: 0.7 + 0.01 * place for place, symbol in enumerate((*self.states, *self.controls))}
        point |= {self.dt: self.file.dt, **self.learnable}
        values = np.array([expressions.evaluate(entry, point) for entry in noise]).reshape(noise.shape)
        if not np.isfinite(values).all():
            if noise.free_symbols & {*self.states, *self.controls}:
                return
            raise self._error(key, "an entry is not finite.")
        if not np.allclose(values, values.T, rtol=1e-6, atol=0):
            raise self._error(key, "the matrix must be symmetric.")
        scale = np.sqrt(np.abs(np.diag(values))) + 1e-150
        if np.linalg.eigvalsh(values / scale / scale[:, None]).min() < -1e-6:
            raise self._error(key, "the matrix must be positive semi-definite.")

    def _check_radians(self) -> None:
        """sin(heading) is surely a mistake if the heading is an angle in degrees."""
        units = {
            Symbol(name): s.unit for name, s in self.file.states.items() if s.angle and full_turn(s.unit) != math.tau
        }
        for formula in (*self.next, *self.rates, *self.models, *(self.rate_matrix or ())):
            for call in formula.atoms(sympy.sin, sympy.cos, sympy.tan):
                for state in (state for state in units if call.args[0].coeff(state) in (1, -1)):
                    raise self._error(
                        f"states.{state}",
                        f"it is in {units[state]}, and {expressions.function_name(call)} takes radians. "
                        f"Write {state} * {'pi / 180' if full_turn(units[state]) == 360 else 'its radians'} there.",
                    )

    def _check_simulation(self) -> None:
        simulation = self.file.simulation
        self._check_members("simulation.next", simulation.next, self.file.states)
        if simulation.next and self.rate_matrix is not None:
            raise self._error("simulation.next", "it cannot replace a part of `motion.rate_matrix`.")
        for place, fault in enumerate(simulation.faults):
            self._check_members(f"simulation.faults.{place}.observations", fault.observations, self.file.observations)

    def _check_members(self, key: str, names: Collection[str], known: Collection[str]) -> None:
        for name in names:
            if name not in known:
                raise self._error(key, f"unknown name {quoted(name)}. {suggestion(name, known)}")

    def _parse(self, key: str, formula: str | float) -> Expr:
        try:
            return expressions.parse(formula, self._names)
        except expressions.ExpressionError as error:
            raise self._error(key, str(error)) from None

    def _limited(self, key: str, formula: str | float, allowed: Collection[Symbol], kinds: str) -> Expr:
        expression = self._parse(key, formula)
        if stray := sorted(symbol.name for symbol in expression.free_symbols - set(allowed)):
            raise self._error(key, f"it may use {kinds}, but not {quoted(stray[0])}.")
        return expression

    def _dynamic(self, key: str, formula: str | float) -> Expr:
        return self._limited(key, formula, [*self.states, *self.context], "states, controls, constants and dt")

    def _start(self, key: str, formula: str | float) -> Expr:
        return self._limited(key, formula, [*self.observations, *self.context], "observations, controls and constants")

    def _deviation(self, key: str, formula: str | float, may_be_zero: bool = True) -> float:
        point = {self.dt: self.file.dt, **self.learnable}
        value = expressions.evaluate(self._limited(key, formula, point, "constants and dt"), point)
        if not (1e-15 <= value <= 1e15 or (value == 0 and may_be_zero)):
            raise self._error(key, f"should be {'0, or ' * may_be_zero}between 1e-15 and 1e15; got {value:g}.")
        return value

    def _matrix(self, key: str, rows: Matrix | None) -> sympy.Matrix | None:
        if rows is None:
            return None
        size = len(self.states)
        if len(rows) != size or any(len(row) != size for row in rows):
            raise self._error(key, f"should be {size} rows of {size} entries, as there are {size} states.")
        return sympy.Matrix(size, size, lambda i, j: self._dynamic(f"{key}, row {i + 1}, entry {j + 1}", rows[i][j]))
