"""A pass of the EKF over all the logs, to learn their scales and where a window may start."""

from typing import NamedTuple

import numpy as np
import torch

from kalmanrt_models.filters.base import Belief, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.kalman import variances
from kalmanrt_models.systems.system import System
from kalmanrt_models.training.data import Array, Indices, Rows, held, tensor
from kalmanrt_models.training.rollout import at

_PIECE = 400  # long tracks run as pieces of this many rows, side by side
_SAMPLE = 20_000


class Survey(NamedTuple):
    """The EKF's belief after each row."""

    mean: Array
    std: Array


@torch.no_grad()
def survey(system: System, rows: Rows) -> Survey:
    pieces = rows.tracks().cut(_PIECE)
    grid, real = pieces.grid()
    readings = rows.reading(grid)
    ekf = ExtendedKalman(system, Settings())
    later = ~rows.is_first[pieces.starts]
    before = pieces.starts[later] - 1
    guess = system.start(rows.reading(pieces.starts, held(rows.observations)[pieces.starts])).double().numpy()
    guess[later] = np.where(np.isnan(rows.truth[before]), guess[later], rows.truth[before])
    mean, std = guess.copy(), np.tile(system.start_std().double().numpy(), (len(guess), 1))
    result = Survey(np.empty_like(rows.truth), np.empty_like(rows.truth))
    # Where truth cannot start a piece, a second sweep starts it where the first left the piece before.
    for _ in range(1 + np.isnan(rows.truth[before]).any()):
        belief = Belief(tensor(mean), torch.diag_embed(tensor(std).square()))
        for step, (now, is_real) in enumerate(zip(grid, real, strict=True)):
            belief, _ = ekf.step(at(readings, step), belief, ())
            found = belief.mean.numpy(), variances(belief.covariance).sqrt().numpy()
            for whole, part, fallback in zip(result, found, (guess, std), strict=True):
                whole[now[is_real]] = np.where(np.isfinite(part), part, fallback)[is_real]
        mean[later] = np.where(np.isnan(rows.truth[before]), result.mean[before], rows.truth[before])
        std[later] = result.std[before]
    return result


@torch.no_grad()
def measure_typical_sizes(system: System, rows: Rows, found: Survey, fitted: Indices) -> None:
    """Set the sizes against which a network's features are measured."""
    sample = _sample(fitted)
    mean = tensor(found.mean[sample])
    moves = system.wrap_state(system.move(mean, system.context(rows.reading(sample))) - mean).abs()
    system.typical_std.copy_(_positive(tensor(found.std[sample]).median(0).values))
    system.typical_move.copy_(_positive(moves.nanquantile(0.7, 0), system.typical_std))


@torch.no_grad()
def measure_constant_scales(system: System, rows: Rows, found: Survey, fitted: Indices) -> None:
    """Scale each learnable constant by the change in it that moves a prediction by about its uncertainty."""
    sample = _sample(fitted)
    mean, context = tensor(found.mean[sample]), system.context(rows.reading(sample))
    constants = system.constants()

    def predictions(shift: torch.Tensor) -> torch.Tensor:
        shifted = context + torch.nn.functional.pad(shift, (context.shape[1] - len(shift), 0))
        moved, observed = system.move(mean, shifted), system.observe(mean, shifted)
        return torch.cat([moved / system.typical_std, observed / system.observation_std()], 1)

    for index, direction in enumerate(torch.eye(len(constants))):
        slopes = torch.autograd.functional.jvp(predictions, torch.zeros_like(direction), direction)[1]
        scale = _positive(1 / slopes.norm(dim=1).nanquantile(0.7))
        system.constant_scales[index] = 0.1 * torch.minimum(scale, _positive(constants[index].abs(), scale))


def _sample(fitted: Indices) -> Indices:
    return fitted[:: len(fitted) // _SAMPLE + 1]


def _positive(values: torch.Tensor, otherwise: torch.Tensor | float = 1.0) -> torch.Tensor:
    return torch.where(values.isfinite() & (values > 1e-15), values, otherwise)
