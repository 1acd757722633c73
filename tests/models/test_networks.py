"""Networks inside a system file's equations."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import kalmanrt as front_door
from kalmanrt import KalmanrtError, Model
from kalmanrt_export.model_file import export_onnx
from kalmanrt_models.checkpoint import Checkpoint
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.loops import TORCH, CompiledEngine
from tests.compiler.test_kernels import loss_and_gradient, random_system, random_windows
from tests.systems import model_of, read_columns, system, write_log

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
PLAIN = """name = "cart"
dt = 0.1
controls = ["push"]
states.x = { rate = "v", start = "place", noise_std = 0.001 }
states.v = { rate = "push", noise_std = 0.01 }
observations.place = { model = "x", noise_std = 0.5 }
simulation.controls.push = "2 * push"
"""
KNOWN = PLAIN.replace('"push", noise', '"push - 0.5 * v * abs(v)", noise')
LEARNED = PLAIN.replace('"push", noise', '"push + drag", noise') + (
    'outputs.force = "drag"\n[networks.air]\ninputs = ["v"]\noutputs = ["drag"]\n'
)


def with_drag(kind="ekf", memory=False):
    """A filter whose network is set by hand to -0.5 tanh(tanh(v)), and has seen speeds within ±2."""
    filter_ = build_filter(kind, system(LEARNED + f"memory = {str(memory).lower()}\n"))
    (network,) = filter_.system.networks.members
    with torch.no_grad():
        for layer, weight in zip(network.layers, (1, 1, -0.5), strict=True):
            layer.weight[0, 0] = weight
        for name, value in (("lowest", -2), ("highest", 2), ("amplitudes", 0.4)):
            network.get_buffer(name).fill_(value)
    return filter_


def pushed(size, rows=100):
    return {"place": np.r_[0, np.full(rows - 1, np.nan)], "push": np.full(rows, size)}


def test_untrained_it_is_the_plain_physics_in_the_filter_and_in_the_simulation(tmp_path):
    logs = [write_log(tmp_path / f"{k}.csv", text, 2, 50) for k, text in enumerate((PLAIN, LEARNED))]
    assert logs[0].read_text() == logs[1].read_text()
    plain, learned = (
        model_of(export_onnx(build_filter("ekf", system(text)))).run(logs[0]) for text in (PLAIN, LEARNED)
    )
    assert learned["v"] == pytest.approx(plain["v"], abs=1e-5) and not learned["force"].any()


@pytest.mark.parametrize("kind", ["ekf", "ukf", "adaptive", "rkn"])
def test_it_is_the_filter_that_has_the_same_function_written_out_slopes_and_all(kind, tmp_path):
    gentle = PLAIN.replace("2 * push", "0.2 * push").replace("0.01 }", "0.01, start_std = 0.1 }")
    written = build_filter("ekf", system(PLAIN.replace('"push", noise', '"push - 0.5 * tanh(tanh(v))", noise')))
    log = write_log(tmp_path / "log.csv", gentle, 3, 80)
    found, expected = (model_of(export_onnx(filter_)).run(log) for filter_ in (with_drag(kind), written))
    assert found["v"] == pytest.approx(expected["v"], abs=3e-3)
    assert found["v_std"] == pytest.approx(expected["v_std"], rel=0.01)
    assert found["force"] == pytest.approx(-0.5 * np.tanh(np.tanh(found["v"])), abs=0.05)


def test_its_running_means_start_at_the_first_value_and_follow_the_time():
    (network,) = (networks := with_drag(memory=True).system.networks).members
    (memory,), none = networks.memories(torch.zeros(1, networks.size)), torch.zeros(1, 0)
    memory = network(torch.tensor([[1.5]]), none, torch.tensor([[0.1]]), memory)
    assert memory.means[0].tolist() == pytest.approx([1.5] * 4)
    for _ in range(3000):
        memory = network(torch.tensor([[1.0]]), none, torch.tensor([[1.0]]), memory)
    for _ in range(250):
        memory = network(torch.tensor([[0.0]]), none, torch.tensor([[0.01]]), memory)
    assert memory.means[0].tolist() == pytest.approx(np.exp(-2.5 / np.array([0.5, 2.5, 12.5, 62.5])), abs=2e-3)


def test_beyond_its_range_the_output_holds_the_covariance_grows_and_the_run_says_so(kalmanrt):
    Path("cart.onnx").write_bytes(export_onnx(with_drag()))
    model = Model.load("cart.onnx")
    with warnings.catch_warnings(record=True, action="always") as caught:
        within, beyond = model.run(pushed(0.2)), model.run(pushed(1.0))
    said = [str(warning.message) for warning in caught]
    assert beyond["force"][-1] == pytest.approx(-0.5 * np.tanh(np.tanh(2)), rel=1e-4)
    assert beyond["v_std"][-1] > 10 * within["v_std"][-1]
    count = (beyond["v"][:-1] > 2).sum()
    assert said == [said[0]] and f"in {count} of 100 rows, the network air" in said[0] and f"v in {count}." in said[0]
    Path("log.csv").write_text("place,push,x\n0,1,0\n" + ",1,0\n" * 99)
    for command in (("run", "cart.onnx", "log.csv"), ("evaluate", "cart.onnx", "--log", "log.csv")):
        assert f"v in {count}." in kalmanrt(*command).err
    assert "v → drag; 1,153 weights" in kalmanrt("inspect", "cart.onnx").out


@needs_cc
@pytest.mark.parametrize("weights", ["float32", "int8"])
def test_the_c_gives_the_same(kalmanrt, weights):
    Checkpoint(with_drag(memory=True)).save("cart.safetensors")
    kalmanrt("export", "cart.safetensors", "-o", "cart.onnx")
    kalmanrt("export", "cart.onnx", "--weights", weights, "-o", "cart.so")
    log = write_log(Path("log.csv"), KNOWN, 2, 200)
    ours, theirs = (kalmanrt("run", name, log) for name in ("cart.so", "cart.onnx"))
    assert read_columns(ours.out)["v"] == pytest.approx(read_columns(theirs.out)["v"], abs=1e-3)
    assert "out of the range" in ours.err and ours.err == theirs.err


def test_the_smoother_uses_it(kalmanrt):
    text = PLAIN.replace('"push", noise', '"push - 0.5 * tanh(tanh(v))", noise').replace("2 * push", "0.3 * push")
    Path("written.toml").write_text(text)
    Checkpoint(with_drag()).save("cart.safetensors")
    log = write_log(Path("log.csv"), text, 2, 100)
    found, expected = (read_columns(kalmanrt("smooth", name, log).out) for name in ("cart.safetensors", "written.toml"))
    assert found["v"] == pytest.approx(expected["v"], abs=0.01)
    assert found["force"] == pytest.approx(-0.5 * np.tanh(np.tanh(found["v"])), abs=0.1) and found["force"].any()


@needs_cc
@pytest.mark.parametrize("lacks_truth", [False, True])
def test_both_engines_give_the_same_gradient(lacks_truth):
    text = random_system(0, "float64").replace('"b + k', '"0.1 * o + b + k').replace("0.3 }", '"0.3 * exp(r)" }')
    text = (
        text.replace("(u +", "(u + o +") + 'networks.n = { inputs = ["a", "u", "p"], outputs = ["o", "r"], hidden = 6 }'
    )
    filter_ = build_filter("adaptive", system(text))
    (network,) = filter_.system.networks.members
    network.wake(0)
    with torch.no_grad():
        network.layers[2].weight.mul_(3e5)
    windows = random_windows(filter_.system, lacks_truth)
    (_, ours), (_, theirs) = (loss_and_gradient(filter_, windows, engine) for engine in (CompiledEngine(), TORCH))
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-9)
    start = windows.start(filter_.system)
    assert torch.autograd.grad(filter_.run(windows.readings, start).mean.sum(), network.layers[0].weight)[0].any()


@needs_cc
@pytest.mark.parametrize(("truth", "inputs"), [(True, '"v"'), (False, '"v"'), (False, '"v", "place - x"')])
def test_it_learns_a_drag_that_the_file_leaves_out(tmp_path, truth, inputs):
    for name, text in (("known", KNOWN), ("learned", LEARNED.replace('["v"]', f"[{inputs}]"))):
        (tmp_path / name).write_text(text)
    log, test = (front_door.simulate(tmp_path / "known", tracks=30, steps=150, seed=seed) for seed in (1, 2))
    log = {name: column for name, column in log.items() if truth or name not in ("x", "v")}
    trained = front_door.train(tmp_path / "learned", log, filter="ekf", updates=700)
    ours, best = (
        np.std(front_door.export(source, tmp_path / "m.onnx").run(test)["x"] - test["x"])
        for source in (trained, tmp_path / "known")
    )
    assert ours < (1.3 if truth else 1.6) * best
    with warnings.catch_warnings(record=True, action="always") as caught:
        front_door.export(trained, tmp_path / "m.onnx").run(log)
    assert truth <= ("out of the range" not in "".join(str(warning.message) for warning in caught))


@needs_cc
def test_a_network_that_adds_nothing_is_left_out(kalmanrt):
    Path("cart.toml").write_text(LEARNED)
    log = write_log(Path("log.csv"), PLAIN, 3, 200)
    said = kalmanrt("train", "cart.toml", log, "--filter", "ekf", "--updates", 200, "-o", "c").out
    assert "The network air adds nothing" in said
    assert json.loads(kalmanrt("inspect", "c", "--json").out)["weights"] == 0


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('["drag"]', '["drag", "lift"]', "networks.air.outputs: nothing reads 'lift'.*line 11"),
        ('["v"]', '["v * drag"]', "networks.air.inputs: .* own output 'drag'.*line 10"),
        ('["v"]', '["speed"]', "networks.air.inputs: unknown name 'speed'.*line 10"),
        ("push + drag", "push + darg", "states.v.rate: unknown name 'darg'. Did you mean 'drag'.*line 5"),
        ('["drag"]', '["drag", "v"]', "'v' is already used"),
        ('start = "place"', 'start = "drag"', "states.x.start: .* not 'drag'"),
        ('["v"]', '["v"]\nhidden = 10000000', "may have 100,000 weights.*line 11"),
    ],
)
def test_a_bad_network_is_refused_with_its_line(old, new, expected):
    with pytest.raises(KalmanrtError, match=expected):
        system(LEARNED.replace(old, new))


@pytest.mark.parametrize("kind", ["kalmannet2", "kalman-mle"])
def test_a_filter_that_cannot_take_one_names_those_that_can(kind):
    with pytest.raises(KalmanrtError, match="ekf, ukf, adaptive"):
        build_filter(kind, system(LEARNED))
