"""A system file's `when`, `held` and `average` in sympy, parted by what they need.

All that needs only the readings is decided before the filter's step, by `screening`. A condition on the predicted
state, or on a constraint, is left for the step, and what it reads of the row is handed on as `derived` values.
"""

import sympy
from sympy import Expr, Symbol

from kalmanrt.errors import quoted
from kalmanrt_models.systems.conditions import truth_of
from kalmanrt_models.systems.scalars import Exceeds, Reaches
from kalmanrt_models.systems.schema import Sensed
from kalmanrt_models.systems.scope import Scope
from kalmanrt_models.systems.variables import Variable


def known(symbol: Symbol) -> Symbol:
    """1 if an input or an average has a value in this row."""
    return Symbol(f"{symbol}[known]")


def _compared(side: Expr) -> set[Symbol]:
    """Its symbols, but for those in comparisons of their own."""
    if isinstance(side, Exceeds | Reaches):
        return set()
    return {side} if side.is_Symbol else set().union(*map(_compared, side.args))


class Whens:
    def __init__(self, scope: Scope) -> None:
        self._scope, given = scope, scope.given_variables
        self.early: list[Expr] = []  # for each value of the observations, and then of the controls
        self.late: list[Expr] = []  # for each axis of the sensors
        for variable in (*scope.sensor_variables, *scope.control_variables):
            early, late = zip(*(self._parted(part, variable) for part in self._condition(variable)), strict=True)
            self.late += late if variable in scope.sensor_variables else ()
            if variable in (*given, *scope.control_variables):
                self.early += [*early, *early[:1] * variable.is_rotation]
        self.held = [scope.columns[sensor.name] for sensor in given if sensor.entry.held]
        self.handed_on = sorted(sympy.Tuple(*self.late).free_symbols - {*scope.variables, scope.dt}, key=str)
        renamed = {symbol: Symbol(f"{symbol}[as given]") for symbol in self.handed_on}
        self.late, self.derived = [part.xreplace(renamed) for part in self.late], [*renamed.values()]

    def _condition(self, variable: Variable[Sensed]) -> list[Expr]:
        """For each axis. A comparison with a value that is absent is false."""
        scope, key = self._scope, f"{variable.key}.when"
        if variable.entry.when is None:
            return [sympy.S.One] * variable.errors
        allowed = [*scope.variables, *scope.observations, *scope.controls, scope.dt, *scope.learnable]
        value = scope.limited(key, variable.entry.when, allowed, "observations, controls, states and constants", True)
        if variable.is_rotation and isinstance(value, tuple):
            raise scope.error(key, "a rotation is present or absent as a whole, so this should be one condition.")
        inputs = {*scope.observations, *scope.controls, *scope.averages}

        def if_known(comparison: Expr) -> Expr:
            return comparison * sympy.Mul(*map(known, sorted(_compared(comparison.args[0]) & inputs, key=str)))

        parts = (
            truth_of(sympy.sympify(part.xreplace(scope.learnable)))
            for part in scope.for_each_axis(key, value, variable)
        )
        return [part.replace(lambda node: isinstance(node, Exceeds | Reaches), if_known) for part in parts]

    def _parted(self, condition: Expr, variable: Variable[Sensed]) -> tuple[Expr, Expr]:
        scope = self._scope
        if variable not in (*scope.given_variables, *scope.control_variables):
            return sympy.S.One, condition
        if variable in scope.control_variables and (
            read := sorted(map(str, condition.free_symbols & {*scope.variables}))
        ):
            fault = f"it cannot read {quoted(read[0].partition('[')[0])}, whose prediction needs the controls."
            raise scope.error(f"{variable.key}.when", fault)
        early, late = condition.as_independent(*scope.variables, as_Add=False)
        return early, late
