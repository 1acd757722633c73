"""System files for the tests, and ways to make filters, models and logs of them."""

import csv
import functools
import io
from pathlib import Path

import numpy as np
import pytest
import torch

from kalmanrt import Model
from kalmanrt.engines.onnx_engine import OnnxEngine
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.simulation import simulate, write_simulated_log
from kalmanrt_models.systems.system import System

SHARED = Path(__file__).parents[2] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data, which is not ours to ship, is absent")

CART = """
name = "cart"
dt = 0.5
controls = ["push"]
states.x = { next = "x + dt * v + dt**2 / 2 * push", start = 1.0, start_std = 2.0, noise_std = 0.1, unit = "m" }
states.v = { next = "v + dt * push", start = -0.5, start_std = 1.0, noise_std = 0.2 }
observations.place = { model = "x", noise_std = 0.7 }
observations.mixed = { model = "0.5 * x + 2 * v", noise_std = 1.5 }
"""

RADAR = """
name = "radar"
dt = 1.0
states.x = { next = "x + dt * vx", start = -50.0, start_std = 3.0, noise_std = 0.1 }
states.y = { next = "y + dt * vy", start = 20.0, start_std = 3.0, noise_std = 0.1 }
states.vx = { next = "vx", start = 0.0, start_std = 0.3, noise_std = 0.02 }
states.vy = { next = "vy", start = -1.0, start_std = 0.3, noise_std = 0.02 }
observations.range = { model = "hypot(x, y)", noise_std = 0.5 }
observations.bearing = { model = "atan2(y, x)", noise_std = 0.02, angle = true }
"""

# It has a control, an angle, a rate, a learnable constant and a start that waits for an observation.
ROBOT = """
name = "robot"
dt = 0.2
controls = ["turn"]
constants.speed = { value = 2.0, learn = true }
states.north = { rate = "speed * cos(heading)", start = "gps_north", start_std = 2.0, noise_std = 0.05 }
states.east = { rate = "speed * sin(heading)", start = "gps_east", start_std = 2.0, noise_std = 0.05 }
states.heading = { next = "heading + dt * turn", start = 3.0, start_std = 0.2, noise_std = 0.02, angle = true }
observations.gps_north = { model = "north", noise_std = 1.0 }
observations.gps_east = { model = "east", noise_std = 1.0 }
observations.compass = { model = "heading", noise_std = 0.1, angle = true }
"""

WALK = """
name = "walk"
dt = 1.0
states.level = { next = "level", start = 0.0, start_std = 1.0, noise_std = 0.3 }
observations.gauge = { model = "level", noise_std = 1.0 }
"""

# A rotation as a state and as an observation, beside vectors, a noisy control, a bound and an output.
SPINNER = """
name = "spinner"
dt = 0.1
controls.gyro = { size = 3, noise_std = 0.05 }
states.level = { rate = 0, start_std = 0.5, noise_std = 0.01, min = -9 }
states.q = { rotation = true, rate = "gyro", start_std = 0.1, noise_std = 0.002 }
observations.camera = { rotation = true, model = "q", noise_std = 0.05 }
observations.dip = { model = "level + unrotate(q, [0, 0, 1])[0]", noise_std = 0.2 }
outputs.yaw = "yaw(q)"
"""

FILTERS = {
    "ekf": ("ekf", {}),
    "adaptive": ("adaptive", {}),
    "rkn": ("rkn", {}),
    "original-rkn": ("rkn", {"original": True}),
    "added-covariance": ("rkn", {"frozen_gain": {"filter": "kalmannet1", "hidden": 8}}),
    "kalmannet1": ("kalmannet1", {"features": "F1,F2,F3,F4", "hidden": 8, "layers": 2, "extended_start": True}),
    "kalmannet2": ("kalmannet2", {}),
    "rtsnet": ("rtsnet", {"swapped": True}),
    "ukf": ("ukf", {}),
    "kalman-mle": ("kalman-mle", {}),
    "can-mle": ("can-mle", {"hidden": 12}),
}
WITH_COVARIANCE = ["ekf", "adaptive", "rkn", "original-rkn", "added-covariance", "ukf", "kalman-mle", "can-mle"]


def chain(states, observations):
    lines = ['name = "chain"', "dt = 0.1"]
    for k in range(states):
        motion = f"s{k} + dt * (sin(s{(k + 1) % states}) - 0.1 * s{k} * cos(s{(k + 4) % states}))"
        lines.append(f'states.s{k} = {{ next = "{motion}", noise_std = 0.1 }}')
    lines += [
        f'observations.o{k} = {{ model = "s{k % states} + tanh(s0)", noise_std = 1 }}' for k in range(observations)
    ]
    return "\n".join(lines)


def system(text):
    return System(text, "test.toml")


@functools.cache
def made_filter(text, kind="ekf", settled=False):
    """Untrained, but with every layer of its network made to matter.

    `settled` gives a learned gain a stable value to vary round, for systems that observe each state.
    """
    name, settings = FILTERS[kind]
    filter_ = build_filter(name, system(text), settings).requires_grad_(False)
    random = torch.Generator().manual_seed(1)
    if settled:
        getattr(filter_, "source", filter_).start_from_gain(0.3 * torch.eye(filter_.system.m, filter_.system.n))
    for parameter in filter_.network_parameters():
        if not parameter.any():
            parameter.normal_(0, (0.02 if settled else 0.2) / parameter.shape[-1] ** 0.5, generator=random)
    return filter_


@functools.cache
def model_bytes(text, kind="ekf", settled=False):
    return export_onnx(made_filter(text, kind, settled))


def model_of(content, name="test"):
    return Model(OnnxEngine(content, name), name)


def made_model(text, kind="ekf", name="test", settled=False):
    return model_of(model_bytes(text, kind, settled), name)


def gappy_track(text, steps=40, seed=0):
    """(values, times): uneven steps, one of them zero, with absent values and an outage."""
    random, made = np.random.default_rng(seed), system(text)
    values = simulate(made, 1, steps, random).values[0]
    values[random.random(values.shape) < 0.2] = np.nan
    values[steps // 2 : steps // 2 + 4] = np.nan
    lengths = made.dt * random.uniform(0.5, 1.5, steps)
    lengths[5] = 0
    return values, 1.7e9 + lengths.cumsum()


def write_log(path, text, tracks, steps, seed=0):
    with path.open("w", newline="") as file:
        list(write_simulated_log(file, system(text), tracks, steps, seed))
    return path


def read_columns(text):
    """A CSV of numbers as arrays by name, with NaN for empty cells."""
    header, *rows = csv.reader(io.StringIO(text))
    return {name: np.array([float(row[at] or "nan") for row in rows]) for at, name in enumerate(header)}
