"""A run of the EKF over all the logs, and what it tells: their scales, and where a window may start."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.loops import Engine
from kalmanrt_models.rows import Array, Indices, Rows, held
from kalmanrt_models.systems.system import Reading, System

_SAMPLE = 20_000  # rows, for a statistic
_VALUES_AT_ONCE = 20_000_000  # of covariances
_LARGEST_CONTROL = 1000  # times the largest in the logs


class EkfRun(NamedTuple):
    """The EKF's belief after each row."""

    mean: Array
    covariances: Array  # of every `stride`-th row
    recalled: Array  # the memory of the system's networks
    stride: int = 1

    def reading(self, rows: Rows, indices: Indices) -> Reading:
        """With what the networks gave there, and without what a `when` left out."""
        learned = rows.system.networks.terms(rows.system.tensor(self.recalled[indices]))
        before = rows.system.tensor(self.mean[np.where(rows.is_first[indices], indices, indices - 1)])
        return rows.system.conditioned(rows.reading(indices)._replace(learned=learned), before)

    def covariance(self, rows: Indices) -> Array:
        return self.covariances[rows // self.stride].astype(np.float64)


@torch.no_grad()
def run_ekf(ekf: Filter[Any], rows: Rows, longest: int, engine: Engine) -> EkfRun:
    """Tracks of over `longest` rows run as pieces, side by side. Where it is not finite, it gives its start."""
    system, pieces = ekf.system, rows.tracks().cut(longest)
    start = system.noises.start_covariance().numpy()
    stride = len(rows.dt) * start.size // _VALUES_AT_ONCE + 1
    shapes = (-(-len(rows.dt) // stride), *start.shape), (len(rows.dt), system.networks.size)
    run = EkfRun(np.empty_like(rows.truth), np.empty(shapes[0], np.float32), np.empty(shapes[1], np.float32), stride)
    latest, count = held(rows.observations), max(1, _VALUES_AT_ONCE // start.size // int(pieces.lengths.max()))
    for group in (pieces.take(slice(first, first + count)) for first in range(0, len(pieces.starts), count)):
        (grid, real), known = group.grid(), rows.truth[group.starts - 1]
        mean = system.start(rows.reading(group.starts, latest[group.starts])).double().numpy()
        mean = np.where(np.isnan(known) | rows.is_first[group.starts, None], mean, known)
        first = Belief(system.tensor(mean), system.tensor(start).expand(len(mean), -1, -1))
        found = ekf.scan(engine, "run", lambda s: (*s.after, s.recalled), rows.reading(grid), first, restarts=True)
        means, covariances, recalled = (part.numpy() for part in found)
        run.recalled[grid[real]] = np.nan_to_num(recalled[real], posinf=0, neginf=0)
        run.mean[grid[real]] = np.where(np.isfinite(means), means, mean)[real]
        kept = covariances[is_kept := real & (grid % stride == 0)]
        run.covariances[grid[is_kept] // stride] = np.where(np.isfinite(kept).all((1, 2), keepdims=True), kept, start)
    return run


def correlation_rows(errors: Array) -> float:
    """How many of these values are worth one independent one, going by the correlation of neighbours."""
    centred = errors - np.median(errors)
    centred = np.clip(centred, *np.quantile(centred, [0.001, 0.999]))
    correlation = np.clip(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300), 0, 0.9999)
    return float((1 + correlation) / (1 - correlation))


def error_memory(rows: Rows, run: EkfRun) -> float:
    """The rows after which the autocorrelation of the EKF's error is down to a quarter, for its slowest state.

    It is that of the error's sign, so that one long fault does not decide.
    """
    errors, longest = rows.system.space.minus(*map(torch.from_numpy, (rows.truth, run.mean))).numpy(), 0.0
    for signs in (np.sign(column[np.isfinite(column)]) for column in errors.T):
        if len(signs):
            correlation = np.fft.irfft(np.abs(np.fft.rfft(signs, 2 * len(signs))) ** 2) / len(signs)
            longest = max(longest, (correlation < 0.25).argmax() * len(errors) / len(signs))
    return longest


@torch.no_grad()
def measure_statistics(system: System, rows: Rows, run: EkfRun, fitted: Indices) -> None:
    """Set the sizes against which a network's features are measured."""
    estimates = run.mean
    everywhere = run.reading(rows, np.arange(len(rows.dt)))
    residuals = system.difference(everywhere, system.observe(system.tensor(estimates), system.context(everywhere)))
    residuals = system.tensor(held(np.where(everywhere.present, residuals, np.nan)))
    sample = _sample(fitted)
    before = np.where(rows.is_first[sample], sample, sample - 1)
    mean, reading = system.tensor(estimates[before]), everywhere.at(sample)
    prior = system.predict(mean, reading)
    innovation = torch.where(reading.present > 0, prior.innovation, torch.nan)

    def typical(values: Tensor, otherwise: Tensor | float) -> Tensor:
        return positive(values.abs().nanquantile(0.7, 0), otherwise)

    system.statistics.typical_std.copy_(
        positive(system.tensor(np.sqrt(np.abs(run.covariance(sample).diagonal(0, 1, 2)))).median(0).values)
    )
    system.statistics.typical_move.copy_(typical(system.space.minus(prior.mean, mean), system.statistics.typical_std))
    system.statistics.typical_innovation.copy_(typical(innovation, system.noises.observation_std()))
    system.statistics.typical_change.copy_(
        typical(system.sensor_space.shortest(innovation - residuals[before]), system.noises.observation_std())
    )
    features = system.context_features(prior.mean, reading)
    system.statistics.context_centres.copy_(features.median(0).values.nan_to_num())
    system.statistics.context_scales.copy_(
        positive((features - features.mean(0)).square().mean(0).sqrt(), positive(features.abs().amax(0)))
    )
    largest = system.tensor(np.abs(rows.controls).max(axis=0))
    system.statistics.control_limits.copy_(positive(_LARGEST_CONTROL * largest, system.statistics.control_limits))


@torch.no_grad()
def measure_constant_scales(system: System, rows: Rows, run: EkfRun, fitted: Indices) -> None:
    """Only the means of `run` are read, and what its networks gave."""
    indices = [system.equations.context.index(constant) for constant in system.equations.learnable]
    scales = context_scales(system, rows, run, fitted, indices)
    system.constants.scales.copy_(0.1 * torch.minimum(scales, positive(system.constants().abs(), scales)))


def context_scales(system: System, rows: Rows, run: EkfRun, fitted: Indices, indices: Sequence[int]) -> Tensor:
    """For these values of the context, the change that moves a prediction by about its uncertainty; else 1."""
    sample = _sample(fitted)
    mean, context = system.tensor(run.mean[sample]), system.context(run.reading(rows, sample))

    def predictions(shift: Tensor) -> Tensor:
        moved, observed = system.move(mean, context + shift), system.observe(mean, context + shift)
        moves = system.space.minus(moved, moved.detach()) / system.statistics.typical_std
        changes = system.sensor_space.minus(observed, observed.detach()) / system.noises.sensor_std(mean, context)
        return torch.cat([moves, changes], 1)

    scales = context.new_ones(len(indices))
    for index, direction in enumerate(torch.eye(context.shape[1], dtype=system.dtype)[list(indices)]):
        slopes = torch.autograd.functional.jvp(predictions, torch.zeros_like(direction), direction)[1]
        scales[index] = positive(1 / slopes.norm(dim=1).nanquantile(0.7))
    return scales


@torch.no_grad()
def mean_gain(system: System, readings: Reading, beliefs: Belief) -> Tensor:
    """An EKF's gain, K = P Hᵀ R⁻¹, averaged over the steps at which each observation is present."""
    flat = Reading(*(part.flatten(0, 1) for part in readings))
    mean, context = beliefs.mean.flatten(0, 1), system.context(flat)
    _, measurement_jacobian = system.linearised_sensors(mean, context)
    assert measurement_jacobian is not None
    variances = system.noises.sensor_std(mean, context).square().unsqueeze(1)
    gains = beliefs.covariance.flatten(0, 1) @ measurement_jacobian.mT / variances
    return torch.where(flat.present.bool().unsqueeze(1) & gains.isfinite(), gains, torch.nan).nanmean(0).nan_to_num()


def _sample(fitted: Indices) -> Indices:
    return fitted[:: len(fitted) // _SAMPLE + 1]


def positive(values: Tensor, otherwise: Tensor | float = 1.0) -> Tensor:
    return torch.where(values.isfinite() & (values > 1e-15), values, otherwise)
