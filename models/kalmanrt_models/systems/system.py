"""A system's equations in torch: its motion, its sensors and its start."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import sympy
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from kalmanrt.description import Origin
from kalmanrt.recovery import LONG
from kalmanrt_models.systems.catalogue import system_text
from kalmanrt_models.systems.constants import Constants
from kalmanrt_models.systems.correction import Correction
from kalmanrt_models.systems.correlations import Correlated
from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.function import Function, Linearised
from kalmanrt_models.systems.limits import find_limits, stable_motion
from kalmanrt_models.systems.motion import Motion
from kalmanrt_models.systems.networks import Networks
from kalmanrt_models.systems.noises import Noises
from kalmanrt_models.systems.program import Program
from kalmanrt_models.systems.schema import SystemFileError, parse_system_file
from kalmanrt_models.systems.screening import Screening
from kalmanrt_models.systems.sensors import Sensors
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.statistics import Statistics
from kalmanrt_models.systems.variables import owners_of, quantities_of

_USUAL_STEP = 1.5  # times dt: jitter goes this far
_CORRECTED_STEPS = 3  # usual ones: the motion's correction is in proportion to dt, up to these


class Reading(NamedTuple):
    """A batch of readings, with nothing left as NaN."""

    observations: Tensor  # batch × …: a point of the sensors' space, with the constraints' values; 0 where absent
    present: Tensor  # batch × n; 1 or 0
    controls: Tensor  # batch × c
    dt: Tensor  # batch × 1
    learned: Tensor  # batch × …: what the networks give the equations; 0 until `System.with_networks`
    derived: Tensor  # batch × …: the averages, and what the conditions read of the row as it was given

    def at(self, index: Any) -> "Reading":
        """Index every part alike, as for one step of readings that are steps × batch × …."""
        return Reading(*(part[index] for part in self))


class LongStep(NamedTuple):
    """What carries the noise of a step's early parts on to its end: see `kalman.discretised_noise`."""

    share: Tensor  # batch × 1 × 1: 0 for a step of about the usual length, and 1 from two of those on
    # For the step's second half and for all of it: a weight, the same over the square of F's stretch, and F.
    parts: tuple[tuple[Tensor, Tensor, Tensor], ...]


class Prior(NamedTuple):
    """Where the motion leads, and how the reading differs from that."""

    mean: Tensor  # x⁻ = f(x̂)
    innovation: Tensor  # batch × n: y minus h(x⁻), and 0 where absent
    transition: Tensor  # [batch ×] m × m: F = ∂f/∂x at x̂
    measurement_jacobian: Tensor  # [batch ×] n × m: H = ∂h/∂x at x⁻
    state_noise: Tensor  # batch × m × m: Q for this step, from the states' own noises
    driven_noise: Tensor | None  # the same from the controls' noises: G Σ Gᵀ
    long_step: LongStep | None
    sensor_std: Tensor  # [batch or 1] × n: the roots of R's diagonal
    correlated: tuple[Correlated, ...]  # the sensors for which R has more

    @property
    def noise(self) -> Tensor:
        return self.state_noise if self.driven_noise is None else self.state_noise + self.driven_noise


