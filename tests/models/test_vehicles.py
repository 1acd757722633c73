"""The built-in systems for real vehicles, on their own simulations."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import engine_named
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.system import load_system
from kalmanrt_report.scoring.scores import Scorer


@torch.no_grad()
def filtered(system, values):
    """tracks × steps × …, in and out."""
    observations, controls = system.tensor(values).transpose(0, 1).tensor_split([len(system.observations)], 2)
    readings = system.reading(observations, controls, torch.full_like(observations[..., :1], system.dt))
    start = Belief(system.start(readings.at(0)), torch.diag(system.noises.start_std() ** 2).expand(len(values), -1, -1))
    return [part.transpose(0, 1).numpy() for part in build_filter("ekf", system).run(readings, start, engine_named())]


@pytest.mark.parametrize("name", ["attitude", "ins", "ranging", "bicycle"])
def test_the_untrained_ekf_is_honest(name):
    system = load_system(name)
    values, truth = simulate(system, 32, 400, np.random.default_rng(0))
    scorer = Scorer(system.states)
    scorer.add(*(part.reshape(-1, *part.shape[2:])[::7] for part in (truth, *filtered(system, values))))
    assert 0.8 < scorer.scores().nees < 1.25


def test_ins_finds_any_heading_when_a_parked_car_drives_off():
    system, times, headings = load_system("ins"), np.arange(1500) / 100, np.linspace(-3, 3, 8)
    push, speed, way = (np.maximum(times - 3, 0) ** power * (times > 3) / max(power, 1) for power in range(3))
    course, columns = np.column_stack([np.cos(headings), np.sin(headings), 0 * headings]), {}
    for axis, direction in zip(("north", "east", "down"), course.T, strict=True):
        columns |= {f"gnss_{axis}": np.outer(direction, way), f"gnss_v_{axis}": np.outer(direction, speed)}
    columns |= {"accel_x": push, "accel_z": -9.81}
    values = np.stack([np.broadcast_to(columns.get(name, 0.0), (8, 1500)) for name in system.input_names], 2)
    values[:, np.arange(1500) % 20 > 0, :6] = np.nan
    turns = Rotation.from_quat(filtered(system, values)[0][:, -1, 6:10], scalar_first=True)
    np.testing.assert_allclose(turns.apply([1, 0, 0]), course, atol=0.05)


def test_a_bent_field_turns_the_heading_and_leaves_the_tilt():
    system = load_system("attitude")
    values = np.tile([0, 0, 9.81, 0, 20, -40, 0, 0, 0], (1, 3000, 1))
    values[:, 300:, 3:6] += [8, -5, 15]
    yaw, *tilt = Rotation.from_quat(filtered(system, values)[0][0, -1, :4], scalar_first=True).as_euler("ZYX")
    assert yaw > 0.2 and np.abs(tilt).max() < 0.02
