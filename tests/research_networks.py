"""Small networks laid out as the research code's are, each with a plain second implementation of its filter."""

import itertools
import sys
import types
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.nn.functional import normalize

F = torch.tensor([[0.9, 0.2, 0.0], [0.0, 0.8, 0.1], [0.1, 0.0, 0.7]])
H = torch.tensor([[1.0, 0.0, 0.5], [0.0, -1.0, 0.0]])
START = torch.tensor([1.0, -2.0, 0.5])
N, M = H.shape
SYSTEM = """
name = "linear"
dt = 1.0
states.x1 = { next = "0.9 * x1 + 0.2 * x2", start = 1.0, noise_std = 1 }
states.x2 = { next = "0.8 * x2 + 0.1 * x3", start = -2.0, noise_std = 1 }
states.x3 = { next = "0.1 * x1 + 0.7 * x3", start = 0.5, noise_std = 1 }
observations.y1 = { model = "x1 + 0.5 * x3", noise_std = 1 }
observations.y2 = { model = "-x2", noise_std = 1 }
"""
SEEN = torch.tensor(np.random.default_rng(0).normal(size=(15, N))).float()


def unit(vector):
    return normalize(vector, dim=0)


def relu_layers(*widths):
    pairs = [(nn.Linear(a, b), nn.ReLU()) for a, b in itertools.pairwise(widths)]
    return [layer for pair in pairs for layer in pair]


def dense(*widths):
    return nn.Sequential(*relu_layers(*widths))


def recur(gru, values, hidden):
    output, hidden = gru(values[None], None if hidden is None else hidden.view(gru.num_layers, -1))
    return output[0], hidden


class SystemModel:
    def __init__(self):
        self.F, self.H, self.m1x_0 = F, H, START[:, None]

    def f(self):
        """Only its name is saved."""

    def h(self):
        """Only its name is saved."""


class KalmanNet1(nn.Module):
    def __init__(self, extended, layers):
        super().__init__()
        self.extended, self.m = extended, M
        self.KG_l1, self.KG_relu1 = relu_layers(N + M * (1 + extended), 11)
        self.rnn_GRU = nn.GRU(11, 7, layers)
        self.KG_l2, self.KG_relu2 = relu_layers(7, 5)
        self.KG_l3 = nn.Linear(5, M * N)
        for parameter in self.KG_l3.parameters():  # at full size, this random gain makes the filter diverge
            parameter.data *= 0.3

    def expected(self, start=START):
        mean, older, last_prior, last_seen, hidden = start, 0 * start, start, H @ F @ start, None
        for seen in SEEN:
            prior = F @ mean
            chosen = [seen - last_seen, mean - older] if self.extended else [seen - H @ prior]
            features = torch.cat([*map(unit, chosen), unit(mean - last_prior)])
            output, hidden = recur(self.rnn_GRU, self.KG_l1(features).relu(), hidden)
            gain = self.KG_l3(self.KG_l2(output).relu()).view(M, N)
            mean, older, last_prior, last_seen = prior + gain @ (seen - H @ prior), mean, prior, seen
            yield mean


class KalmanNet2(nn.Module):
    def __init__(self, swapped):
        super().__init__()
        self.swapped = swapped
        self.f, self.h = SystemModel().f, SystemModel().h
        self.prior_Q, self.prior_Sigma, self.prior_S = torch.eye(M), torch.zeros(M, M), torch.eye(N)
        self.FC5, self.FC6, self.FC7 = dense(M, 6), dense(M, 7), dense(2 * N, 8)
        self.GRU_Q, self.GRU_Sigma, self.GRU_S = nn.GRU(6, 9), nn.GRU(9 + 7, 9), nn.GRU(4 + 8, 4)
        self.FC1, self.FC3, self.FC4 = dense(9, 4), dense(4 + M * N, 9), dense(18, 9)
        self.FC2 = nn.Sequential(*relu_layers(13, 21), nn.Linear(21, M * N))

    def expected(self):
        mean, older, last_prior, last_seen = START, START, START, H @ START
        q, sigma, s = self.prior_Q, self.prior_Sigma, self.prior_S
        for seen in SEEN:
            prior = F @ mean
            a, b = [unit(mean - older), unit(mean - last_prior)][:: -1 if self.swapped else 1]
            q, _ = recur(self.GRU_Q, self.FC5(a), q)
            sigma, _ = recur(self.GRU_Sigma, torch.cat([q, self.FC6(b)]), sigma)
            observed = self.FC7(torch.cat([unit(seen - last_seen), unit(seen - H @ prior)]))
            s, _ = recur(self.GRU_S, torch.cat([self.FC1(sigma), observed]), s)
            gain = self.FC2(torch.cat([sigma, s]))
            sigma = self.FC4(torch.cat([sigma, self.FC3(torch.cat([s, gain]))]))
            mean, older, last_prior, last_seen = prior + gain.view(M, N) @ (seen - H @ prior), mean, prior, seen
            yield mean


class RtsNet(KalmanNet2):
    def __init__(self, swapped):
        super().__init__(swapped)
        self.FC3_bw, self.FC4_bw, self.FC2_bw = dense(M, 5), dense(2 * M, 6), dense(18, 9)
        self.GRU_Q_bw, self.GRU_Sigma_bw = nn.GRU(5, 9), nn.GRU(9 + 6, 9)
        self.FC1_bw = nn.Sequential(*relu_layers(9, 12), nn.Linear(12, M * M))

    def smoothed(self):
        means = list(self.expected())
        result, q, sigma = list(means), self.prior_Q, self.prior_Sigma
        for t in reversed(range(len(means) - 1)):
            d = unit(result[t + 1] - means[t + 1])
            e = unit(result[t + 2] - result[t + 1] if t + 2 < len(means) else means[t + 1] - F @ means[t])
            q, _ = recur(self.GRU_Q_bw, self.FC3_bw(d), q)
            sigma, _ = recur(self.GRU_Sigma_bw, torch.cat([q, self.FC4_bw(torch.cat([d, e]))]), sigma)
            gain = self.FC1_bw(sigma)
            sigma = self.FC2_bw(torch.cat([sigma, gain]))
            result[t] = means[t] + gain.view(M, M) @ (result[t + 1] - F @ means[t])
        return result


class RknNetwork(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.fc1, self.gru, self.fc2 = dense(2 * N + N * M + M, 9, 8), nn.GRU(8, 7, 2), dense(7, 6, 5, 4)
        self.output_layer = nn.Linear(4, outputs)

    def expected(self):
        """The means, if this is the gain's network."""
        mean, last_prior, last_seen, hidden = START, F @ START, H @ START, None
        for seen in SEEN:
            prior = F @ mean
            features = torch.cat([seen - H @ prior, seen - last_seen, H.flatten(), mean - last_prior]) ** 2
            output, hidden = recur(self.gru, self.fc1(features), hidden)
            gain = self.output_layer(self.fc2(output)).view(M, N)
            mean, last_prior, last_seen = prior + gain @ (seen - H @ prior), prior, seen
            yield mean


def save_as(network, module_name, path, **options):
    """Save `network` as if its class came from `module_name`, which is gone again afterwards."""
    parts = module_name.split(".")
    modules = {name: types.ModuleType(name) for name in (".".join(parts[: k + 1]) for k in range(len(parts)))}
    disguise = modules[module_name].Network = type("Network", (type(network),), {"__module__": module_name})
    network.__class__ = disguise
    with mock.patch.dict(sys.modules, modules):
        torch.save(network, path, **options)
