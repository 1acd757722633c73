"""A system file with its names resolved and its expressions in sympy, each written out for every part."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from kalmanrt.description import Quantity
from kalmanrt.errors import quoted, suggestion
from kalmanrt_models.systems import scalars
from kalmanrt_models.systems.matrices import checked_covariance, correlations_of, deviation_of, matrix_of
from kalmanrt_models.systems.network_terms import MOST_WEIGHTS
from kalmanrt_models.systems.schema import Formulas, Learnable, Matrix, Shaped, State, SystemFile
from kalmanrt_models.systems.scope import Scope
from kalmanrt_models.systems.values import Rotation, scalars_of
from kalmanrt_models.systems.variables import Names, Variable, part_names
from kalmanrt_models.systems.whens import Whens


class Deviation(NamedTuple):
    """A standard deviation."""

    usual: float
    varying: Expr | None = None  # if it reads states or controls


class CorrelatedSensor(NamedTuple):
    """One with a `noise_covariance`."""

    name: str
    axes: slice
    stated: sympy.Matrix
    correlations: sympy.Matrix  # from its upper triangle,
    mirrored: sympy.Matrix  # and from its lower one


class Equations(Scope):
    """Checks all that the schema cannot. `next`, `models` and `starts` go by parts, and the rest by axes of error."""

    def __init__(self, file: SystemFile, source: str) -> None:
        super().__init__(file, source)
        states, sensors = self.state_variables, self.sensor_variables
        self.noisy_controls = [control for control in self.control_variables if control.entry.noise_std is not None]
        self._check_motion()
        self.left_out = {part for part, keys in self._left_out().items() if keys}  # of "f" and "h"
        self.next = [part for s in states for part in self.following(f"{s.key}.next", s.entry.next, s)]
        self.rates = [part for s in states for part in self._of_axes(s, "rate", broadcasts=False)]
        self.rate_matrix = self._matrix("motion.rate_matrix", file.motion.rate_matrix)
        self.noise_covariance = self._matrix("motion.noise_covariance", file.motion.noise_covariance)
        if self.noise_covariance is not None:
            self.noise_covariance = checked_covariance(self, "motion.noise_covariance", self.noise_covariance)
        self.correlated = self._correlated()
        self.models = [part for o in sensors for part in self._of_parts(o, "model")]
        self.starts = [part for s in states for part in self._start(s)]
        self.start_std = [deviation.usual for deviation in self._deviations(states, "start_std", may_vary=False)]
        self.start_correlations = self._start_correlations()
        self.state_std = self._deviations(states, "noise_std")
        self.observation_std = self._deviations(sensors, "noise_std", may_be_zero=False)
        self.control_std = self._deviations(self.noisy_controls, "noise_std")
        self.delays = [self._delay(sensor) for sensor in sensors]  # one for each whole observation
        self.values = [part for o in sensors[len(self.given_variables) :] for part in self._numbers(o, "value")]
        self.lowest, self.highest = self._bounds()
        self.features = [part for f in file.features for part in scalars_of(self.dynamic("features", f))]
        self.outputs, self.output_quantities = self._outputs()
        self._check_networks()
        self._check_radians()
        self._check_simulation()
        self.whens = Whens(self)
        self.derived = [*self.averages, *self.whens.derived]  # from the readings, before the step
        # What the models read besides the state.
        self.context = [*self.controls, self.dt, *self.network_symbols, *self.derived, *self.learnable]

    def following(self, key: str, formula: Formulas | None, state: Variable[Shaped]) -> list[Expr]:
        return list(state.symbols) if formula is None else self.fitted(key, self.dynamic(key, formula), state)

    def untimed_states(self) -> tuple[str, ...]:
        """Those that move on by a whole step at every row, as their `next` does not read dt."""
        pairs = zip(self.states, self.next, strict=True)
        return tuple(
            state.name
            for state, following in pairs
            if following != state and following.has(state) and not following.has(self.dt)
        )

    def _of_parts(self, variable: Variable[Shaped], name: str) -> list[Expr]:
        key, formula = f"{variable.key}.{name}", getattr(variable.entry, name)
        nothing = [1, 0, 0, 0] if variable.is_rotation else 0
        return self.fitted(key, self.dynamic(key, nothing if formula is None else formula), variable)

    def _of_axes(self, variable: Variable[Shaped], name: str, broadcasts: bool = True) -> list[Expr]:
        key = f"{variable.key}.{name}"
        return self.for_each_axis(key, self.dynamic(key, getattr(variable.entry, name) or 0), variable, broadcasts)

    def _numbers(self, variable: Variable[Shaped], name: str) -> list[float]:
        key, point = f"{variable.key}.{name}", {self.dt: self.file.dt, **self.learnable}
        value = self.limited(key, getattr(variable.entry, name), point, "constants and dt")
        return [scalars.evaluate(part, point) for part in self.fitted(key, value, variable)]

    def _start(self, state: Variable[State]) -> list[Expr]:
        key, formula = f"{state.key}.start", state.entry.start
        if formula is None:
            return self._of_parts(state, "start")
        allowed = [*self.observations, *self.controls, self.dt, *self.learnable]
        value = self.limited(key, formula, allowed, "observations, controls and constants", may_average=True)
        return self.fitted(key, value, state, broadcasts=True)

    def _deviations(
        self, variables: Sequence[Variable[Shaped]], name: str, may_be_zero: bool = True, may_vary: bool = True
    ) -> list[Deviation]:
        point, found = {self.dt: self.file.dt, **self.learnable}, []
        for variable in variables:
            key = f"{variable.key}.{name}"
            if not may_vary:
                self.limited(key, getattr(variable.entry, name), point, "constants and dt")
            whole = [sensor.stated.diagonal() for sensor in self.correlated if sensor.name == variable.name]
            for formula in map(deviation_of, whole[0]) if whole else self._of_axes(variable, name):
                if formula.free_symbols - point.keys():
                    ones = dict.fromkeys(formula.free_symbols, 1)
                    usual = abs(scalars.evaluate(formula, ones | point | self.no_networks))
                    found.append(
                        Deviation(
                            usual if 1e-15 <= usual <= 1e15 else 1,
                            formula.xreplace({self.dt: sympy.Float(self.file.dt)}),
                        )
                    )
                elif 1e-15 <= (value := scalars.evaluate(formula, point)) <= 1e15 or (value == 0 and may_be_zero):
                    found.append(Deviation(value))
                else:
                    raise self.error(key, f"should be {'0, or ' * may_be_zero}between 1e-15 and 1e15; got {value:g}.")
        return found

    def _delay(self, sensor: Variable[Any]) -> Expr:
        key, given = f"{sensor.key}.delay", sensor.entry.delay
        delay = self.given_delays[sensor.name] if isinstance(given, Learnable) else self.scalar(key, given)
        is_timed = self.rate_matrix is not None or any(self.rates) or any(part.has(self.dt) for part in self.next)
        if delay != 0 and not is_timed:
            raise self.error(
                key, "a delay needs a motion that can run back in time: a `rate`, or a `next` that reads dt."
            )
        return delay

    def _bounds(self) -> tuple[list[float], list[float]]:
        lowest, highest = [], []
        for state in self.state_variables:
            entry, count = state.entry, len(state.parts)
            if state.is_rotation and (entry.min, entry.max) != (None, None):
                raise self.error(state.key, "a rotation takes no `min` or `max`.")
            lowest += [-math.inf] * count if entry.min is None else self._numbers(state, "min")
            highest += [math.inf] * count if entry.max is None else self._numbers(state, "max")
            if not all(low <= high for low, high in zip(lowest, highest, strict=True)):
                raise self.error(state.key, "its `min` is above its `max`.")
        return lowest, highest

    def _outputs(self) -> tuple[list[Expr], list[Quantity]]:
        names, formulas, quantities = Names(self.source), list[Expr](), list[Quantity]()
        for state in self.state_variables:
            names.add(state.key, *state.parts, *(f"{part}_std" for part in state.parts))
        for name, formula in self.file.outputs.items():
            parts = scalars_of(value := self.dynamic(f"outputs.{name}", formula))
            labels = part_names(name, len(parts)) if isinstance(value, tuple) else [name]
            labels = [f"{name}_{part}" for part in "wxyz"] if isinstance(value, Rotation) else labels
            names.add(f"outputs.{name}", *labels)
            formulas += parts
            quantities += map(Quantity, labels)
        return formulas, quantities

    def _left_out(self) -> dict[str, list[str]]:
        states = self.state_variables if self.file.motion.rate_matrix is None else ()
        return {
            "f": [state.key for state in states if state.entry.next is None and state.entry.rate is None],
            "h": [f"{sensor.key}.model" for sensor in self.sensor_variables if sensor.entry.model is None],
        }

    def require_all(self) -> None:
        faults = {"f": "give one of `next`, `rate` and `motion.rate_matrix`.", "h": "this key is missing."}
        for part, keys in self._left_out().items():
            if keys:
                raise self.error(keys[0], f"{faults[part]} Only --filter can-mle does without.")

    def _check_motion(self) -> None:
        motion = self.file.motion
        if (motion.rate_matrix is None) != (motion.taylor_order is None):
            raise self.error("motion", "give `rate_matrix` and `taylor_order` together.")
        for state in self.state_variables:
            if sum(way is not None for way in (state.entry.next, state.entry.rate, motion.rate_matrix)) > 1:
                raise self.error(state.key, "give only one of `next`, `rate` and `motion.rate_matrix`.")
            if state.is_rotation and motion.rate_matrix is not None:
                raise self.error(state.key, "a rotation cannot move by `motion.rate_matrix`. Give each state a `rate`.")
            noises = (state.entry.noise_std is not None) + (motion.noise_covariance is not None)
            if noises > 1 or not (noises or self.noisy_controls):
                raise self.error(state.key, "give exactly one of `noise_std` and `motion.noise_covariance`.")

    def _correlated(self) -> list[CorrelatedSensor]:
        found, first = [], 0
        for sensor in self.sensor_variables:
            entry, key, axes = (
                sensor.entry,
                f"{sensor.key}.noise_covariance",
                slice(first, first := first + sensor.errors),
            )
            if entry.held and entry.value is not None:
                raise self.error(f"{sensor.key}.held", "a constraint always has the same value, so it cannot be held.")
            if entry.noise_std is None and entry.noise_covariance is None:
                raise self.error(f"{sensor.key}.noise_std", "this key is missing.")
            if entry.noise_covariance is None:
                continue
            if entry.noise_std is not None:
                raise self.error(sensor.key, "give only one of `noise_std` and `noise_covariance`.")
            stated = matrix_of(self, key, entry.noise_covariance, sensor.errors, "parts").xreplace(
                {self.dt: sympy.Float(self.file.dt)}
            )
            if not stated.has(*self.controls, *self.variables, *self.averages):  # else only the step can tell
                stated = checked_covariance(self, key, stated, may_be_singular=False)
            both = correlations_of(stated)
            upper, lower = (
                sympy.Matrix(*both.shape, lambda i, j, m=m: m[min(i, j), max(i, j)]) for m in (both, both.T)
            )
            found.append(CorrelatedSensor(sensor.name, axes, stated, upper, lower))
        return found

    def _start_correlations(self) -> list[list[float]] | None:
        """Sets `start_std` too."""
        given = {
            "start_covariance": self.file.start_covariance,
            "motion.start_covariance": self.file.motion.start_covariance,
        }
        keys = [key for key in given if given[key] is not None]
        others = [f"{s.key}.start_std" for s in self.state_variables if "start_std" in s.entry.model_fields_set]
        if not keys:
            return None
        if rivals := [*keys[1:], *others]:
            raise self.error(rivals[0], f"`{keys[0]}` takes its place, so give only one.")
        point, key = {self.dt: self.file.dt, **self.learnable}, keys[0]
        matrix = matrix_of(self, key, given[key] or [], len(self.start_std))
        if matrix.free_symbols - point.keys():
            raise self.error(key, "it may use only constants and dt.")
        values = np.array([scalars.evaluate(entry, point) for entry in checked_covariance(self, key, matrix)]).reshape(
            matrix.shape
        )
        self.start_std = (std := np.sqrt(np.diag(values).clip(0))).tolist()
        return list((values / (np.outer(std, std) + 1e-300)).tolist())

    def _check_networks(self) -> None:
        if not self.networks:
            return
        noises = [
            varying for _, varying in (*self.state_std, *self.observation_std, *self.control_std) if varying is not None
        ]
        matrices = [*(self.rate_matrix or ()), *(self.noise_covariance or ()), *(s.stated for s in self.correlated)]
        read = sympy.Tuple(*self.next, *self.rates, *self.models, *noises, *self.delays, *self.outputs, *matrices)
        weights = 0
        for terms in self.networks:
            for output in (output for output in terms.outputs if output not in read.free_symbols):
                fault = f"nothing reads {quoted(output.name)}. Use it in a `next`, `rate`, `model` or `noise_std`."
                raise self.error(f"networks.{terms.name}.outputs", fault)
            if (weights := weights + terms.weights) > MOST_WEIGHTS:
                fault = f"a file's networks may have {MOST_WEIGHTS:,} weights, and with this one there are {weights:,}."
                raise self.error(f"networks.{terms.name}.hidden", fault)

    def _check_radians(self) -> None:
        """sin(heading) is surely a mistake if the heading is an angle in degrees."""
        odd = [(s.key, q) for s in self.state_variables for q in s.quantities() if q.turn not in (0, math.tau)]
        for formula in (*self.next, *self.rates, *self.models, *(self.rate_matrix or ())) if odd else ():
            for call in formula.atoms(sympy.sin, sympy.cos, sympy.tan):
                for key, angle in (pair for pair in odd if call.args[0].coeff(Symbol(pair[1].name)) in (1, -1)):
                    advice = f"Write {angle.name} * pi / {angle.turn / 2:g} there."
                    raise self.error(
                        key, f"it is in {angle.unit}, and {scalars.function_name(call)} takes radians. {advice}"
                    )

    def _check_simulation(self) -> None:
        simulation, file = self.file.simulation, self.file
        sensors = self.columns
        if simulation.next and self.rate_matrix is not None:
            raise self.error("simulation.next", "it cannot replace a part of `motion.rate_matrix`.")
        self._check_members("simulation.every", simulation.every, sensors)
        self._check_members("training.outages", file.training.outages, sensors)
        for index, fault in enumerate(simulation.faults):
            self._check_members(f"simulation.faults.{index}.observations", fault.observations, sensors)
        self.simulated: dict[str, dict[str, list[Expr]]] = {}  # for each table, the formulas of some variables
        for table, known in (("next", file.states), ("start", file.states), ("controls", file.controls)):
            self._check_members(f"simulation.{table}", given := getattr(simulation, table), known)
            self.simulated[table] = {
                variable.name: self.following(f"simulation.{table}.{variable.name}", given[variable.name], variable)
                for variable in (*self.state_variables, *self.control_variables)
                if variable.name in given
            }

    def _check_members(self, key: str, names: Collection[str], known: Collection[str]) -> None:
        for name in names:
            if name not in known:
                raise self.error(key, f"unknown name {quoted(name)}. {suggestion(name, known)}")

    def _matrix(self, key: str, rows: Matrix | None) -> sympy.Matrix | None:
        if rows is None:
            return None
        return matrix_of(self, key, rows, sum(state.errors for state in self.state_variables))
