"""A user's own filter, exported: where its state hides, what Python does round it, and what must be refused."""

import copy
import json
import math
import random
import shutil
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from starlette.testclient import TestClient
from torch import nn

import kalmanrt as front_door
from benchmarks.own_filter import ResearchKalmanNet
from kalmanrt import KalmanrtError, Model, ReadingError
from kalmanrt_service.app import create_app

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
EXAMPLE, ROWS = np.random.default_rng(0).normal(size=(2, 500, 2)).cumsum(1).astype(np.float32) / 5
ROWS[40::50] += 6
NAMES = {"states": ["a", "b"], "observations": ["p", "q"]}
ELSEWHERE = {"sum": torch.zeros(2)}


class Smoother(nn.Module):
    """`rule(self, y)` is its step, and `extras` are what else a reset sets."""

    def __init__(self, rule, **extras):
        super().__init__()
        torch.manual_seed(0)
        self.gain, self.cell, self.rule, self.extras = nn.Linear(2, 2), nn.GRU(2, 2), rule, extras
        self.reset()

    def reset(self):
        self.x = torch.zeros(2)
        vars(self).update(copy.deepcopy(self.extras))

    def toward(self, target, share=1.0):
        self.x = self.x + share * self.gain(target - self.x).sigmoid() * (target - self.x)
        return self.x

    def step(self, y):
        return self.rule(self, y)


class Kalman:
    """No module, with a control, a covariance, and the rows of H that are present."""

    F, H, R = torch.tensor([[1, 0.1], [0, 1]]), torch.tensor([[1.0, 0], [1, 1]]), torch.tensor([[1, 0.2], [0.2, 0.5]])

    def reset(self):
        self.x, self.P = torch.zeros(2, 1), 10 * torch.eye(2)

    def step(self, y, u):
        self.x, self.P = self.F @ self.x + u, self.F @ self.P @ self.F.T + 0.01 * torch.eye(2)
        if (seen := ~y.isnan()).any():
            h = self.H[seen]
            gain = self.P @ h.T @ torch.linalg.inv(h @ self.P @ h.T + self.R[seen][:, seen])
            self.x, self.P = self.x + gain @ (y[seen, None] - h @ self.x), self.P - gain @ h @ self.P
        return self.x, self.P


@dataclass(slots=True)
class Box:
    value: torch.Tensor | None = None


def scattered(self, y):
    out, self.box.value = self.cell(y[None], self.box.value)
    self.table["mean"][0].lerp_(y, 0.1)
    return self.toward(out[0] + self.table["mean"][0])


def windowed(self, y):
    self.window.append(y)
    return y if len(self.window) < 3 else self.toward(torch.stack([*self.window]).mean(0))


def with_logs(self, y):
    self.count += 1
    self.times.append(0.1 * self.count)
    self.inputs.append(y)
    self.path = torch.cat([self.path, self.toward(y + self.inputs[-2] - self.path[-1])[None] / 2])
    self.gains[self.count] = self.x
    if self.count % 100 == 0:
        print(f"step {self.count}: {self.x[0]:.2f}", self.x)
    return self.x


def born_late(self, y):
    try:
        change = y - self.last
    except TypeError:
        change = y
    self.last = y
    return self.toward(change)


def gated(self, y):
    if (y - self.x).norm() > 3 and self.misses < 4:
        self.misses += 1
        return self.x
    self.misses = 0
    return self.toward(y)


def ring(self, y):
    self.ring[self.at], self.at = y, (self.at + 1) % 3
    return self.toward(self.ring[self.at])


def wrapped(self, y):
    x = self.toward(y).clone()
    while x[0] > 2:
        x[0] -= 4
    return x


def counted_in_a_tensor(self, y):
    self.count += 1
    return self.toward(y, torch.where(self.count % 3 == 0, 0.2, 1 / self.count.clamp(max=9)))


def holds_nan(self, y):
    change, self.last = torch.nan_to_num(y - self.last), y
    return self.toward(torch.where(y.isnan(), self.x, y) + change)


def learns(self, y):
    self.gain.zero_grad()
    self.gain(y).tanh().square().sum().backward()
    self.gain.bias.data -= 0.01 * self.gain.bias.grad
    return self.toward(y).detach()


def annealed(self, y):
    self.count += 1
    return self.toward(y, 0.5 if self.is_late(self.count) else 1)


