"""What training measures for a system's networks: the scales of their inputs and outputs, and the range of both."""

import numpy as np
import torch
from torch import Tensor

from kalmanrt_models.rows import Indices, Rows, held
from kalmanrt_models.systems.networks import Network
from kalmanrt_models.training.statistics import EkfRun, context_scales, positive

_MARGIN = 0.05  # of an input's range, on each side
_FAIR_SCALES = 0.2, 20  # an output keeps the file's units if a change within these moves a prediction by its std


@torch.no_grad()
def measure_scales(network: Network, rows: Rows, run: EkfRun, fitted: Indices) -> None:
    """For a network that has yet to be trained."""
    system = rows.system
    if not any(system.networks.used()):
        medians = torch.from_numpy(rows.observations[fitted]).nanmedian(0).values
        system.networks.usual_observations.copy_(medians.nan_to_num())
    inputs = _inputs(network, rows, run, fitted)
    network.centres.copy_(centres := inputs.nanmean(0).nan_to_num())
    network.scales.copy_(_or_a_tenth((inputs - centres).square().nanmean(0).sqrt(), centres))
    network.lowest.copy_(centres)
    network.highest.copy_(centres)
    indices = [system.equations.context.index(output) for output in network.terms.outputs]
    scales = context_scales(system, rows, run, fitted, indices)
    network.output_scales.copy_(scales / scales.clamp(*_FAIR_SCALES))


@torch.no_grad()
def widen_ranges(network: Network, rows: Rows, run: EkfRun, fitted: Indices) -> None:
    """To take in the inputs and outputs of `run`."""
    inputs = _inputs(network, rows, run, fitted)
    low, high = torch.where(inputs.isnan(), network.centres, inputs).aminmax(dim=0)
    margin = _MARGIN * _or_a_tenth(high - low, network.centres)
    network.lowest.copy_(torch.minimum(network.lowest, low - margin))
    network.highest.copy_(torch.maximum(network.highest, high + margin))
    networks = rows.system.networks
    outputs = networks.memories(rows.system.tensor(run.recalled[fitted]))[networks.members.index(network)].outputs
    network.amplitudes.copy_(torch.maximum(network.amplitudes, (outputs.amax(0) - outputs.amin(0)) / 2))


def _inputs(network: Network, rows: Rows, run: EkfRun, fitted: Indices) -> Tensor:
    """Before each of the `fitted` rows, and NaN where they are not finite."""
    system, networks, reading = rows.system, rows.system.networks, rows.reading(fitted)
    is_first, latest = system.tensor(rows.is_first[fitted, None]) > 0, system.tensor(held(rows.observations)[fitted])
    mean = torch.where(is_first, system.start(reading), system.tensor(run.mean[np.maximum(fitted - 1, 0)]))
    latest = torch.where(latest.isnan(), networks.usual_observations, latest)
    each = networks.inputs_at(system.space.with_matrices(mean), latest, system.context(reading))
    inputs = each[networks.members.index(network)]
    return torch.where(inputs.isfinite(), inputs, torch.nan)


def _or_a_tenth(sizes: Tensor, centres: Tensor) -> Tensor:
    """An input that never changed is measured against a tenth of its value, or against 1."""
    return torch.where(sizes > 1e-5 * centres.abs(), sizes, positive(0.1 * centres.abs()))
