"""Torch's operators and layers inside a user's step, against torch itself, on onnxruntime and in C."""

import math
import shutil

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import kalmanrt

torch.manual_seed(0)
LINEAR, BATCH_NORM = nn.Linear(4, 4), nn.BatchNorm1d(4).eval()
ATTENTION = nn.TransformerEncoderLayer(2, 1, 8, batch_first=True, activation="gelu").eval()
GRU, LSTM, RNN = nn.GRU(2, 3, 2), nn.LSTM(2, 3, bidirectional=True), nn.RNN(2, 3)
ENCODER = nn.Sequential(
    nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), nn.ReLU(), nn.MaxPool2d(2), nn.AvgPool2d(2)
).eval()
CONVOLUTION, TABLE = nn.Conv1d(1, 2, 2, padding=1, padding_mode="reflect"), torch.arange(12.0).view(4, 3)


def square(x):
    """Far from singular, and in need of pivoting."""
    return torch.eye(3).roll(1, 0) * 4 + torch.outer(x[:3], x[1:]).tanh() * (1 - torch.eye(3))


def definite(x):
    return square(x) @ square(x).T


def in_place(x):
    grid = torch.zeros(3, 4)
    row = grid[1]
    grid[:, 1:3] = x[:2]
    row.mul_(x).add_(1, alpha=2)
    grid.T[3].copy_(x[1:]).clamp_(-0.5, 0.5)
    grid[[0, 2], [0, 3]] += x[2:]
    torch.sub(x, row, out=grid[2])
    F.leaky_relu(grid, 0.3, inplace=True)
    return grid.fill_diagonal_(0.5)


def with_masks(x):
    y = x.clone()
    y[x > 0.5] = 2 * x[x > 0.5].sqrt() + 1
    y[x < -1] = 7
    return torch.cat([y, x[x > 0].sum()[None], torch.tensor([len(x[x > 0])])])


def gradient(x):
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        return torch.autograd.grad(F.elu(LINEAR(x)).relu()[[0, 2, 2]].norm() + x.atan2(x.flip(0)).sum(), x)[0]


GROUPS = {
    "activations": lambda x: [
        *(f(x) for f in (F.gelu, F.silu, F.mish, F.elu, F.selu, F.celu, F.softsign, F.hardtanh, F.relu6, F.hardswish)),
        *(F.softplus(9 * x), F.logsigmoid(x), F.gelu(x, approximate="tanh"), F.prelu(x, torch.tensor([0.2])), F.glu(x)),
    ],
    "functions": lambda x: [
        *(x.sinh(), x.cosh(), x.expm1(), x.abs().log1p(), x.tanh().atanh(), x.tanh().acos(), x.erf(), x.exp().log10()),
        *(
            x**3,
            x.abs() ** 1.5,
            x.abs() ** 0.3,
            2**x,
            (1 + x * x) ** -2,
            x.abs() ** x.flip(0).abs(),
            x.hypot(x.flip(0)),
        ),
    ],
    "rounding": lambda x: [
        x.round(),
        x.ceil(),
        x.long(),
        x % 0.7,
        x.fmod(-0.7),
        x // 0.3,
        (9 * x).long() // 3,
        x.frac(),
    ],
    "truth": lambda x: [
        *(
            (x > 0) & ~(x >= 1),
            (x < 0) | (x == x.max()),
            (x > 0) ^ (x[0] > 0),
            (x > 1).any(),
            (x > -1).all(),
            x.isfinite(),
        ),
        *(torch.where(x > 0, x.log(), 0), torch.nan_to_num(x.sqrt(), 3), torch.where(x > 0, 1 / x.relu(), -1.0)),
        *(x.masked_fill(x > x.min(), -math.inf).softmax(0), x.isclose(x.round(), atol=0.2), (x > 0).sum()),
    ],
    "reductions": lambda x: [
        *(x.var(), x.std(correction=0), x.prod(), x.norm(1), x.norm(math.inf), x.logsumexp(0), x.cumsum(0), x.median()),
        *(*x.view(2, 2).max(1), *x.sort(descending=True), *x.topk(2), x.argmin(), x.view(2, 2).trace(), x.dot(x)),
    ],
    "indices": lambda x: [
        *(
            x[x.argmax()],
            TABLE[x.argsort()[:2]],
            x.gather(0, x.argsort()),
            x.flip(0).roll(1),
            x.diag().tril(),
            x.repeat(2),
        ),
        *(F.pad(x, (1, 2), value=3), torch.block_diag(x[:2], x.view(2, 2)), torch.kron(x, x[:2]), x.diff()),
        *(torch.einsum("i,j->ij", x, x), torch.linalg.cross(x[:3], x[1:]), x.new_tensor([x[0], 2, x[1]])),
    ],
    "in place": lambda x: [in_place(x)],
    "masks": lambda x: [with_masks(x)],
    "norms": lambda x: [
        F.layer_norm(x, [4]),
        F.rms_norm(x, [4]),
        BATCH_NORM(x[None]),
        F.normalize(x, dim=0),
        x.log_softmax(0),
    ],
    "attention": lambda x: [
        ATTENTION(x.view(1, 2, 2)),
        F.scaled_dot_product_attention(*[x.view(1, 1, 2, 2)] * 3, is_causal=True),
    ],
    "recurrent": lambda x: [layer(x.view(2, 1, 2))[0] for layer in (GRU, LSTM, RNN)],
    "convolutions": lambda x: [ENCODER(torch.outer(x, x)[None, None]), CONVOLUTION(x[None, None])],
    "solves": lambda x: [
        *(square(x).inverse(), torch.linalg.solve(square(x), x[:3]), torch.linalg.solve(square(x), TABLE, left=False)),
        *(
            square(x).det(),
            (square(x) / 3).matrix_exp(),
            (square(x) / 3).matrix_power(3),
            *square(x).slogdet(),
            definite(x).logdet(),
            torch.linalg.pinv(square(x)[:2]),
        ),
    ],
    "cholesky": lambda x: [
        factor := torch.linalg.cholesky(definite(x)),
        *(torch.cholesky_solve(TABLE.T, factor), torch.cholesky_inverse(factor.T, upper=True)),
        torch.linalg.solve_triangular(factor.T, TABLE, upper=True, left=False),
        torch.distributions.MultivariateNormal(x[1:], definite(x)).log_prob(x[:3]),
    ],
    "derivatives": lambda x: [
        gradient(x),
        *(f(lambda v: LINEAR(v).sin() * v)(x) for f in (torch.func.jacrev, torch.func.jacfwd)),
    ],
}


@pytest.mark.parametrize("group", GROUPS)
def test_it_computes_what_torch_does(group, tmp_path):
    def step(x):
        values = torch.cat([part.flatten().float() for part in GROUPS[group](x)])
        return F.pad(values, (0, -len(values) % 32)).view(-1, 32).sum(0)

    example, rows = np.random.default_rng(0).normal(size=(2, 60, 4)).astype(np.float32)
    models = [kalmanrt.export_module(None, path := tmp_path / "m.onnx", example=example, reset=list, step=step)]
    models += [kalmanrt.export(path, tmp_path / "m.so")] if shutil.which("cc") else []
    expected = np.array([step(torch.from_numpy(row)).detach().numpy() for row in rows])
    for model in models:
        assert model.batch(len(rows)).step(rows).mean == pytest.approx(expected, rel=1e-4, abs=1e-4)
