"""A system in torch: its motion, sensors and noises, with the parts that training tunes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from kalmanrt.description import Quantity
from kalmanrt_models.systems.angles import Wrap
from kalmanrt_models.systems.catalogue import system_text
from kalmanrt_models.systems.correction import Correction
from kalmanrt_models.systems.equations import Equations
from kalmanrt_models.systems.limits import find_limits
from kalmanrt_models.systems.motion import Function, Linearised, Motion
from kalmanrt_models.systems.program import Program
from kalmanrt_models.systems.schema import parse_system_file

_NO_LIMIT = 1e30
_USUAL_STEP = 1.5  # times dt: jitter goes this far
_CORRECTED_STEPS = 3  # usual ones: the motion's correction is in proportion to dt, up to these


class Reading(NamedTuple):
    """A batch of readings, with nothing left as NaN."""

    observations: Tensor  # batch × n; 0 where absent
    present: Tensor  # batch × n; 1 or 0
    controls: Tensor  # batch × c
    dt: Tensor  # batch × 1

    def latest(self, earlier: Tensor) -> Tensor:
        """The observations, with those of `earlier` where they are absent."""
        return self.observations + (1 - self.present) * earlier

    def at(self, index: Any) -> "Reading":
        """Index every part alike, as for one step of readings that are steps × batch × …."""
        return Reading(*(part[index] for part in self))


class LongStep(NamedTuple):
    """What carries the noise of a step's early parts on to its end: see `kalman.gathered`."""

    share: Tensor  # batch × 1 × 1: 0 for a step of about the usual length, and 1 from two of those on
    parts: tuple[tuple[Tensor, Tensor], ...]  # (a weight, F) for the step's second half, and for all of it


class Prior(NamedTuple):
    """Where the motion leads, and how the reading differs from that."""

    mean: Tensor  # batch × m: x⁻ = f(x̂)
    innovation: Tensor  # batch × n: y − h(x⁻), wrapped, and 0 where absent
    transition: Tensor  # [batch ×] m × m: F = ∂f/∂x at x̂
    sensitivity: Tensor  # [batch ×] n × m: H = ∂h/∂x at x⁻
    noise: Tensor  # batch × m × m: Q for this step, each state's own
    long_step: LongStep | None


