"""Drawing tracks from a system: its own Gaussian noises, and what `[simulation]` adds."""

import csv
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TextIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt.errors import KalmanrtError
from kalmanrt_models.systems.correlations import noise_matrix
from kalmanrt_models.systems.function import Function
from kalmanrt_models.systems.motion import Motion
from kalmanrt_models.systems.schema import Fault, Shaped
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.system import Reading, System
from kalmanrt_models.systems.variables import Variable

_ROWS_AT_ONCE = 500_000
_CONTROL_MEMORY = 0.95  # the share of a wandering signal that remains after a step, by default


class Simulated(NamedTuple):
    values: NDArray[np.float64]  # tracks × steps × (observations + controls); NaN is absent
    truth: NDArray[np.float64]  # tracks × steps × states


class _World:
    """The system in float64, with the true motion, start and controls."""

    def __init__(self, system: System, tracks: int, random: np.random.Generator) -> None:
        self.system = world = System(system.text, system.equations.source, "float64")
        world.load_state_dict(system.state_dict())
        self._tracks, self._random, equations = tracks, random, world.equations
        self._motion = Motion(equations, equations.simulated["next"], system.motion.substeps).double()
        self._start = self._replacing("start", equations.state_variables)
        self._controls = self._replacing("controls", equations.control_variables)
        seconds = equations.file.simulation.wander
        self._memory = math.exp(-system.dt / seconds) if seconds else _CONTROL_MEMORY
        self._signals = self._normal(len(system.controls))
        self._ideal, self._screened = (
            torch.zeros(tracks, size).double() for size in (len(system.observations), world.screening.size)
        )
        self._control_space = Space(system.controls)
        self._is_noisy = torch.tensor(
            [v in equations.noisy_controls for v in equations.control_variables for _ in range(v.errors)],
            dtype=torch.bool,
        )

    def _replacing(self, table: str, variables: Sequence[Variable[Shaped]]) -> Function | None:
        given = (equations := self.system.equations).simulated[table]
        entries = [part for variable in variables for part in given.get(variable.name, variable.symbols)]
        return Function(equations, entries).double() if given else None

    def _normal(self, width: int) -> Tensor:
        return torch.from_numpy(self._random.standard_normal((self._tracks, width)))

    def _reading(self, observed: float, controls: Tensor) -> Reading:
        observations = torch.full((self._tracks, len(self.system.observations)), observed, dtype=torch.float64)
        return self.system.reading(observations, controls, controls.new_full((self._tracks, 1), self.system.dt))

    def start(self) -> Tensor:
        """A `start` that reads observations is taken where they are 0, or failing that where they are 1."""
        system = self.system
        state = system.start(reading := self._reading(0, self._signals))
        if not state.isfinite().all():
            state = system.start(self._reading(1, self._signals))
        state = system.space.plus(
            state, self._normal(system.m) @ _square_root(system.noises.start_covariance()[None])[0].mT
        )
        return system.constrained(self._start(state, system.context(reading))[0] if self._start else state)

    def step(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The next state, what the sensors should read, a root of R or of its diagonal, and the controls as logged."""
        system = self.system
        self._signals = self._memory * self._signals + (1 - self._memory**2) ** 0.5 * self._normal(len(system.controls))
        controls = self._signals
        if self._controls:
            controls = self._controls(state, system.context(self._reading(0, controls)))[0]
        reading = self._reading(0, controls := self._control_space.normalised(controls))
        if system.equations.averages:
            values = torch.cat([self._ideal, controls], 1)
            _, derived, self._screened = system.screening(values, torch.ones_like(values), reading.dt, self._screened)
            reading = reading._replace(derived=derived)
        context = system.context(reading)
        root = _square_root(system.noises.process_noise(state, context, reading.dt))
        if self._is_noisy.any():
            errors = controls.new_zeros(self._tracks, len(self._is_noisy))
            errors[:, self._is_noisy] = system.noises.control_std(state, context) * self._normal(
                int(self._is_noisy.sum())
            )
            controls = self._control_space.plus(controls, errors)
        jolt = (root @ self._normal(system.m).unsqueeze(2)).squeeze(2)
        state = system.constrained(system.space.plus(self._motion(state, context, False)[0], jolt))
        ideal, std = system.observe(state, context), system.noises.sensor_std(state, context).expand(self._tracks, -1)
        self._ideal = ideal[:, : len(system.observations)]
        roots = (
            _square_root(noise_matrix(std, correlated))
            if (correlated := system.noises.correlations(state, context))
            else std
        )
        return state, ideal, roots, controls


@torch.no_grad()
def simulate(system: System, tracks: int, steps: int, random: np.random.Generator) -> Simulated:
    """Unless `[simulation.controls]` says more, each control wanders about 0 with a standard deviation of 1."""
    world, rows, plan = _World(system, tracks, random), [], system.equations.file.simulation
    state = world.start()
    for step in range(steps):
        rows.append(world.step(state))
        if not all(part.isfinite().all() for part in rows[-1]):
            raise KalmanrtError(f"{system.equations.source}: the simulation is no longer finite at step {step + 1}.")
        state = rows[-1][0]
    truth, ideal, noises, controls = (torch.stack(parts, 1).numpy() for parts in zip(*rows, strict=True))
    for fault in plan.faults:
        columns = [column for name in fault.observations for column in system.equations.columns[name]]
        ideal[:, :, columns] = _with_fault(ideal[:, :, columns], fault, system.dt, random)
    draws, space = random.standard_normal(noises.shape[:3]), system.sensor_space
    errors = torch.from_numpy(noises * draws if noises.ndim == 3 else (noises @ draws[..., None])[..., 0])
    observations = space.tidied(space.plus(torch.from_numpy(ideal), errors)).numpy()[:, :, : len(system.observations)]
    for name, seconds in plan.every.items():
        is_skipped = np.arange(steps) % max(1, round(seconds / system.dt)) > 0
        observations[:, np.flatnonzero(is_skipped)[:, None], system.equations.columns[name]] = np.nan
    return Simulated(np.concatenate([observations, controls], axis=2), truth)


def _square_root(covariance: Tensor) -> Tensor:
    variances = covariance.diagonal(dim1=1, dim2=2)
    if torch.equal(covariance, torch.diag_embed(variances)) or not covariance.isfinite().all():
        return covariance.sqrt()
    eigenvalues, axes = torch.linalg.eigh(covariance)
    root: Tensor = axes * eigenvalues.clamp(min=0).sqrt().unsqueeze(1)
    return root


def _with_fault(
    clean: NDArray[np.float64], fault: Fault, dt: float, random: np.random.Generator
) -> NDArray[np.float64]:
    """Stretches of the fault come and go at random, with the mean pause and length that it gives."""
    tracks, steps, width = clean.shape
    result = clean.copy()
    active, size = np.zeros((tracks, 1), np.bool_), np.zeros((tracks, width))
    for step in range(steps):
        chance = random.random((tracks, 1))
        begins = ~active & (chance < dt / fault.every)
        active = begins | (active & (chance >= dt / fault.lasts))
        draw = fault.size * random.standard_normal((tracks, width))
        size = np.where(begins, draw, size + 0.5 * np.sqrt(dt / fault.lasts) * draw)
        now = clean[:, step]
        faulty = {"outage": np.nan, "offset": now + size, "scale": now * (1 + np.abs(size) * np.sign(fault.size))}
        result[:, step] = np.where(active, faulty[fault.kind], now)
    return result


def simulated_tables(system: System, tracks: int, steps: int, seed: int) -> Iterator[NDArray[np.float64]]:
    """For each track, steps × (inputs, then states)."""
    random, group = np.random.default_rng(seed), max(1, _ROWS_AT_ONCE // steps)
    for first in range(0, tracks, group):
        yield from np.concatenate(simulate(system, min(group, tracks - first), steps, random), axis=2)


def write_simulated_log(file: TextIO, system: System, tracks: int, steps: int, seed: int) -> Iterator[int]:
    """Write a log with ground truth. Yields the count of tracks written so far."""
    writer = csv.writer(file, lineterminator="\n")
    times = [f"{(step + 1) * system.dt:.12g}" for step in range(steps)]
    spell = "{:.10g}".format if system.precision == "float32" else repr
    for track, table in enumerate(simulated_tables(system, tracks, steps, seed)):
        if track == 0:
            writer.writerow(["track", "time", *system.input_names, *system.state_names])
        columns = ([spell(value) if value == value else "" for value in column] for column in table.T.tolist())
        writer.writerows(zip([track] * steps, times, *columns, strict=True))
        yield track + 1