class System(nn.Module):
    """`text` is a system file, and `source` names it in messages.

    The state's error has m axes, and the observations' has n, with the constraints last. There are c controls.
    With `may_leave_out`, a state with no motion stands still and a sensor with no model reads 0, for a network to mend.
    What training fits is in `constants`, `noises` and `networks`, and what it measures in `statistics`.
    """

    start_needs: Tensor  # for each value of the observations, the values of the state whose `start` reads it
    constraint_values: Tensor

    def __init__(self, text: str, source: str, precision: str | None = None, may_leave_out: bool = False) -> None:
        super().__init__()
        try:
            self.equations = equations = Equations(file := parse_system_file(text, source), source)
        except SystemFileError as error:
            raise error.with_line(text) from None
        if not may_leave_out:
            equations.require_all()
        self.text, self.name, self.dt = text, file.name, file.dt
        self.longest_usual_step = _USUAL_STEP * self.dt
        self.origin: Origin | None = None  # of the positions in the training logs
        self.precision = precision or file.precision
        self.dtype: torch.dtype = getattr(torch, self.precision)
        self.states, self.observations, self.controls = (
            quantities_of(group)
            for group in (equations.state_variables, equations.given_variables, equations.control_variables)
        )
        self.state_names = tuple(state.name for state in self.states)
        self.input_names = tuple(quantity.name for quantity in (*self.observations, *self.controls))
        self.space, self.sensor_space = Space(self.states), Space(sensed := quantities_of(equations.sensor_variables))
        self.m, self.n = self.space.errors, self.sensor_space.errors
        self.error_names = [self.state_names[index] for index in self.space.index_of]
        self.sensor_names = [sensed[index].name for index in self.sensor_space.index_of]
        self.space_owners = owners_of(equations.state_variables)
        self.given_axes = sum(sensor.errors for sensor in equations.given_variables)

        self.motion = Motion(equations)
        self.starts = Program(equations.observations, equations.context, [equations.starts])
        self.outputs = Function(equations, equations.outputs) if equations.outputs else None
        self.features = Function(equations, equations.features) if equations.features else None
        # A control that f or h reads, such as a compass or an anchor's place, would tell a network where it is.
        read = sympy.Tuple(
            *equations.next, *equations.rates, *equations.models, *(equations.rate_matrix or ())
        ).free_symbols
        self._hints = [index for index, control in enumerate(equations.controls) if control not in read]
        covariance = equations.noise_covariance
        self._has_long_steps, self.is_shortcut = True, False
        self._carries_noise = self.motion.is_timed and (covariance is None or not covariance.has(equations.dt))
        needs = [[start.has(y) for start in equations.starts] for y in equations.observations]
        for name, values in (("start_needs", needs), ("constraint_values", equations.values)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)
        self.start_needs = self.start_needs.view(len(needs), len(equations.starts))

        self.constants, self.noises = Constants(equations), Noises(equations, self.space)
        self.networks, self.screening = Networks(equations), Screening(equations)
        self.conditioned_axes = [axis for axis, condition in enumerate(equations.whens.late) if condition != 1]
        self.conditions = Function(equations, equations.whens.late) if self.conditioned_axes else None
        features = len(self._hints) + len(equations.features)
        self.statistics = Statistics(self.m, self.noises.first_observation_std, len(self.controls), features)
        self.to(torch.float64)
        self._set_limits()
        self.sensors = Sensors(equations, self.motion)
        self.to(self.dtype)

    def reading(self, observations: Tensor, controls: Tensor, dt: Tensor, derived: Tensor | None = None) -> Reading:
        """`observations` are those that readings give, with NaN for absent. Any axes may come before the last.

        Without `derived`, each is as at a track's first row.
        """
        values, present = observations.nan_to_num(0, math.inf, -math.inf), 1 - observations.isnan().to(controls.dtype)
        if derived is None and self.equations.derived:
            rows = torch.cat([values, controls], -1), torch.cat([present, torch.ones_like(controls)], -1), dt
            memory = dt.new_zeros(dt.numel(), self.screening.size)
            derived = self.screening(*(part.flatten(0, -2) for part in rows), memory)[1].unflatten(0, dt.shape[:-1])
        return self.validated(
            self.unvalidated(values, present, controls, dt, dt[..., :0] if derived is None else derived)
        )

    def unvalidated(self, values: Tensor, present: Tensor, controls: Tensor, dt: Tensor, derived: Tensor) -> Reading:
        """`values` are 0 where they are not `present`."""
        if len(self.constraint_values):
            constraints = self.constraint_values.expand(*values.shape[:-1], -1)
            values, present = (
                torch.cat([values, constraints], -1),
                torch.cat([present, torch.ones_like(constraints)], -1),
            )
        learned = dt.new_zeros(*dt.shape[:-1], self.networks.term_count)
        return Reading(values, self.sensor_space.whole(present, values), controls, dt, learned, derived)

    def validated(self, reading: Reading) -> Reading:
        """Without the observations whose reported noise is none."""
        if not self.noises.reported.axes:
            return reading
        return self.only(
            reading, self.noises.reported(torch.cat([reading.controls, reading.derived], -1), reading.present)
        )

    def conditioned(self, reading: Reading, mean: Tensor, recalled: Tensor | None = None) -> Reading:
        """Without the sensors whose `when` is false for the prediction from `mean`. `recalled` is the networks'."""
        if self.conditions is None:
            return reading
        with torch.no_grad():
            context = self.context(
                reading if recalled is None else reading._replace(learned=self.networks.terms(recalled))
            )
            holds = self.conditions(self.space.tidied(self.move(mean, context)), context)[0]
        return self.only(reading, holds)

    def only(self, reading: Reading, kept: Tensor) -> Reading:
        """`reading` without the axes for which `kept` is 0."""
        reading = reading._replace(present=reading.present * kept)
        return reading._replace(observations=reading.observations * kept) if self.sensor_space.is_flat else reading

    def plain_reading(self) -> Reading:
        """One reading of ones, a usual step after the last."""
        ones = self.constraint_values.new_ones(1, len(self.input_names) + 1)
        observations, controls, one = ones.split([len(self.observations), len(self.controls), 1], 1)
        return self.reading(observations, controls, self.dt * one)

    def present_values(self, reading: Reading) -> Tensor:
        """`reading.present`, for each value and not for each axis."""
        return reading.present if self.sensor_space.is_flat else reading.present[..., self.sensor_space.axis_of]

    def latest(self, reading: Reading, earlier: Tensor) -> Tensor:
        """The observations, with those of `earlier` where they are absent."""
        present = self.present_values(reading)
        return (reading.observations if self.sensor_space.is_flat else present * reading.observations) + (
            1 - present
        ) * earlier

    @torch.no_grad()
    def _set_limits(self) -> None:
        reading = self.plain_reading()
        start, std = (
            self.start(reading).nan_to_num(1, 1, 1),
            torch.maximum(self.noises.start_std(), self.noises.state_std()),
        )
        probing = self.space, start, std, self.context(reading), self.dt
        self.motion, self.longest_stable_step = stable_motion(self.equations, self.motion, *probing)
        if not self.motion.is_integrated:  # a `next` is the user's own model of the usual step
            self.longest_stable_step = max(self.longest_stable_step, self.longest_usual_step)
        self._limits = find_limits(self.motion, *probing)
        self.motion.horizon = self._limits.horizon
        self.correct({})

    def correct(self, corrections: Mapping[str, Correction]) -> None:
        """Add these to the "motion" and to the "sensors", in place of any earlier ones."""
        self.corrections = nn.ModuleDict(corrections)
        may_grow = self._limits.is_unstable or "motion" in corrections
        self.ceiling = self._limits.ceiling.to(self.dtype) if may_grow else None

    def corrected_names(self) -> list[str]:
        """The states whose motion, and the observations whose model, has a correction."""
        names = {"motion": self.error_names, "sensors": self.sensor_names}
        sizes = {part: correction.get_buffer("size") for part, correction in self.corrections.items()}
        return [name for part in sizes for name, size in zip(names[part], sizes[part], strict=False) if size > 0]

    def tensor(self, array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array).to(self.dtype)

    def context(self, reading: Reading) -> Tensor:
        """What the expressions read besides the state: the controls, dt, the networks and learnable constants."""
        parts = [reading.controls, reading.dt, reading.learned, reading.derived]
        if self.constants.count:
            parts.append(self.constants().expand(len(reading.dt), -1))
        return torch.cat(parts, 1)

    def with_networks(
        self, reading: Reading, mean: Tensor, recalled: Tensor, used: Sequence[bool]
    ) -> tuple[Reading, Tensor]:
        """`reading` with the outputs of the networks that are `used`, and their next memory. `mean` is the last."""
        if not any(used):
            return reading, torch.zeros_like(recalled)
        variables, observations = self.space.with_matrices(mean), (reading.observations, self.present_values(reading))
        recalled = self.networks(variables, observations, self.context(reading), reading.dt, recalled, used)
        return reading._replace(learned=self.networks.terms(recalled)), recalled

    def context_features(self, state: Tensor, reading: Reading) -> Tensor:
        """The controls that neither f nor h reads, and the system file's `features`."""
        parts = [reading.controls[:, index, None] for index in self._hints]
        parts += [self.features(state, self.context(reading))[0]] if self.features else []
        return torch.cat([reading.dt[:, :0], *parts], 1)

    def start(self, reading: Reading) -> Tensor:
        """The mean before a track's first step. A state whose observations are absent gets a stand-in."""
        given = (reading.observations + (1 - self.present_values(reading)))[:, : len(self.observations)]
        mean: Tensor = self.starts(given, self.context(reading))[0]
        return mean

    def constrained(self, state: Tensor) -> Tensor:
        """`state` within its bounds, with its angles wrapped and its rotations of length 1."""
        state, bounds = self.space.tidied(state), [*zip(self.equations.lowest, self.equations.highest, strict=True)]
        if all(bound == (-math.inf, math.inf) for bound in bounds):
            return state
        columns = list(state.unbind(-1))
        for index, (low, high) in enumerate(bounds):
            columns[index] = columns[index].clamp_min(low) if low > -math.inf else columns[index]
            columns[index] = columns[index].clamp_max(high) if high < math.inf else columns[index]
        return torch.stack(columns, -1)

    def linearised_motion(
        self, state: Tensor, context: Tensor, is_rough: bool = False
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """f(x), F, and the noise that the controls' own bring, if they have any"""
        moved, slope = (self.motion.roughly if is_rough else self.motion.forward)(state, context, True)
        assert slope is not None
        transition, driven = slope[..., : self.m], None
        if count := len(self.noises.first_control_std):
            root = slope[..., self.m : self.m + count] * self.noises.control_std(state, context).unsqueeze(1)
            if self._has_long_steps:  # through a pause, the true control walks off by its noise at each usual step
                steps = self.motion.dt_of(context).unsqueeze(2) / self.dt
                root = root * (1 + (steps - LONG).relu() / 3).sqrt()
            driven = (root @ root.mT).expand(len(state), -1, -1)
        if "motion" in self.corrections:
            change, change_slope = self._motion_correction(state, context, True)
            assert change_slope is not None
            moved, transition = moved + change, transition + change_slope
        return moved, transition, driven

    def move(self, state: Tensor, context: Tensor) -> Tensor:
        """f(x)"""
        moved: Tensor = self.motion(state, context, False)[0]
        return moved + self._motion_correction(state, context, False)[0] if "motion" in self.corrections else moved

    def _motion_correction(self, state: Tensor, context: Tensor, jacobian: bool) -> Linearised:
        steps = _CORRECTED_STEPS - (_CORRECTED_STEPS - self.motion.dt_of(context) / self.dt).relu()
        change, slope = self.corrections["motion"](state, self._controls_and_dt(context), jacobian)
        return steps * change, steps.unsqueeze(2) * slope if jacobian else None

    def linearised_sensors(self, state: Tensor, context: Tensor, jacobian: bool = True) -> Linearised:
        """h(x) and H"""
        observed, slope = self.sensors(state, context, jacobian)
        if "sensors" not in self.corrections:
            return observed, slope
        change, change_slope = self.corrections["sensors"](state, self._controls_and_dt(context), jacobian)
        return observed + change, slope + change_slope if jacobian else None

    def extrapolation_variance(self, part: str, state: Tensor, reading: Reading) -> Tensor | None:
        """The variances that the correction of `part` adds at `state`, if there is one."""
        if not isinstance(correction := getattr(self.corrections, part, None), Correction):
            return None
        return correction.extrapolation_variance(state, torch.cat([reading.controls, reading.dt], 1))

    def _controls_and_dt(self, context: Tensor) -> Tensor:
        return context[:, : len(self.controls) + 1]

    def observe(self, state: Tensor, context: Tensor) -> Tensor:
        """h(x)"""
        return self.linearised_sensors(state, context, False)[0]

    def has_long_steps(self, readings: Reading) -> bool:
        return self._carries_noise and bool((readings.dt > self.longest_usual_step).any())

    @contextmanager
    def expecting(self, long_steps: bool, is_shortcut: bool = False) -> Iterator[None]:
        """Without long steps, the work for them can be left out. A shortcut graph leaves out all else that is rare."""
        before = self._has_long_steps, self.is_shortcut
        self._has_long_steps, self.is_shortcut = long_steps, is_shortcut
        try:
            yield
        finally:
            self._has_long_steps, self.is_shortcut = before

    def long_step(self, state: Tensor, context: Tensor, transition: Tensor) -> LongStep | None:
        """None if the noise has nowhere to go: the motion does not read dt, or Q does and so allows for it.

        The weights are Simpson's, made exact for k usual steps where F is linear in time.
        """
        if not (self._carries_noise and self._has_long_steps):
            return None
        steps = self.motion.dt_of(context).unsqueeze(2) / self.dt
        share, part = (1 - (2 - steps).relu() / (2 - _USUAL_STEP)).relu(), 1 / (2 + (steps - 2).relu())
        weights = 2 / 3 * share * (1 - part * part), (1 - part) * (1 - 2 * part) / 6
        halved = self.motion.with_dt(context, self.motion.dt_of(context) / 2)
        stretch, half_stretch = (self.motion.stretch(length) for length in (context, halved))
        half = self.linearised_motion(state, halved, is_rough=True)[1]
        if stretch is None or half_stretch is None:
            return LongStep(share, ((weights[0], weights[0], half), (weights[1], weights[1], transition)))
        # Beyond the horizon the state stands still, and carries nothing on.
        stretch, half_stretch = stretch.unsqueeze(2), half_stretch.unsqueeze(2)
        parts = (weights[0] / stretch, half_stretch, half), (weights[1] / stretch, stretch, transition)
        return LongStep(
            share, tuple((weight, weight / stretched / stretched, slope) for weight, stretched, slope in parts)
        )

    def difference(self, reading: Reading, expected: Tensor) -> Tensor:
        """The observations minus `expected`, and 0 where absent."""
        return self.sensor_space.minus(reading.observations, expected) * reading.present

    def predict(self, mean: Tensor, reading: Reading) -> Prior:
        context = self.context(reading)
        prior, transition, driven = self.linearised_motion(mean, context)
        expected, measurement_jacobian = self.linearised_sensors(prior, context)
        noise = self.noises.process_noise(mean, context, reading.dt)
        if (unknown := self.extrapolation_variance("motion", mean, reading)) is not None:
            noise = noise + torch.diag_embed(unknown * reading.dt / self.dt)
        assert measurement_jacobian is not None
        long_step, std = self.long_step(mean, context, transition), self.noises.sensor_std(prior, context)
        return Prior(
            prior,
            self.difference(reading, expected),
            transition,
            measurement_jacobian,
            noise,
            driven,
            long_step,
            std,
            self.noises.correlations(prior, context),
        )


def load_system(name_or_path: str | Path, may_leave_out: bool = False) -> System:
    """A system file, or a built-in system."""
    return System(system_text(name_or_path), str(name_or_path), may_leave_out=may_leave_out)