class System(nn.Module):
    """m states, n observations and c controls. `text` is a system file, and `source` names it in messages.

    With `may_leave_out`, a state with no motion stands still and a sensor with no model reads 0, for a network to mend.
    """

    first_constants: Tensor
    first_start_std: Tensor
    first_state_std: Tensor
    first_observation_std: Tensor
    start_needs: Tensor
    constant_scales: Tensor
    typical_std: Tensor
    typical_move: Tensor
    typical_innovation: Tensor
    typical_change: Tensor
    typical_interval: Tensor
    control_limits: Tensor

    def __init__(self, text: str, source: str, precision: str | None = None, may_leave_out: bool = False) -> None:
        super().__init__()
        file = parse_system_file(text, source)
        self.equations = equations = Equations(file, source)
        if not may_leave_out:
            equations.require_all()
        self.text, self.name, self.dt = text, file.name, file.dt
        self.precision = precision or file.precision
        self.dtype: torch.dtype = getattr(torch, self.precision)
        self.states = tuple(Quantity(name, s.unit, s.angle) for name, s in file.states.items())
        self.observations = tuple(Quantity(name, o.unit, o.angle) for name, o in file.observations.items())
        self.controls = tuple(Quantity(name, c.unit) for name, c in file.controls.items())
        self.state_names = tuple(file.states)
        self.input_names = (*file.observations, *file.controls)
        self.m, self.n = len(self.states), len(self.observations)

        self.motion = Motion(equations)
        self.sensors = Function(equations, equations.models)
        self.starts = Program(equations.observations, equations.context, [equations.starts])
        covariance = equations.noise_covariance
        self._has_long_steps = True
        self._carries_noise = self.motion.is_timed and (covariance is None or not covariance.has(equations.dt))
        if covariance is not None and not covariance.has(equations.dt):
            covariance = covariance * equations.dt / file.dt
        self.covariance = None if covariance is None else Program(equations.states, equations.context, [covariance])
        self.wrap_state = Wrap([state.turn for state in self.states])
        self.wrap_observation = Wrap([observation.turn for observation in self.observations])

        fixed = {
            "first_constants": list(equations.learnable.values()),
            "first_start_std": equations.start_std,
            "first_state_std": equations.state_std,
            "first_observation_std": equations.observation_std,
            # n × m: which observations each state's `start` reads
            "start_needs": [[start.has(y) for start in equations.starts] for y in equations.observations],
        }
        for name, values in fixed.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)

        # Training moves these from zero, in steps that mean the same whatever the units.
        self.constant_shifts = nn.Parameter(torch.zeros(len(equations.learnable)))
        self.log_start_scale = nn.Parameter(torch.zeros(self.m))
        self.log_state_scale = nn.Parameter(torch.zeros(self.m))
        self.log_observation_scale = nn.Parameter(torch.zeros(self.n))
        # Training measures these.
        self.register_buffer("constant_scales", torch.ones(len(equations.learnable)))
        self.register_buffer("typical_std", torch.ones(self.m))  # of an EKF's estimate
        self.register_buffer("typical_move", torch.ones(self.m))  # in one step
        self.register_buffer("typical_innovation", self.first_observation_std.clone())
        self.register_buffer("typical_change", self.first_observation_std.clone())  # of it, since the last residual
        self.register_buffer("typical_interval", torch.full((self.n,), file.dt))  # between a sensor's readings
        self.register_buffer("control_limits", torch.full((len(self.controls),), _NO_LIMIT))

        self.to(torch.float64)
        self._set_limits()
        self.to(self.dtype)

    def plain_reading(self) -> Reading:
        """One reading of ones, a usual step after the last."""
        ones = self.log_observation_scale.new_ones(1, self.n)
        return Reading(ones, ones, ones.new_ones(1, len(self.controls)), self.dt * ones[:, :1])

    @torch.no_grad()
    def _set_limits(self) -> None:
        reading = self.plain_reading()
        start, spread = self.start(reading).nan_to_num(1, 1, 1), torch.maximum(self.start_std(), self.state_std())
        self._limits = find_limits(self.motion, start, spread, self.context(reading), self.dt)
        self.motion.horizon = self._limits.horizon
        self.correct({})

    def correct(self, corrections: Mapping[str, Correction]) -> None:
        """Add these to the "motion" and to the "sensors", in place of any earlier ones."""
        self.corrections = nn.ModuleDict(corrections)
        may_grow = self._limits.is_unstable or "motion" in corrections
        self.ceiling = self._limits.ceiling.to(self.dtype) if may_grow else None

    def corrected_names(self) -> list[str]:
        """The states whose motion, and the observations whose model, has a correction."""
        names = {"motion": self.state_names, "sensors": self.input_names}
        sizes = {part: correction.get_buffer("size") for part, correction in self.corrections.items()}
        return [name for part in sizes for name, size in zip(names[part], sizes[part], strict=False) if size > 0]

    def tensor(self, array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array).to(self.dtype)

    def constants(self) -> Tensor:
        """The learnable constants. sinh makes steps fine near the first guess, and lets them reach far."""
        return torch.addcmul(self.first_constants, self.constant_scales, torch.sinh(self.constant_shifts))

    def start_std(self) -> Tensor:
        return self.first_start_std * self.log_start_scale.exp()

    def state_std(self) -> Tensor:
        return self.first_state_std * self.log_state_scale.exp()

    def observation_std(self) -> Tensor:
        return self.first_observation_std * self.log_observation_scale.exp()

    def context(self, reading: Reading) -> Tensor:
        """What the expressions read besides the state: the controls, dt and the learnable constants."""
        parts = [reading.controls, reading.dt]
        if len(self.first_constants):
            parts.append(self.constants().expand(len(reading.dt), -1))
        return torch.cat(parts, 1)

    def start(self, reading: Reading) -> Tensor:
        """The mean before a track's first step. A state whose observations are absent gets a stand-in."""
        mean: Tensor = self.starts(reading.observations + (1 - reading.present), self.context(reading))[0]
        return mean

    def linearised_motion(self, state: Tensor, context: Tensor, jacobian: bool = True) -> Linearised:
        """f(x) and F"""
        moved, slope = self.motion(state, context, jacobian)
        if "motion" not in self.corrections:
            return moved, slope
        steps = _CORRECTED_STEPS - (_CORRECTED_STEPS - self.motion.dt_of(context) / self.dt).relu()
        change, change_slope = self.corrections["motion"](state, self._controls_and_dt(context), jacobian)
        return moved + steps * change, slope + steps.unsqueeze(2) * change_slope if jacobian else None

    def linearised_sensors(self, state: Tensor, context: Tensor, jacobian: bool = True) -> Linearised:
        """h(x) and H"""
        observed, slope = self.sensors(state, context, jacobian)
        if "sensors" not in self.corrections:
            return observed, slope
        change, change_slope = self.corrections["sensors"](state, self._controls_and_dt(context), jacobian)
        return observed + change, slope + change_slope if jacobian else None

    def doubt(self, part: str, state: Tensor, reading: Reading) -> Tensor | None:
        """The variances that the correction of `part` adds at `state`, if there is one."""
        if not isinstance(correction := getattr(self.corrections, part, None), Correction):
            return None
        return correction.doubt(state, torch.cat([reading.controls, reading.dt], 1))

    def _controls_and_dt(self, context: Tensor) -> Tensor:
        return context[:, : len(self.controls) + 1]

    def move(self, state: Tensor, context: Tensor) -> Tensor:
        """f(x)"""
        return self.linearised_motion(state, context, False)[0]

    def observe(self, state: Tensor, context: Tensor) -> Tensor:
        """h(x)"""
        return self.linearised_sensors(state, context, False)[0]

    def process_noise(self, state: Tensor, context: Tensor, dt: Tensor) -> Tensor:
        """Q: batch × m × m"""
        if self.covariance is None:
            return torch.diag(self.state_std().square() / self.dt) * dt.unsqueeze(2)
        scale = self.log_state_scale.exp()
        noise: Tensor = self.covariance(state, context)[0] * torch.outer(scale, scale)
        return noise.expand(len(state), -1, -1)

    def has_long_steps(self, readings: Reading) -> bool:
        return self._carries_noise and bool((readings.dt > _USUAL_STEP * self.dt).any())

    @contextmanager
    def expecting(self, long_steps: bool) -> Iterator[None]:
        """Without long steps, the work for them can be left out."""
        before, self._has_long_steps = self._has_long_steps, long_steps
        try:
            yield
        finally:
            self._has_long_steps = before

    def long_step(self, state: Tensor, context: Tensor, transition: Tensor | None = None) -> LongStep | None:
        """None if the noise has nowhere to go: the motion does not read dt, or Q does and so allows for it.

        The weights are Simpson's, made exact for k usual steps where F is linear in time.
        """
        steps = self.motion.dt_of(context).unsqueeze(2) / self.dt
        if not self._carries_noise or not self._has_long_steps:
            return None
        share = (1 - (2 - steps).relu() / (2 - _USUAL_STEP)).relu()
        part = 1 / (2 + (steps - 2).relu())
        weights = 2 / 3 * share * (1 - part * part), (1 - part) * (1 - 2 * part) / 6
        halved = self.motion.with_dt_times(context, context.new_ones(len(context), 1) / 2)
        half = self.linearised_motion(state, halved)[1]
        whole = self.linearised_motion(state, context)[1] if transition is None else transition
        assert half is not None and whole is not None
        stretch, half_stretch = (self.motion.stretch(own) for own in (context, halved))
        if stretch is None or half_stretch is None:
            return LongStep(share, ((weights[0], half), (weights[1], whole)))
        # Beyond the horizon the state stands still, and carries nothing on.
        stretch, half_stretch = stretch.unsqueeze(2), half_stretch.unsqueeze(2)
        return LongStep(share, ((weights[0] / stretch, half / half_stretch), (weights[1] / stretch, whole / stretch)))

    def difference(self, reading: Reading, expected: Tensor) -> Tensor:
        """The observations less `expected`: wrapped, and 0 where absent."""
        difference: Tensor = self.wrap_observation(reading.observations - expected) * reading.present
        return difference

    def predict(self, mean: Tensor, reading: Reading) -> Prior:
        context = self.context(reading)
        prior, transition = self.linearised_motion(mean, context)
        expected, sensitivity = self.linearised_sensors(prior, context)
        noise = self.process_noise(mean, context, reading.dt)
        if (doubt := self.doubt("motion", mean, reading)) is not None:
            noise = noise + torch.diag_embed(doubt * reading.dt / self.dt)
        assert transition is not None and sensitivity is not None
        long_step = self.long_step(mean, context, transition)
        return Prior(prior, self.difference(reading, expected), transition, sensitivity, noise, long_step)


def load_system(name_or_path: str | Path, may_leave_out: bool = False) -> System:
    """A system file, or a built-in system."""
    return System(system_text(name_or_path), str(name_or_path), may_leave_out=may_leave_out)
