"""The names of a system file, and reading a key's formula with them: its shape, and what it may use."""

import math
from collections.abc import Collection

import sympy
from sympy import Expr, Symbol

from kalmanrt.errors import quoted
from kalmanrt_models.systems import expressions
from kalmanrt_models.systems.network_terms import NetworkTerms
from kalmanrt_models.systems.scalars import Average, ExpressionError, number
from kalmanrt_models.systems.schema import (
    Formulas,
    Learnable,
    Network,
    Observation,
    Shaped,
    SystemFile,
    SystemFileError,
)
from kalmanrt_models.systems.values import Rotation, Value, as_rotation, scalars_of, shape_of
from kalmanrt_models.systems.variables import Variable, check_declarations, part_names


class Scope:
    """Fixed constants become numbers; learnable ones stay symbols. Constraints come last among the observations."""

    def __init__(self, file: SystemFile, source: str) -> None:
        self.file, self.source = file, source
        self.state_variables = [Variable("states", *item) for item in file.states.items()]
        self.control_variables = [Variable("controls", *item) for item in file.controls.items()]
        sensors = [Variable("observations", *item) for item in file.observations.items()]
        self.given_variables = [sensor for sensor in sensors if sensor.entry.value is None]
        self.sensor_variables = [
            *self.given_variables,
            *(sensor for sensor in sensors if sensor.entry.value is not None),
        ]
        check_declarations(file, source, [*self.state_variables, *sensors, *self.control_variables])
        if not sensors:  # so that every filter has one to go through. It tells nothing, and compiles to nothing
            self.sensor_variables = [Variable("observations", "(none)", Observation(model=0, value=0, noise_std=1))]

        self.dt = Symbol("dt")
        self.states, self.observations, self.controls = (
            [symbol for variable in group for symbol in variable.symbols]
            for group in (self.state_variables, self.given_variables, self.control_variables)
        )
        # For the name of an observation or of a part, its indices among the readings' values.
        self.columns = {
            name: [self.observations.index(Symbol(part)) for part in (sensor.parts if name == sensor.name else [name])]
            for sensor in self.given_variables
            for name in (sensor.name, *sensor.parts)
        }
        self.variables = [*self.states, *(entry for state in self.state_variables for entry in state.matrix)]
        self.averages: dict[Symbol, tuple[Expr, float]] = {}  # each with its seconds
        self.learnable: dict[Symbol, float] = {}
        self._names: dict[str, Value] = {"dt": self.dt, "pi": number(math.pi)}
        for name, constant in file.constants.items():
            is_vector = isinstance(values := constant.value, list)
            parts = (
                dict(zip(part_names(name, len(values)), values, strict=True))
                if isinstance(values, list)
                else {name: values}
            )
            self._names |= {part: self._constant(part, value, constant.learn) for part, value in parts.items()}
            if is_vector:
                self._names[name] = tuple(self._names[part] for part in parts)
        self.given_delays = {
            sensor.name: self._constant(f"{sensor.name}.delay", delay.value, delay.learn)
            for sensor in sensors
            if isinstance(delay := sensor.entry.delay, Learnable)
        }
        for variable in (*self.state_variables, *self.given_variables, *self.control_variables):
            self._names |= {variable.name: variable.value, **dict(zip(variable.parts, variable.symbols, strict=True))}
        self._define({name: Symbol(name) for network in file.networks.values() for name in network.outputs})
        self.networks = [self._network(*item) for item in file.networks.items()]
        if self.networks:
            self._define({output.name: terms.linearised(output) for terms in self.networks for output in terms.outputs})
        self.network_symbols = [symbol for terms in self.networks for symbol in terms.symbols]
        self.no_networks = dict.fromkeys(self.network_symbols, sympy.S.Zero)

    def _define(self, network_outputs: dict[str, Expr]) -> None:
        self._names |= network_outputs
        for name, formula in self.file.definitions.items():
            self._names[name] = self._parse(f"definitions.{name}", formula)

    def _network(self, name: str, entry: Network) -> NetworkTerms:
        key, inputs, labels = f"networks.{name}.inputs", list[Expr](), list[str]()
        allowed = [*self.variables, *self.observations, *self.controls, self.dt, *self.learnable]
        for formula in entry.inputs:
            for output in entry.outputs:
                if any(part.has(Symbol(output)) for part in scalars_of(self._parse(key, formula))):
                    raise self.error(key, f"{quoted(formula)} reads this network's own output {quoted(output)}.")
            parts = scalars_of(
                self.limited(key, formula, allowed, "controls, observations, constants and states", True)
            )
            label = " ".join(str(formula).split())
            inputs += parts
            labels += [label] if len(parts) == 1 else [f"{label}[{index}]" for index in range(len(parts))]
        of_state = [index for index, part in enumerate(inputs) if part.has(*self.variables)]
        observed = [y for y in self.observations if any(inputs[index].has(y) for index in of_state)]
        return NetworkTerms(name, entry, inputs, labels, of_state, observed)

    def _constant(self, name: str, value: float, is_learned: bool) -> Expr:
        if is_learned:
            self.learnable[Symbol(name)] = value
        return Symbol(name) if is_learned else number(value)

    def error(self, key: str, fault: str) -> SystemFileError:
        return SystemFileError(self.source, key, fault)

    def _parse(self, key: str, formula: Formulas) -> Value:
        try:
            return self._with_averages(expressions.parse(formula, self._names))
        except ExpressionError as error:
            raise self.error(key, str(error)) from None

    def _with_averages(self, value: Value) -> Value:
        """With a symbol for each."""
        if isinstance(value, tuple):
            parts = [*map(self._with_averages, value)]
            return Rotation(*parts) if isinstance(value, Rotation) else tuple(parts)
        return value.replace(Average, self._average) if value.has(Average) else value

    def _average(self, formula: Expr, seconds: Expr) -> Symbol:
        if not (seconds.is_number and seconds > 0):
            raise ExpressionError("the second argument of average is a number of seconds above 0.")
        if stray := sorted(map(str, formula.free_symbols - {*self.observations, *self.controls, self.dt})):
            name = quoted(stray[0].partition("[")[0])
            raise ExpressionError(f"average may read observations, controls and fixed constants, but not {name}.")
        symbols = {entry: symbol for symbol, entry in self.averages.items()}
        self.averages[symbol := symbols.get((formula, float(seconds)), Symbol(f"average[{len(symbols)}]"))] = (
            formula,
            float(seconds),
        )
        return symbol

    def limited(
        self, key: str, formula: Formulas, allowed: Collection[Symbol], kinds: str, may_average: bool = False
    ) -> Value:
        value = self._parse(key, formula)
        used = set().union(*(part.free_symbols for part in scalars_of(value))) - {
            *(self.averages if may_average else ())
        }
        if stray := sorted(symbol.name.partition("[")[0] for symbol in used - set(allowed)):
            raise self.error(key, f"it may use {kinds}, but not {quoted(stray[0])}.")
        return value

    def dynamic(self, key: str, formula: Formulas) -> Value:
        allowed = [*self.variables, *self.controls, self.dt, *self.network_symbols, *self.learnable]
        return self.limited(key, formula, allowed, "states, controls, constants and dt", may_average=True)

    def scalar(self, key: str, formula: Formulas) -> Expr:
        if isinstance(value := self.dynamic(key, formula), tuple):
            raise self.error(key, f"should be a scalar, and is {shape_of(value)}.")
        return value

    def fitted(self, key: str, value: Value, variable: Variable[Shaped], broadcasts: bool = False) -> list[Expr]:
        """One scalar for each part of `variable`. A number holds for each, as any scalar does if it `broadcasts`."""
        if not variable.is_rotation:
            return self.for_each_axis(key, value, variable, broadcasts)
        if not isinstance(rotation := as_rotation(value), Rotation):
            raise self.error(key, f"should be a rotation, as {variable.name} is, and is {shape_of(value)}.")
        return list(rotation.quaternion)

    def for_each_axis(self, key: str, value: Value, variable: Variable[Shaped], broadcasts: bool = True) -> list[Expr]:
        """The same for each axis of its error, of which a rotation has three."""
        if not isinstance(value, tuple) and (variable.is_scalar or broadcasts or value.is_number):
            return [value] * variable.errors
        wanted = "a scalar" if variable.is_scalar else f"a vector of {variable.errors}"
        if shape_of(value) != wanted:
            raise self.error(key, f"should be {wanted}, to fit {variable.name}, and is {shape_of(value)}.")
        return list(value)
