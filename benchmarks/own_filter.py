"""A KalmanNet in the style of research code: its torch step, `torch.onnx.export` of it, and `export_module`."""

import tempfile
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

import kalmanrt
from benchmarks.pairing import paired
from kalmanrt.engines.onnx_engine import open_session
from kalmanrt_report.text import table

_STATE = ("x_post", "x_post_before", "x_prior_before", "y_before", "h_q", "h_sigma", "h_s")


def _dense(*widths: int) -> nn.Sequential:
    return nn.Sequential(*(part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())))


class ResearchKalmanNet(nn.Module):
    """The second architecture of Revach et al. (2022), for motion in a plane. Its tensors are batch × size × 1."""

    def __init__(self, m: int = 4, n: int = 2, wide: int = 5, wider: int = 40) -> None:
        super().__init__()
        self.m, self.n, q, s = m, n, m * m, n * n
        self.F, self.H = 0.9 * torch.eye(m) + 0.1 * torch.eye(m).roll(n, 1).triu(), torch.eye(n, m)
        self.gru_q, self.gru_sigma, self.gru_s = (
            nn.GRU(m * wide, q),
            nn.GRU(q + m * wide, q),
            nn.GRU(s + 2 * n * wide, s),
        )
        self.fc1, self.fc2 = _dense(q, s), _dense(s + q, (s + q) * wider, m * n)[:-1]
        self.fc3, self.fc4 = _dense(s + m * n, q), _dense(2 * q, q)
        self.fc5, self.fc6, self.fc7 = _dense(m, m * wide), _dense(m, m * wide), _dense(2 * n, 2 * n * wide)
        with torch.no_grad():  # in place of training, a gain that keeps it stable
            self.get_parameter("fc2.2.weight").mul_(0.1)
            self.get_parameter("fc2.2.bias").copy_(0.5 * self.H.T.flatten())
        self.reset()

    def reset(self) -> None:
        self.x_post = self.x_post_before = self.x_prior_before = torch.ones(1, self.m, 1)
        self.y_before = self.H @ self.x_post
        self.h_q, self.h_s = (torch.eye(side).reshape(1, 1, -1) for side in (self.m, self.n))
        self.h_sigma = torch.zeros_like(self.h_q)

    def feature(self, later: Tensor, earlier: Tensor) -> Tensor:
        """Public code writes it into a slice of a fresh tensor, which it moves to its device."""
        difference = normalize(torch.squeeze(later, 2) - torch.squeeze(earlier, 2), dim=1)
        sequence = torch.empty(1, len(later), difference.shape[-1]).to(self.F.device)
        sequence[0, :, :] = difference
        return sequence

    def gain(self, f1: Tensor, f2: Tensor, f3: Tensor, f4: Tensor) -> Tensor:
        q, self.h_q = self.gru_q(self.fc5(f4), self.h_q)
        sigma, _ = self.gru_sigma(torch.cat([q, self.fc6(f3)], 2), self.h_sigma)
        s, self.h_s = self.gru_s(torch.cat([self.fc1(sigma), self.fc7(torch.cat([f1, f2], 2))], 2), self.h_s)
        gain: Tensor = self.fc2(torch.cat([sigma, s], 2))
        self.h_sigma = self.fc4(torch.cat([sigma, self.fc3(torch.cat([s, gain], 2))], 2))
        return gain.reshape(1, self.m, self.n)

    def step(self, y: Tensor) -> Tensor:
        y, x_prior = y.reshape(1, -1, 1), torch.bmm(self.F[None], self.x_post)
        y_prior = torch.bmm(self.H[None], x_prior)
        pairs = (y, self.y_before), (y, y_prior), (self.x_post, self.x_post_before), (self.x_post, self.x_prior_before)
        self.K, innovation = self.gain(*(self.feature(*pair) for pair in pairs)), y - y_prior
        self.x_post_before, self.x_prior_before, self.y_before = self.x_post, x_prior, y
        self.x_post = x_prior + torch.bmm(self.K, innovation)
        return self.x_post


class _Pure(nn.Module):
    """What a user would write by hand for `torch.onnx.export`."""

    def __init__(self, net: ResearchKalmanNet) -> None:
        super().__init__()
        self.net = net

    def forward(self, y: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        vars(self.net).update(zip(_STATE, state, strict=True))
        self.net.step(y)
        return tuple(getattr(self.net, name).clone() for name in _STATE)


def _by_torch_onnx(net: ResearchKalmanNet, path: Path) -> Callable[[Any], Any]:
    net.reset()
    first, names = [getattr(net, name).clone() for name in _STATE], ["y", *_STATE]
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(_Pure(net), (torch.zeros(net.n), *first), path, input_names=names, dynamo=False)
    session, state = open_session(path.read_bytes(), path.name), [part.numpy() for part in first]

    def step(y: Any) -> Any:
        state[:] = session.run(None, dict(zip(names, [y, *state], strict=True)))
        return state[0]

    return step


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rows, net = np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32), ResearchKalmanNet()
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "own.onnx")
        for each in (ResearchKalmanNet(wider=75), net):
            began, weights = time.perf_counter(), sum(parameter.numel() for parameter in each.parameters())
            model = kalmanrt.export_module(each, path, example=rows, tell=lambda _: None)
            print(f"Exporting {weights:,} weights takes {time.perf_counter() - began:.1f} s.")
        steps: dict[str, tuple[Callable[[Any], Any], Any]] = {
            "its torch code": (net.step, [*torch.from_numpy(rows)]),
            "torch.onnx.export, on onnxruntime": (_by_torch_onnx(net, Path(name, "torch.onnx")), [*rows]),
            "export_module, on onnxruntime": (model.track().step, rows.tolist()),
            "export_module, native": (kalmanrt.export(path, path.with_suffix(".so")).track().step, rows.tolist()),
        }
    net.reset()
    timings = paired({key: lambda pair=pair: len([*map(*pair)]) for key, pair in steps.items()})
    cells = [[key, f"{microseconds:.1f}", f"{1 / ratio:.1f}"] for key, (microseconds, ratio) in timings.items()]
    print(table([["a step of", "µs", "times faster"], *cells]))


if __name__ == "__main__":
    main()
