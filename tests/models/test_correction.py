"""`adaptive`'s correction of a system file that is wrong."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from kalmanrt import Model
from kalmanrt_models.systems.correction import Correction
from kalmanrt_models.training.identification.terms import choose_terms
from tests.systems import read_columns, write_log

BELIEVED = """
name = "spring"
dt = 0.1
states.x = { next = "x + dt * v", start = 0.0, start_std = 1.0, noise_std = 0.01 }
states.v = { next = "v - dt * x", start = 0.0, start_std = 1.0, noise_std = 0.03 }
observations.place = { model = "x", noise_std = 0.3 }
"""
TRUE = BELIEVED.replace("v - dt * x", "v - dt * (x + 0.8 * x**3 + 0.6 * v)").replace('"x",', '"x + 0.4 * v",')


def test_the_jacobian_is_that_of_autograd_and_the_value_is_bounded():
    random = torch.Generator().manual_seed(0)
    powers = torch.tensor([[0, 0, 0, 0, 0], [2, 1, 0, 0, 1], [0, 0, 1, 1, 0], [1, 3, 0, 0, 0]])
    centre, coefficients = torch.randn(5, generator=random), torch.randn(4, 2, generator=random)
    tensors = {"centre": centre, "reach": torch.full((5,), 2.0), "coefficients": coefficients, "size": torch.ones(2)}
    correction = Correction([False, True, False], powers=powers, **tensors)
    states, dt = 2 * torch.randn(30, 3, generator=random), torch.ones(30, 1)
    expected = torch.autograd.functional.jacobian(lambda at: correction(at, dt, False)[0].sum(0), states)
    torch.testing.assert_close(correction(states, dt, True)[1], expected.movedim(1, 0))
    assert (correction(1e30 * states, dt, False)[0].abs() <= coefficients.abs().sum(0)).all()


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_true_terms_and_none_in_noise(seed):
    random = np.random.default_rng(seed)
    inputs, noise = random.uniform(-1, 1, (4000, 4)), 0.1 * random.standard_normal(4000)
    weights, nothing = np.ones(4000), np.empty((4000, 0))
    terms = choose_terms(inputs, weights, inputs[:, 0] * inputs[:, 2] - inputs[:, 1] + noise, nothing)
    assert sorted(terms) == [(0, 2), (1,)]
    assert choose_terms(inputs, weights, noise, nothing) == []
    assert choose_terms(inputs, weights, inputs[:, 1] + noise, inputs[:, 1:2]) == []  # a constant explains it


def train(kalmanrt, world, *options):
    Path("believed.toml").write_text(BELIEVED)
    write_log(Path("log.csv"), world, 80, 50)
    return kalmanrt("train", "believed.toml", "log.csv", "--updates", 16, "-o", "checkpoint", *options)


def test_a_wrong_system_is_corrected_to_near_the_true_ekf_all_the_way_to_c(kalmanrt):
    assert "expressions for v, place" in train(kalmanrt, TRUE).err
    Path("true.toml").write_text(TRUE)
    write_log(Path("test.csv"), TRUE, 60, 50, seed=1)
    for source in ("checkpoint", "true.toml", "believed.toml"):
        kalmanrt("export", source, "-o", f"{Path(source).stem}.onnx")
    scored = kalmanrt("evaluate", "checkpoint.onnx", "true.onnx", "believed.onnx", "--log", "test.csv", "--json")
    ours, informed, misled = (score["mse_db"] for score in json.loads(scored.out))
    assert ours < informed + 1 and ours < misled - 5

    kalmanrt("export", "checkpoint.onnx", "--format", "native", "-o", "native.so")
    runs = (read_columns(kalmanrt("run", model, "test.csv").out)["x"] for model in ("checkpoint.onnx", "native.so"))
    np.testing.assert_allclose(*runs, atol=1e-3)
    track = Model.load("native.so").track(start={"x": 1e4})
    for _ in range(5000):
        estimate = track.step({})
    assert np.isfinite(estimate.covariance).all()
    assert "correct" in kalmanrt("export", "checkpoint", "--system", "true.toml", "-o", "other.onnx", status=1).err


@pytest.mark.parametrize(
    ("world", "options"), [(BELIEVED, []), (TRUE, ["--set", "correct=false"])], ids=["right", "off"]
)
def test_nothing_is_added_to_a_right_system_or_when_it_is_turned_off(kalmanrt, world, options):
    assert "departs" not in train(kalmanrt, world, *options).err