RIGHT = {
    "scattered": lambda: Smoother(scattered, box=Box(), table={"mean": [torch.ones(2)]}),
    "windowed": lambda: Smoother(windowed, window=deque(maxlen=8)),
    "logs": lambda: Smoother(
        with_logs, count=0, times=[], inputs=[torch.ones(2)], path=torch.ones(1, 2), gains=torch.zeros(600, 2)
    ),
    "born late": lambda: Smoother(born_late, last=None),
    "gated": lambda: Smoother(gated, misses=0),
    "ring": lambda: Smoother(ring, ring=torch.zeros(3, 2), at=0),
    "tensor counter": lambda: Smoother(counted_in_a_tensor, count=torch.tensor(0)),
    "holds NaN": lambda: Smoother(holds_nan, last=torch.full((2,), math.nan)),
    "annealed": lambda: Smoother(annealed, count=0, is_late=lambda count: count > 12),
    "rebuilt": lambda: Smoother(
        lambda s, y: s.toward(torch.tensor([[y[0].cos(), 1], [0, s.x[1].tanh()]]) @ copy.deepcopy(y))
    ),
}


def by_torch(net, rows):
    net.reset()
    return np.array([net.step(torch.tensor(row)).detach().numpy().ravel().copy() for row in rows])


def stepped(model, rows, **options):
    track = model.track(**options)
    return np.array([track.step(row).mean for row in rows])


@pytest.fixture
def export(tmp_path):
    return lambda net, **options: front_door.export_module(
        net, tmp_path / "m.onnx", **{"example": EXAMPLE, **NAMES, **options}
    )


@pytest.mark.parametrize("name", RIGHT)
def test_it_gives_what_its_own_code_does(name, export, tmp_path):
    models, rows = [export(net := RIGHT[name]())], ROWS.copy()
    rows[100:110] += 20
    rows[::7, 0] += math.nan if name == "holds NaN" else 0
    models += [front_door.export(tmp_path / "m.onnx", tmp_path / "m.so")] if shutil.which("cc") else []
    for model in models:
        assert stepped(model, rows) == pytest.approx(by_torch(net, rows), abs=1e-4, rel=1e-5)


def test_a_research_kalmannet_is_right_and_takes_a_start(export, capsys):
    torch.manual_seed(0)
    model = export(net := ResearchKalmanNet(wider=4), states=None)
    assert stepped(model, ROWS[:100]) == pytest.approx(by_torch(net, ROWS[:100]), abs=1e-4)
    said = capsys.readouterr().out
    assert "ResearchKalmanNet.h_sigma" in said.split("Dropped")[0] and "ResearchKalmanNet.K" in said.split("Dropped")[1]
    net.reset()
    net.x_post[0, 1] = 5
    assert model.track(start={"x2": 5}).step([1, 2]).mean == pytest.approx(
        net.step(torch.tensor([1.0, 2])).detach().ravel(), abs=1e-5
    )


def test_weights_that_learn_on_line_are_state(export):
    net = Smoother(learns)
    first, found = net.gain.bias.detach().clone(), copy.deepcopy(net)
    model = export(net, reset=lambda: (net.reset(), net.gain.bias.data.copy_(first)))
    assert torch.equal(net.gain.bias, first) and net.gain.bias.grad is None
    assert stepped(model, ROWS) == pytest.approx(by_torch(found, ROWS), abs=1e-4)


@pytest.fixture
def kalman(tmp_path):
    """Its model's path, and a log with absent values."""
    log = {"p": ROWS[:, 0].copy(), "q": ROWS[:, 1].copy(), "push": EXAMPLE[:, 0] / 50}
    log["p"][::3], log["q"][::5] = math.nan, math.nan
    front_door.export_module(
        Kalman(), path := tmp_path / "kalman.onnx", example=log, controls=["push"], dt=0.1, **NAMES
    )
    return path, log


