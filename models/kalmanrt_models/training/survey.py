"""A pass of the EKF over all the logs, to learn their scales and where a window may start."""

from typing import NamedTuple

import numpy as np
import torch

from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.kalman import Belief, variances
from kalmanrt_models.loops import Engine
from kalmanrt_models.rows import Array, Indices, Rows, held
from kalmanrt_models.systems.system import Reading, System

_PIECE = 400  # long tracks run as pieces of this many rows, side by side
_SAMPLE = 20_000
_NORMAL_90 = 1.645  # nine in ten Gaussian errors are within this many standard deviations
_WILD_CONTROL = 1000  # times the largest in the logs
_STRAYING = 4  # times `start_std`


class Survey(NamedTuple):
    """The EKF's belief after each row."""

    mean: Array
    std: Array


@torch.no_grad()
def survey(system: System, rows: Rows, ekf: ExtendedKalman, engine: Engine) -> Survey:
    pieces = rows.tracks().cut(_PIECE)
    grid, real = pieces.grid()
    readings = rows.reading(grid)
    later = ~rows.is_first[pieces.starts]
    before = pieces.starts[later] - 1
    guess = system.start(rows.reading(pieces.starts, held(rows.observations)[pieces.starts])).double().numpy()
    guess[later] = np.where(np.isnan(rows.truth[before]), guess[later], rows.truth[before])
    mean, std = guess.copy(), np.tile(system.noises.start_std().double().numpy(), (len(guess), 1))
    result = Survey(np.empty_like(rows.truth), np.empty((len(rows.dt), system.m)))
    # Where truth cannot start a piece, a second sweep starts it where the first left the piece before.
    for _ in range(1 + np.isnan(rows.truth[before]).any()):
        belief = Belief(system.tensor(mean), torch.diag_embed(system.tensor(std).square()))
        beliefs = ekf.run(readings, belief, engine)
        found = beliefs.mean.numpy(), variances(beliefs.covariance).sqrt().numpy()
        for whole, part, fallback in zip(result, found, (guess, std), strict=True):
            whole[grid[real]] = np.where(np.isfinite(part), part, fallback)[real]
        mean[later] = np.where(np.isnan(rows.truth[before]), result.mean[before], rows.truth[before])
        std[later] = result.std[before]
    return result


@torch.no_grad()
def window_starts(system: System, rows: Rows, found: Survey, fitted: Indices) -> Survey:
    """`found`, corrected for starting windows from.

    A state that has truth is at least as unsure as the EKF's errors show. One that has none and never strays
    far from its `start` is a bias, and begins afresh: its estimate has soaked up the errors of the constants,
    and would hide them from training.
    """
    errors = system.space.minus(*(system.tensor(part[_sample(fitted)]) for part in (rows.truth, found.mean))).abs()
    std = np.maximum(found.std, errors.nanquantile(0.9, 0).nan_to_num(posinf=0).numpy() / _NORMAL_90)
    start = system.start(rows.reading(np.arange(len(rows.dt)))).numpy()
    spread = system.noises.start_std().numpy()
    offsets = system.space.minus(system.tensor(found.mean), system.tensor(start)).abs().numpy()
    strays = (np.quantile(offsets, 0.9, axis=0) > _STRAYING * spread)[system.space.axis_of]
    is_bias = np.isnan(rows.truth).all(axis=0) & ~strays & ~system.start_needs.any(0).numpy()
    is_bias &= [not state.rotation for state in system.states]
    return Survey(np.where(is_bias, start, found.mean), np.where(is_bias[system.space.index_of], spread, std))


