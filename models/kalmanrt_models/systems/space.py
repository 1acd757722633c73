"""The values that a state or an observation can have, with "plus" and "minus". Filters know no more of them."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from kalmanrt.description import Quantity
from kalmanrt.space import Space as Layout
from kalmanrt_models.systems import quaternions


class Space:
    """A point has `size` values, and an error has `errors`: one fewer for each rotation. Both lie along the last axis.

    true = plus(estimate, error). An angle's error is the shorter way round, and a rotation's is in the body's frame.
    """

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        layout = Layout(quantities)
        self.size, self.errors, self.is_flat = len(quantities), len(layout.errors), not layout.rotations
        self.axis_of = layout.axis_of  # for each value of a point, an axis of the error that goes with it
        self.index_of = layout.index_of  # and back
        self.half_turns = layout.half_turns  # for each axis: the largest error that can be told apart, or 0
        self._turns = torch.tensor([quantity.turn for quantity in quantities], dtype=torch.float64)
        self._has_angles = bool(self._turns.any())
        edges = [0, *(edge for first in layout.rotations for edge in (first, first + 4)), self.size]
        self._sizes = [stop - start for start, stop in pairwise(edges)]  # rotations are every other
        self._error_sizes = [size - index % 2 for index, size in enumerate(self._sizes)]

    def _by_parts(
        self, flat: Callable[..., Tensor], turning: Callable[..., Tensor], *split: Sequence[Tensor]
    ) -> Tensor:
        parts = [(turning if index % 2 else flat)(*pieces) for index, pieces in enumerate(zip(*split, strict=True))]
        return torch.cat(parts, -1)

    def plus(self, point: Tensor, error: Tensor) -> Tensor:
        if self.is_flat:
            return point + error
        split = point.split(self._sizes, -1), error.split(self._error_sizes, -1)
        return self._by_parts(torch.add, lambda q, turn: quaternions.product(q, quaternions.exp(turn)), *split)

    def minus(self, point: Tensor, origin: Tensor) -> Tensor:
        if self.is_flat:
            return self.shortest(point - origin)
        split = point.split(self._sizes, -1), origin.split(self._sizes, -1)
        return self.shortest(self._by_parts(torch.sub, lambda a, b: quaternions.log(quaternions.between(b, a)), *split))

    def shortest(self, error: Tensor) -> Tensor:
        """`error` with each angle within half a turn."""
        return _wrapped(error, self._turns[self.index_of]) if self._has_angles else error

    def normalised(self, point: Tensor) -> Tensor:
        """`point` with each rotation of length 1."""
        return (
            point if self.is_flat else self._by_parts(lambda x: x, quaternions.normalised, point.split(self._sizes, -1))
        )

    def tidied(self, point: Tensor) -> Tensor:
        """The same, and with each angle within half a turn."""
        return self.normalised(_wrapped(point, self._turns) if self._has_angles else point)

    def with_matrices(self, point: Tensor) -> Tensor:
        """`point`, then each rotation's matrix: what expressions read."""
        return (
            point
            if self.is_flat
            else torch.cat([point, *map(quaternions.matrix, point.split(self._sizes, -1)[1::2])], -1)
        )

    def whole(self, present: Tensor, point: Tensor) -> Tensor:
        """From a flag for each value, one for each axis. A rotation needs all four, and some length."""

        def of_rotation(flags: Tensor, q: Tensor) -> Tensor:
            flag = (flags.sum(-1, keepdim=True) - 3).relu() * q.square().sum(-1, keepdim=True).sign()
            return flag.expand(*flag.shape[:-1], 3)

        split = present.split(self._sizes, -1), point.split(self._sizes, -1)
        return present if self.is_flat else self._by_parts(lambda flags, _: flags, of_rotation, *split)

    def carried(self, error: Tensor, of_point: Tensor, of_error: Tensor) -> Tensor:
        """The Jacobian of plus(point, error), from those of the two. Each has a row for each axis."""
        if self.is_flat:
            return of_point + of_error

        def turning(turn: Tensor, first: Tensor, second: Tensor) -> Tensor:
            back, right = quaternions.slopes(turn)
            return first @ back.mT + second @ right.mT

        columns = (part.expand(len(error), -1, -1).mT.split(self._error_sizes, -1) for part in (of_point, of_error))
        return self._by_parts(lambda _, a, b: a + b, turning, error.split(self._error_sizes, -1), *columns).mT


def _wrapped(values: Tensor, turns: Tensor) -> Tensor:
    """Within (−half a turn, half a turn]. A turn of 0 leaves its value alone."""
    per_turn = torch.where(turns > 0, 1 / turns, 0).to(values.dtype)
    return values + torch.floor(0.5 - values.detach() * per_turn) * turns.to(values.dtype)