@pytest.mark.parametrize("suffix", [".onnx", pytest.param(".so", marks=needs_cc)])
def test_a_kalman_filter_with_absent_values_is_filterpys(kalman, suffix):
    (path, log), oracle = kalman, KalmanFilter(2, 2)
    track = front_door.export(path, path.with_name(f"again{suffix}")).track()
    oracle.F, oracle.H, oracle.P, oracle.Q, oracle.B = (
        Kalman.F.numpy(),
        Kalman.H.numpy(),
        10 * np.eye(2),
        0.01 * np.eye(2),
        np.ones((2, 1)),
    )
    for *y, push in zip(*log.values(), strict=True):
        oracle.predict(np.array([[push]]))
        oracle.update(np.nan_to_num(y), Kalman.R.numpy() + np.diag(1e12 * np.isnan(y)))
        estimate = track.step([*y, push])
        assert estimate.mean == pytest.approx(oracle.x.ravel(), abs=1e-4)
        assert estimate.covariance == pytest.approx(oracle.P, rel=1e-4, abs=1e-6)
    with pytest.raises(KalmanrtError, match="Kalman starts as its own `reset` does"):
        track.reset({"a": 0}, std={"a": 1})


def test_it_is_an_ordinary_model_for_the_commands_and_the_service(kalman, kalmanrt):
    path, log = kalman
    expected, table = Model.load(path).run(log), np.column_stack([*log.values(), ROWS])
    np.savetxt("log.csv", table, delimiter=",", header="p,q,push,a,b", comments="")
    np.savetxt("blind.csv", table[:, :3], delimiter=",", header="p,q,push", comments="")
    assert float(kalmanrt("run", path, "log.csv").out.splitlines()[-1].split(",")[-4]) == pytest.approx(
        expected["a"][-1], abs=1e-5
    )
    assert "RMSE" in kalmanrt("evaluate", path, "--log", "log.csv", "--report", "report.html").out
    assert "Kalman.P (4), Kalman.x (2)" in kalmanrt("inspect", path).out
    assert json.loads(kalmanrt("inspect", path, "--json").out)["module"]["takes_absent"]
    assert "self-test" in kalmanrt("export", path, "--format", "c", "-o", "c").err
    with (
        TestClient(create_app([Model.load(path)])) as client,
        client.websocket_connect("/v1/models/kalman/stream") as socket,
    ):
        socket.send_json({"values": {"push": float(log["push"][0])}})
        assert socket.receive_json()["mean"][0] == pytest.approx(expected["a"][0], abs=1e-6)


def test_an_absent_value_that_the_step_cannot_take_is_refused_and_loses_nothing(export):
    track = export(net := Smoother(lambda s, y: s.toward(y))).track()
    with pytest.raises(ReadingError, match="Smoother has no result while q is absent"):
        track.step({"p": 1})
    assert track.step(ROWS[0]).mean == pytest.approx(by_torch(net, ROWS[:1])[0], abs=1e-6)


def test_a_loop_on_a_value_is_right_as_far_as_it_goes_and_then_refuses(export):
    with pytest.warns(UserWarning, match=r"Not every side of test_modules.py, line \d+ \(`while x\[0\] > 2:`\)"):
        model = export(net := Smoother(wrapped))
    assert stepped(model, ROWS) == pytest.approx(by_torch(net, ROWS), abs=1e-4)
    with pytest.raises(ReadingError, match="while x"):
        model.track().step([1e4, -1e4] if by_torch(net, np.float32([[1e4, -1e4]]))[0, 0] else [1e4, 1e4])


def test_an_assert_that_fails_refuses_the_reading(export):
    def checked(self, y):
        assert y.abs().max() < 1000
        return self.toward(y)

    with pytest.raises(ReadingError, match="or raises"):
        export(Smoother(checked)).track().step([0, 1001])


def test_a_random_reset_is_frozen_and_all_is_left_as_it_was_found(export):
    net = RIGHT["logs"]()
    by_torch(net, ROWS[:5])
    before, seeds = {**vars(net), "gains": net.gains.clone(), "inputs": [*net.inputs]}, torch.get_rng_state()

    def reset():
        net.reset()
        net.x = torch.randn(2)

    with pytest.warns(UserWarning, match="draws Smoother.x at random"):
        model = export(net, reset=reset)
    assert (
        net.x is before["x"] and net.count == 5 and net.inputs == before["inputs"] and net.gains.equal(before["gains"])
    )
    assert torch.equal(torch.get_rng_state(), seeds)
    reset()
    assert stepped(model, ROWS[:1])[0] == pytest.approx(net.step(torch.tensor(ROWS[0])).detach(), abs=1e-6)


