"""Drawing tracks from a system: its own Gaussian noises, and the faults under `[simulation]`."""

import csv
from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kalmanrt.errors import KalmanrtError
from kalmanrt_logs.writer import number_columns
from kalmanrt_models.systems.motion import Motion
from kalmanrt_models.systems.schema import Fault
from kalmanrt_models.systems.system import Reading, System

_ROWS_AT_ONCE = 500_000
_CONTROL_MEMORY = 0.95  # the share of a simulated control that remains after a step


class Simulated(NamedTuple):
    values: NDArray[np.float64]  # tracks × steps × (observations + controls); NaN is absent
    truth: NDArray[np.float64]  # tracks × steps × states


@torch.no_grad()
def simulate(system: System, tracks: int, steps: int, random: np.random.Generator) -> Simulated:
    """Each control wanders smoothly about 0, with a standard deviation of 1."""

    def normal(width: int) -> Tensor:
        return torch.from_numpy(random.standard_normal((tracks, width)))

    equations = system.equations
    motion = Motion(equations, equations.simulated_next).double()
    world = System(system.text, equations.source, "float64")
    world.load_state_dict(system.state_dict())
    ones = torch.ones(tracks, system.n, dtype=torch.float64)
    reading = Reading(0 * ones, ones, normal(len(system.controls)), torch.full_like(ones[:, :1], system.dt))
    # A `start` that reads observations is taken where they are 0, or failing that where they are 1.
    state = world.start(reading)
    if not state.isfinite().all():
        state = world.start(reading._replace(observations=ones))
    state = state + world.start_std() * normal(system.m)
    rows = []
    for step in range(steps):
        jolt = (1 - _CONTROL_MEMORY**2) ** 0.5 * normal(len(system.controls))
        reading = reading._replace(controls=_CONTROL_MEMORY * reading.controls + jolt)
        context = world.context(reading)
        root = _square_root(world.process_noise(state, context, reading.dt))
        state = motion(state, context, False)[0] + (root @ normal(system.m).unsqueeze(2)).squeeze(2)
        state = world.wrap_state(state)
        rows.append(torch.cat([world.observe(state, context), reading.controls, state], 1))
        if not rows[-1].isfinite().all():
            raise KalmanrtError(f"{equations.source}: the simulation is no longer finite at step {step + 1}.")
    values, truth = np.split(torch.stack(rows, 1).numpy(), [len(system.input_names)], axis=2)
    observations = values[:, :, : system.n]
    for fault in equations.file.simulation.faults:
        columns = [system.input_names.index(name) for name in fault.observations]
        observations[:, :, columns] = _with_fault(observations[:, :, columns], fault, system.dt, random)
    observations += world.observation_std().numpy() * random.standard_normal(observations.shape)
    observations[:] = world.wrap_observation(torch.from_numpy(observations)).numpy()
    return Simulated(values, truth)


def _square_root(covariance: Tensor) -> Tensor:
    variances = covariance.diagonal(dim1=1, dim2=2)
    if torch.equal(covariance, torch.diag_embed(variances)) or not covariance.isfinite().all():
        return covariance.sqrt()
    spreads, axes = torch.linalg.eigh(covariance)
    root: Tensor = axes * spreads.clamp(min=0).sqrt().unsqueeze(1)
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


def write_simulated_log(file: TextIO, system: System, tracks: int, steps: int, seed: int) -> Iterator[int]:
    """Write a log with ground truth. Yields the count of tracks written so far."""
    random = np.random.default_rng(seed)
    writer = csv.writer(file, lineterminator="\n")
    times = [f"{(step + 1) * system.dt:.12g}" for step in range(steps)]
    digits = 10 if system.precision == "float32" else None
    group = max(1, _ROWS_AT_ONCE // steps)
    for first in range(0, tracks, group):
        tables = np.concatenate(simulate(system, min(group, tracks - first), steps, random), axis=2)
        if first == 0:
            writer.writerow(["track", "time", *system.input_names, *system.state_names])
        for track, table in enumerate(tables, first):
            writer.writerows(zip([track] * steps, times, *number_columns(table, digits), strict=True))
            yield track + 1
