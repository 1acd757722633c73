"""Compiled kernels against torch's own values and gradients."""

import copy
import shutil

import numpy as np
import pytest
import torch
from torch import nn

from kalmanrt_compiler.graph import UNARY
from kalmanrt_compiler.kernel import library
from kalmanrt_models.filters.base import Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.loops import TORCH, CompiledEngine, Loop
from kalmanrt_models.rows import Rows
from kalmanrt_models.systems.simulation import simulate
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.settings import Plan
from tests.systems import FILTERS, WALK, made_filter, write_log

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
FUNCTIONS = [getattr(torch, name) for name in (*UNARY, "sinh")]
FUNCTIONS += [lambda x: x.abs() ** 1.7, lambda x: x**3, lambda x: torch.atan2(x, 1 - x), lambda x: x.clamp_max(0.3)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_function_and_its_slope_are_within_a_few_roundings(dtype):
    sizes = torch.logspace(-6, 1.9, 333, dtype=dtype)
    x = torch.cat([sizes, -sizes]).view(18, 37, 1).requires_grad_()
    eps = torch.finfo(dtype).eps
    for place, function in enumerate(FUNCTIONS):
        loop = Loop(place, nn.Module(), lambda carry, row: (), lambda _, __, row, f=function: [f(row[0])])
        (found,), exact = CompiledEngine().run(loop, (), [x]), function(x.double())
        slopes = [torch.autograd.grad(y.sum(), x)[0] for y in (found, exact)]
        is_real = exact.isfinite()
        # The rounding of x itself moves the result by this much.
        allowed = 8 * eps * (exact.abs() + (x * slopes[1]).abs() + (function is torch.sinh))
        assert ((found - exact).abs() <= allowed)[is_real].all() and found[~is_real].isnan().all(), place
        torch.testing.assert_close(*(slope[is_real] for slope in slopes), rtol=2000 * eps, atol=20 * eps)


def random_system(seed, precision):
    random = np.random.default_rng(seed)

    def term():
        function, state = random.choice(["sin", "tanh", "atan", "cos"]), random.choice(["a", "b"])
        return f"{random.uniform(-0.5, 0.5):.2f} * {function}({state})"

    key, own = random.choice([("rate", "0"), ("next", "a")])
    return f"""
        name = "random"
        dt = 0.3
        precision = "{precision}"
        controls = ["u"]
        constants.k = {{ value = 0.7, learn = true }}
        states.a = {{ {key} = "{own} + dt * (k * b + {term()})", start = "p", noise_std = 0.1 }}
        states.b = {{ next = "b + dt * (u + {term()})", start_std = 0.3, noise_std = 0.1, angle = true }}
        observations.p = {{ model = "a + {term()}", noise_std = 0.3 }}
        observations.q = {{ model = "b + k * {term()}", noise_std = 0.2, angle = true }}
    """


def random_windows(system, lacks_truth, tracks=21, steps=19):
    random = np.random.default_rng(0)
    values, truth = (part.reshape(tracks * steps, -1) for part in simulate(system, tracks, steps, random))
    is_first = np.arange(len(truth)) % steps == 0
    values[:, :2][(random.random((len(truth), 2)) < 0.25) & ~is_first[:, None]] = np.nan
    truth[(random.random(truth.shape) < 0.2) | lacks_truth] = np.nan
    dt = system.dt * random.choice([0, 0.6, 1, 1, 1.4, 3], len(truth))
    rows = Rows(
        values[:, :2],
        values[:, 2:],
        dt,
        values[:, :0],
        truth,
        is_first,
        ~is_first & False,
        np.full(len(dt), lacks_truth),
        system,
    )
    spans, ekf = rows.tracks(), ExtendedKalman(system, Settings())
    return Sampler(rows, ekf, np.zeros(2), Plan(engine=TORCH)).batch(spans, spans.starts, random)


def loss_and_gradient(filter_, windows, engine):
    loss = windows.sums(filter_, engine).loss(0.3)
    gradients = torch.autograd.grad(loss, list(filter_.parameters()), allow_unused=True, materialize_grads=True)
    return loss, gradients


CASES = [(kind, "float64", False) for kind in FILTERS]
CASES += [
    ("adaptive", "float32", False),
    ("adaptive", "float32", True),
    ("ukf", "float64", True),
    ("rtsnet", "float32", False),
]


@pytest.mark.parametrize(("kind", "precision", "lacks_truth"), CASES)
def test_the_loss_and_its_gradient_are_torchs(kind, precision, lacks_truth):
    text = random_system(CASES.index((kind, precision, lacks_truth)), precision)
    filter_ = copy.deepcopy(made_filter(text, kind, settled=True)).requires_grad_()
    windows = random_windows(filter_.system, lacks_truth)
    (found, ours), (expected, theirs) = (loss_and_gradient(filter_, windows, e) for e in (CompiledEngine(), TORCH))
    tolerance = 1e-8 if precision == "float64" else 1e-3
    assert found.item() == pytest.approx(expected.item(), rel=tolerance) and any(part.any() for part in theirs)
    for own, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(own, other, rtol=0, atol=tolerance * (1e-4 + other.norm().item()))


def test_threads_change_no_bit(monkeypatch):
    filter_, engine = (
        copy.deepcopy(made_filter(random_system(0, "float32"), "adaptive")).requires_grad_(),
        CompiledEngine(),
    )
    windows, runs = random_windows(filter_.system, False, tracks=70), []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        runs.append(loss_and_gradient(filter_, windows, engine))
    torch.testing.assert_close(*runs, rtol=0, atol=0)


def test_kernels_are_cached_by_content_and_a_damaged_one_is_built_again(monkeypatch, tmp_path):
    def times(factor):
        loop = Loop("", nn.Module(), lambda carry, row: (), lambda _, __, row: [factor * row[0]])
        return CompiledEngine().run(loop, (), [torch.ones(1, 1, 1)])[0].item()

    library.loops("float")
    shutil.copytree(
        library.cache_folder(), folder := tmp_path / "kalmanrt/kernels", ignore=shutil.ignore_patterns("*.so")
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert (times(2), times(3), len(list(folder.glob("*.so")))) == (2, 3, 2)
    with monkeypatch.context() as patch:
        patch.setenv("CC", "false")
        assert times(3) == 3
    for path in folder.glob("*.so"):
        path.write_bytes(path.read_bytes()[:999])
    assert times(2) == 2


def test_with_no_compiler_it_trains_in_torch_and_says_what_to_install(kalmanrt, monkeypatch, tmp_path):
    (tmp_path / "walk.toml").write_text(WALK)
    command = "train", "walk.toml", write_log(tmp_path / "log.csv", WALK, 12, 10), "--updates", 3, "-o", "walk"
    monkeypatch.setenv("CC", "no-such-compiler")
    assert kalmanrt(*command).err.count("pip install ziglang") == 1
    assert "no C compiler" in kalmanrt(*command, "--engine", "compiled", status=1).err