@torch.no_grad()
def measure_typical_sizes(system: System, rows: Rows, found: Survey, fitted: Indices) -> None:
    """Set the sizes against which a network's features are measured."""
    everywhere = rows.reading(np.arange(len(rows.dt)))
    residuals = system.difference(everywhere, system.observe(system.tensor(found.mean), system.context(everywhere)))
    residuals = system.tensor(held(np.where(everywhere.present, residuals, np.nan)))
    sample = _sample(fitted)
    before = np.where(rows.is_first[sample], sample, sample - 1)
    mean, reading = system.tensor(found.mean[before]), everywhere.at(sample)
    prior = system.predict(mean, reading)
    innovation = torch.where(reading.present > 0, prior.innovation, torch.nan)

    def typical(values: torch.Tensor, otherwise: torch.Tensor | float) -> torch.Tensor:
        return _positive(values.abs().nanquantile(0.7, 0), otherwise)

    system.statistics.typical_std.copy_(_positive(system.tensor(found.std[sample]).median(0).values))
    system.statistics.typical_move.copy_(typical(system.space.minus(prior.mean, mean), system.statistics.typical_std))
    system.statistics.typical_innovation.copy_(typical(innovation, system.noises.observation_std()))
    system.statistics.typical_change.copy_(
        typical(system.sensor_space.shortest(innovation - residuals[before]), system.noises.observation_std())
    )
    clues = system.context_features(prior.mean, reading)
    system.statistics.context_centres.copy_(clues.median(0).values.nan_to_num())
    system.statistics.context_scales.copy_(
        _positive((clues - clues.mean(0)).square().mean(0).sqrt(), _positive(clues.abs().amax(0)))
    )
    largest = system.tensor(np.abs(rows.controls).max(axis=0))
    system.statistics.control_limits.copy_(_positive(_WILD_CONTROL * largest, system.statistics.control_limits))


@torch.no_grad()
def measure_constant_scales(system: System, rows: Rows, found: Survey, fitted: Indices) -> None:
    """Scale each learnable constant by the change in it that moves a prediction by about its uncertainty."""
    sample = _sample(fitted)
    mean, context = system.tensor(found.mean[sample]), system.context(rows.reading(sample))
    constants = system.constants()

    def predictions(shift: torch.Tensor) -> torch.Tensor:
        shifted = context + torch.nn.functional.pad(shift, (context.shape[1] - len(shift), 0))
        moved, observed = system.move(mean, shifted), system.observe(mean, shifted)
        moves, changes = (
            system.space.minus(moved, moved.detach()),
            system.sensor_space.minus(observed, observed.detach()),
        )
        return torch.cat([moves / system.statistics.typical_std, changes / system.noises.sensor_std(mean, context)], 1)

    for index, direction in enumerate(torch.eye(len(constants), dtype=system.dtype)):
        slopes = torch.autograd.functional.jvp(predictions, torch.zeros_like(direction), direction)[1]
        scale = _positive(1 / slopes.norm(dim=1).nanquantile(0.7))
        system.constants.scales[index] = 0.1 * torch.minimum(scale, _positive(constants[index].abs(), scale))


@torch.no_grad()
def mean_gain(system: System, readings: Reading, beliefs: Belief) -> torch.Tensor:
    """An EKF's gain, K = P Hᵀ R⁻¹, averaged over the steps at which each observation is present."""
    flat = Reading(*(part.flatten(0, 1) for part in readings))
    _, measurement_jacobian = system.linearised_sensors(beliefs.mean.flatten(0, 1), system.context(flat))
    assert measurement_jacobian is not None
    gains = (
        beliefs.covariance.flatten(0, 1)
        @ measurement_jacobian.mT
        / system.noises.sensor_std(beliefs.mean.flatten(0, 1), system.context(flat)).square().unsqueeze(1)
    )
    return torch.where(flat.present.bool().unsqueeze(1) & gains.isfinite(), gains, torch.nan).nanmean(0).nan_to_num()


def _sample(fitted: Indices) -> Indices:
    return fitted[:: len(fitted) // _SAMPLE + 1]


def _positive(values: torch.Tensor, otherwise: torch.Tensor | float = 1.0) -> torch.Tensor:
    return torch.where(values.isfinite() & (values > 1e-15), values, otherwise)
