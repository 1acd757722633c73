"""A lower-triangular matrix L, given as its entries row by row."""

import torch
from torch import Tensor, nn

from kalmanrt_models.filters.kalman import symmetric


class LowerTriangle(nn.Module):
    placement: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size, self.count = size, size * (size + 1) // 2
        rows, columns = torch.tril_indices(size, size)
        # A product with this matrix trains several times faster than indexing.
        self.register_buffer("placement", torch.eye(size * size)[rows * size + columns], persistent=False)

    def identity(self) -> Tensor:
        """The entries of I."""
        return self.placement @ torch.eye(self.size, dtype=self.placement.dtype).flatten()

    def squared(self, entries: Tensor) -> Tensor:
        """L Lᵀ, from batch × `count` entries."""
        lower = (entries @ self.placement).unflatten(1, (self.size, self.size))
        return symmetric(torch.bmm(lower, lower.mT))
