"""Other methods for the real data sets. Each is fitted on the training rows, and uses no later row for an estimate."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from benchmarks.real_sets import Estimator
from kalmanrt.engines.engine import Floats
from kalmanrt_models.rows import Rows, held

_CAPACITY = 2.9 * 3600  # ampere-seconds


def _columns(rows: Rows, *names: str) -> Floats:
    values = np.hstack([held(rows.observations), rows.controls])
    return values[:, [rows.system.input_names.index(name) for name in names]]


def _with_means(rows: Rows, values: Floats, seconds: Sequence[float]) -> Floats:
    """`values`, and their exponential running means over each of `seconds`, which start anew with each track."""
    means, rates = np.stack([values] * len(seconds), 1), -np.expm1(-rows.dt[:, None, None] / np.array(seconds)[:, None])
    for row in np.flatnonzero(~rows.is_first):
        means[row] = means[row - 1] + rates[row] * (values[row] - means[row - 1])
    return np.hstack([values, means.reshape(len(values), -1)])


def vqf(_: Rows) -> Estimator:
    """Laidig and Seel's attitude filter, with its default settings."""
    from vqf import VQF

    def estimate(rows: Rows) -> Floats:
        sensors = (_columns(rows, *(f"{name}_{axis}" for axis in "xyz")) for name in ("gyro", "accel", "mag"))
        return np.asarray(VQF(rows.system.dt).updateBatch(*map(np.ascontiguousarray, sensors))["quat9D"])

    return estimate


def regression(training: Rows) -> Estimator:
    """The sideslip by least squares on the sensors, their running means, and the cubes of all those."""

    def terms(rows: Rows) -> Floats:
        values = _columns(rows, "gyro_z", "speed", "steering", "accel_x", "accel_y")
        values = _with_means(rows, np.c_[values, values[:, 0] / values[:, 1]], (0.1, 0.3, 1))
        return np.column_stack([values, values**3, np.ones(len(values))])

    weights = np.linalg.lstsq(terms(training), training.truth[:, :1])[0]
    return lambda rows: terms(rows) @ weights


def mlp(training: Rows) -> Estimator:
    """The charge by an MLP on the sensors' running means. Its estimates are averaged along the counted charge."""

    def features(rows: Rows) -> torch.Tensor:
        values = _columns(rows, "voltage", "current", "temperature")
        return torch.tensor(_with_means(rows, np.c_[values, values[:, 1] ** 2], (5, 25, 125, 600))).float()

    torch.manual_seed(0)
    inputs, truth, updates = features(training), torch.tensor(training.truth[:, :1]).float(), 10_000
    std, mean = torch.std_mean(inputs, 0)
    network = nn.Sequential(nn.Linear(inputs.shape[1], 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 1))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, updates)
    for batch in torch.randint(len(inputs), (updates, 512)):
        optimizer.zero_grad()
        (network((inputs[batch] - mean) / std) - truth[batch]).square().mean().backward()
        optimizer.step()
        schedule.step()

    def estimate(rows: Rows) -> Floats:
        counted = -np.cumsum(_columns(rows, "current")[:, 0] * rows.dt) / _CAPACITY
        offsets = network((features(rows) - mean) / std).detach().numpy()[:, 0] - counted
        means = [np.cumsum(part) / np.arange(1, len(part) + 1) for part in np.split(offsets, rows.tracks().starts[1:])]
        return np.asarray(counted + np.concatenate(means))[:, None]

    return estimate
