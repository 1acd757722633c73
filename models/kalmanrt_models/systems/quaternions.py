"""Hamilton quaternions (w, x, y, z) in torch, along the last axis. Each function is smooth at zero."""

import torch
from torch import Tensor

_SMALL = 1e-12  # under each root. The functions are even in the angle, so it changes them by about as little


def _product_table() -> Tensor:
    table = torch.zeros(4, 4, 4, dtype=torch.float64)  # unit i × unit j has this much of unit k
    table[0, 0, 0] = 1
    for i, j, k in ((1, 2, 3), (2, 3, 1), (3, 1, 2)):
        table[0, i, i] = table[i, 0, i] = table[i, j, k] = 1
        table[i, i, 0] = table[j, i, k] = -1
    return table


_TABLE = _product_table()
_CONJUGATE = torch.tensor([1.0, -1, -1, -1], dtype=torch.float64)
# Entry (r, c) of the matrix is part r of q × unit c × q*.
_MATRIX = torch.einsum("ick,kjr,j->ijrc", _TABLE[:, 1:], _TABLE[:, :, 1:], _CONJUGATE).reshape(16, 9)
_CROSS = _TABLE[1:, 1:, 1:].permute(0, 2, 1).reshape(3, 9)


def _pairs(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


def product(a: Tensor, b: Tensor) -> Tensor:
    return _pairs(a, b) @ _TABLE.view(16, 4).to(a.dtype)


def between(a: Tensor, b: Tensor) -> Tensor:
    """a* ⊗ b"""
    return product(a * _CONJUGATE.to(a.dtype), b)


def matrix(q: Tensor) -> Tensor:
    """Row by row, for a `q` of length 1."""
    return _pairs(q, q) @ _MATRIX.to(q.dtype)


def normalised(q: Tensor) -> Tensor:
    """All zeros gives the identity."""
    q = q + _SMALL * _TABLE[0, 0].to(q.dtype)
    return q / q.square().sum(-1, keepdim=True).sqrt()


def _angle(turn: Tensor) -> Tensor:
    return (turn.square().sum(-1, keepdim=True) + _SMALL).sqrt()


def exp(turn: Tensor) -> Tensor:
    """Of a rotation vector."""
    angle = _angle(turn)
    return torch.cat([(angle / 2).cos(), turn * ((angle / 2).sin() / angle)], -1)


def log(q: Tensor) -> Tensor:
    """The shortest rotation vector, which is the same for q and −q, and for a q of any length."""
    w, axis = q.split([1, 3], -1)
    sine = _angle(axis)
    angle = 4 * torch.atan(sine / (w.abs() + (w.square() + sine.square()).sqrt()))
    return torch.mul(axis, angle / sine * (1 - 2 * (-w.sign()).relu()))


def slopes(turn: Tensor) -> tuple[Tensor, Tensor]:
    """How the error of q ⊗ exp(turn) depends on that of q, and on `turn`: exp(turn)ᵀ, and the right Jacobian."""
    angle, eye = _angle(turn).unsqueeze(-1), torch.eye(3, dtype=turn.dtype)
    cross = (turn @ _CROSS.to(turn.dtype)).unflatten(-1, (3, 3))
    squared = turn.unsqueeze(-1) * turn.unsqueeze(-2) - angle.square() * eye
    half_sinc = (angle / 2).sin() / angle
    sinc, versine = 2 * half_sinc * (angle / 2).cos(), 2 * half_sinc.square()
    return eye - sinc * cross + versine * squared, eye - versine * cross + (1 - sinc) / angle.square() * squared