def test_an_example_in_another_precision_than_the_networks_serves(export):
    model = export(net := Smoother(born_late, last=None), example=torch.tensor(EXAMPLE).double())
    assert stepped(model, ROWS) == pytest.approx(by_torch(net, ROWS), abs=1e-4)


def test_a_start_that_would_be_ignored_is_refused(export):
    with pytest.raises(KalmanrtError, match="takes no `start`"):
        export(Smoother(lambda s, y: 2 * s.toward(y))).track(start={"a": 1})


def grows(self, y):
    self.seen.append(y)
    return torch.stack(self.seen).mean(0)


def never_reset(self, y):
    self.gain.total = getattr(self.gain, "total", 0) * 0.9 + y
    return self.toward(self.gain.total)


def outside(self, y):
    ELSEWHERE["sum"] = 0.9 * ELSEWHERE["sum"] + y
    return self.toward(ELSEWHERE["sum"])


def swallowing(self, y):
    try:
        return self.toward(y * math.cos(y[0]))
    except BaseException:
        return y


@pytest.mark.parametrize(
    ("rule", "extras", "expected"),
    [
        (lambda s, y: s.toward(y + torch.randn(2)), {}, r"is random: test_modules.py, line \d+ .* calls randn"),
        (lambda s, y: s.toward(nn.functional.dropout(y)), {}, "is random.*call eval"),
        (lambda s, y: s.toward(y + random.random()), {}, "is random"),
        (lambda s, y: s.toward(y + s.noise.normal()), {"noise": np.random.default_rng(0)}, "random"),
        (never_reset, {}, "`reset` is incomplete: Smoother.gain.total"),
        (grows, {"seen": []}, "The state grows.* Smoother.seen"),
        (outside, {}, "outside the objects that were given"),
        (annealed, {"count": 0, "is_late": lambda count: count > 7000}, "number Smoother.count keeps changing"),
        (annealed, {"count": 0, "is_late": lambda count: count == 54321}, "number Smoother.count"),
        (annealed, {"count": 0, "is_late": lambda count: count % 977 == 900}, "number Smoother.count"),
        (annealed, {"count": 0.5, "is_late": lambda count: count * 0.01 > 3600}, "number Smoother.count"),
        (lambda s, y: s.toward(y * y[0].item()), {}, r"line \d+ .* out of torch as a Python number"),
        (lambda s, y: torch.tensor(np.tanh(y.numpy())), {}, "out of torch for NumPy"),
        (lambda s, y: torch.FloatTensor([y[1], y[0]]), {}, "out of torch"),
        (swallowing, {}, "math.cos.* out of torch"),
        (lambda s, y: torch.linalg.eigvalsh(torch.outer(y, y)), {}, "needs the operation linalg_eigh"),
        (lambda s, y: y[:1], {}, "gives 1 values as its estimate, and 2 `states` need 2"),
        (lambda s, y: (y, y), {}, "gives 2 values as its covariance"),
        (lambda s, y: {"x": y}, {}, r"gives \(dict\)"),
        (lambda s, y: y.bmm(y), {}, r"`step` raises RuntimeError at test_modules.py.* flat tensor of shape \(2,\)"),
    ],
)
def test_what_cannot_be_right_is_refused(rule, extras, expected, export, tmp_path):
    with pytest.raises(KalmanrtError, match=expected):
        export(Smoother(rule, **extras))
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"states": "ab"}, "`states` is a list of names"),
        ({"states": ["a", "p"]}, "`observations` has 'p'"),
        ({"states": ["a", "b */"]}, "`states` has"),
        ({"example": ROWS[:, :1]}, r"has shape \(500, 1\)"),
        ({"example": ROWS[:1]}, "two rows or more"),
        ({"example": None}, "is an array of rows"),
        ({"example": {"p": [1, 2], "r": [1, 2]}}, "q"),
        ({"dt": 0}, "`dt` is the seconds"),
    ],
)
def test_bad_arguments_are_named(options, expected, export):
    with pytest.raises(KalmanrtError, match=expected):
        export(Smoother(born_late, last=None), **options)


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "docs/importing.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec(text.split("```python")[1].split("```")[0], names := {})
    assert (
        Model.load("tracker.onnx").description.state_names == ("x", "v")
        and names["model"].description.covariance is False
    )
