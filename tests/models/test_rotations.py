"""Rotations as error states: against scipy, finite differences, and a filter written out here."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kalmanrt.space import Quantity
from kalmanrt.space import Space as Layout
from kalmanrt_models.checkpoint import Checkpoint
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.system import System
from tests.systems import SPINNER, made_filter, made_model, model_bytes, read_columns, system, write_log

QUATERNION = [Quantity(f"q_{part}", rotation=True) for part in "wxyz"]
VECTORS = st.lists(st.floats(-1.7, 1.7), min_size=3, max_size=3).map(np.array)
IMU = """
name = "imu"
dt = 0.05
precision = "float64"
controls.gyro = { size = 3, noise_std = 0.02 }
states.q = { rotation = true, rate = "gyro - bias", start_std = 0.1 }
states.bias = { size = 3, rate = 0, start_std = 0.01, noise_std = 1e-4 }
observations.accel = { size = 3, model = "unrotate(q, [0, 0, 9.81])", noise_std = 0.5 }
"""


def parts(rotation):
    return rotation.as_quat(scalar_first=True)


def rotation_of(quaternions):
    return Rotation.from_quat(np.asarray(quaternions, float), scalar_first=True)


def skew(v):
    return np.cross(np.eye(3), v)


@given(VECTORS, VECTORS, st.sampled_from([1, -1, 3]))
def test_plus_and_minus_agree_with_scipy_for_either_sign(turn, error, factor):
    origin = parts(Rotation.from_rotvec(turn))
    point, space = parts(Rotation.from_rotvec(turn) * Rotation.from_rotvec(error)), Space(QUATERNION)
    assert abs(space.plus(*map(torch.tensor, (origin, error))).numpy() @ point) == pytest.approx(1)
    np.testing.assert_allclose(space.minus(*map(torch.tensor, (factor * point, origin))), error, atol=1e-7)
    np.testing.assert_allclose(Layout(QUATERNION).minus(factor * point, origin), error, atol=1e-7)


def test_the_functions_agree_with_scipy():
    made = system(f"""{IMU}
        [outputs]
        a = "rotate(q, bias)"
        b = "unrotate(q, bias)"
        c = "[roll(q), pitch(q), yaw(q)]"
        d = "rotate(compose(q, euler(bias_x, bias_y, bias_z)), [1, 2, 3])"
        e = "cross(bias, [1, 2, 3]) * norm(bias) + dot(bias, bias)"
        f = "[interp(bias_x, [-1, 0, 2], [5, 3, 4]), clip(bias_y, -0.5, 0.5)]"
        g = "sign(bias_z) + max(bias) - min(bias_x, 0)"
    """)
    turns, v = Rotation.random(50, 0), np.random.default_rng(0).normal(size=(50, 3))
    found = made.outputs(torch.tensor(np.hstack([parts(turns), v])), torch.zeros(50, 4, dtype=torch.float64))[0]
    expected = [
        turns.apply(v),
        turns.inv().apply(v),
        turns.as_euler("ZYX")[:, ::-1],
        (turns * Rotation.from_euler("ZYX", v[:, ::-1])).apply([1, 2, 3]),
        np.cross(v, [1, 2, 3]) * np.linalg.norm(v, axis=1)[:, None] + (v * v).sum(1)[:, None],
        np.interp(v[:, 0], [-1, 0, 2], [5, 3, 4]),
        v[:, 1].clip(-0.5, 0.5),
        np.sign(v[:, 2]) + v.max(1) - v[:, 0].clip(None, 0),
    ]
    np.testing.assert_allclose(found, np.column_stack(expected), atol=1e-6)


@pytest.mark.parametrize(
    "motion", ['rate = "gyro - bias + unrotate(q, bias)"', 'next = "compose(q, euler(dt * gyro_x, bias_y, 0))"']
)
def test_the_jacobians_agree_with_finite_differences(motion):
    late = 'observations.late = { rotation = true, model = "q", noise_std = 1, delay = "0.1 + bias_x" }'
    made = system(IMU.replace('rate = "gyro - bias"', motion) + late).requires_grad_(False)
    state = torch.tensor([[*parts(Rotation.from_rotvec([1, -2, 0.5])), 0.1, -0.2, 0.3]])
    context, nudges = torch.tensor([[2, -1, 3, 0.2]]).double(), 1e-6 * torch.eye(6).double()
    near = made.space.plus(state.expand(6, -1), nudges), context.expand(6, -1)
    for function, space, (value, slope, *_) in (
        (made.move, made.space, made.linearised_motion(state, context)),
        (made.observe, made.sensor_space, made.linearised_sensors(state, context)),
    ):
        moved = function(*near)
        np.testing.assert_allclose(slope[0], space.minus(moved, value.expand_as(moved)).T / 1e-6, atol=1e-4)


def test_the_ekf_is_the_multiplicative_one():
    values = simulate(system(IMU), 1, 100, np.random.default_rng(0)).values[0]
    track, turn, bias, covariance = (
        made_model(IMU).track(),
        Rotation.identity(),
        np.zeros(3),
        np.diag([0.01] * 3 + [1e-4] * 3),
    )
    for accel, gyro in values.reshape(-1, 2, 3):
        change = 0.05 * (gyro - bias)
        right = np.eye(3) - skew(change) / 2 + skew(change) @ skew(change) / 6
        step = Rotation.from_rotvec(change)
        motion = np.block([[step.inv().as_matrix(), -0.05 * right], [np.zeros((3, 3)), np.eye(3)]])
        covariance = motion @ covariance @ motion.T + np.diag([0, 0, 0, *[1e-8] * 3])
        covariance[:3, :3] += (0.05 * 0.02) ** 2 * right @ right.T
        up = (turn * step).inv().apply([0, 0, 9.81])
        sensor = np.hstack([skew(up), np.zeros((3, 3))])
        gain = covariance @ sensor.T @ np.linalg.inv(sensor @ covariance @ sensor.T + 0.25 * np.eye(3))
        shift, covariance = gain @ (accel - up), covariance - gain @ sensor @ covariance
        turn, bias = turn * step * Rotation.from_rotvec(shift[:3]), bias + shift[3:]
        estimate = track.step([*accel, *gyro])
    assert (rotation_of(estimate.mean[:4]).inv() * turn).magnitude() < 1e-4
    np.testing.assert_allclose(estimate.mean[4:], bias, atol=1e-5)
    np.testing.assert_allclose(estimate.covariance, covariance, rtol=1e-2, atol=1e-7)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "adaptive", "rkn", "kalmannet1", "kalmannet2"])
def test_every_filter_takes_either_sign_and_keeps_unit_length(kind):
    values = simulate(system(SPINNER), 1, 60, np.random.default_rng(0)).values[0]
    flipped = values.copy()
    flipped[::3, :4] *= -1
    first, second = (made_model(SPINNER, kind).track() for _ in range(2))
    for row, other in zip(values, flipped, strict=True):
        estimate = first.step(row)
        np.testing.assert_allclose(second.step(other).mean, estimate.mean, atol=1e-4)
    assert np.linalg.norm(estimate.mean[1:]) == pytest.approx(1, abs=1e-6)
    assert estimate["yaw"] == pytest.approx(rotation_of(estimate.mean[1:]).as_euler("ZYX")[0], abs=1e-4)
    assert "kalmannet" in kind or estimate.covariance.shape == (4, 4)


def test_gradients_are_finite_at_zero_angle_and_zero_norm():
    text = SPINNER.replace('"level + ', '"norm(gyro * level) + ').replace("0.002", '"0.002 + norm(gyro) + abs(level)"')
    made = System(text, "test.toml")
    state = torch.tensor([[0.0, 1, 0, 0, 0]], requires_grad=True)
    reading = made.reading(torch.tensor([[1.0, 0, 0, 0, 0]]), torch.zeros(1, 3), torch.full((1, 1), 0.1))
    prior = made.predict(state, reading)
    total = sum(part.sum() for part in (*prior[:4], prior.noise, made.space.plus(prior.mean, prior.innovation)))
    assert torch.autograd.grad(total, state)[0].isfinite().all()


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_smoothing_beats_filtering(kalmanrt, kind):
    Path("checkpoint").write_bytes(Checkpoint(made_filter(SPINNER, kind)).to_bytes())
    Path("model.onnx").write_bytes(model_bytes(SPINNER, kind))
    truth = read_columns(write_log(Path("log.csv"), SPINNER, 8, 60).read_text())
    found = [
        read_columns(kalmanrt(*words, "log.csv").out) for words in (["smooth", "checkpoint"], ["run", "model.onnx"])
    ]
    true, *turns = (rotation_of(np.column_stack([own[f"q_{part}"] for part in "wxyz"])) for own in (truth, *found))
    after, before = ((turn.inv() * true).as_rotvec() for turn in turns)
    assert after.std() < 0.85 * before.std() and (after[:, 1] / found[0]["q_y_std"]).std() == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(found[0]["yaw"], turns[0].as_euler("ZYX")[:, 0], atol=1e-3)


@pytest.mark.parametrize("name", ["adaptive", "kalmannet2"])
def test_training_goes_through_rotations(kalmanrt, name):
    Path("guess.toml").write_text(SPINNER.replace('"q", noise_std = 0.05', '"q", noise_std = 0.002'))
    write_log(Path("log.csv"), SPINNER, 30, 40)
    table = kalmanrt("train", "guess.toml", "log.csv", "--filter", name, "--updates", 60, "-o", "trained").out
    plain, trained = (
        next(line for line in table.splitlines() if line.startswith(start)) for start in ("plain", "trained")
    )
    assert "RMSE q " in table and float(trained.split()[4]) < 0.8 * float(plain.split()[4])
