"""The batch axis of the solver: independent problems of one shape that share each torch call.

A single fit is a batch of one. Ranks may differ within a batch, so a (batch, D, R) factor has the
largest `R`, and a problem of lower rank has zeros in its first columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.tensor import Factors

BatchRanks = Sequence[Sequence[int]]  # for each problem, the rank of each mode


class Rows(NamedTuple):
    """Some problems of a batch. Those that have converged drop out, and so cost nothing more."""

    numbers: list[int]
    selection: Tensor | None  # None for the whole batch

    @classmethod
    def of(cls, numbers: list[int], batch: Tensor) -> "Rows":
        """Return the given problems of a tensor whose first axis is the batch."""
        is_whole = len(numbers) in (0, batch.shape[0])
        return cls(numbers, None if is_whole else torch.tensor(numbers, device=batch.device))

    def take(self, batch: Tensor) -> Tensor:
        """Return these problems' part of a tensor."""
        return batch if self.selection is None else batch.index_select(0, self.selection)

    def put(self, batch: Tensor, values: Tensor) -> Tensor:
        """Return a tensor with other values for these problems."""
        return values if self.selection is None else batch.index_copy(0, self.selection, values)


def stack(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """Join one tensor for each problem, and send them to a device together."""
    return (tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))).to(device)


def column(values: Sequence[float], like: Tensor) -> Tensor:
    """Return one number for each problem as (batch, 1, 1), which scales a batch of matrices."""
    return torch.tensor(values, dtype=like.dtype, device=like.device).view(-1, 1, 1)


def inner(A: Tensor, B: Tensor) -> Tensor:
    """Return `tr(A' B)` for each problem, (batch, 1, 1)."""
    return (A * B).sum((1, 2), True)


def last_columns(counts: Sequence[int], like: Tensor) -> Tensor | None:
    """Return the (batch, 1, most) mask of each problem's last columns, or None if all count."""
    if min(counts) == (most := max(counts)):
        return None
    rows = [[0.0] * (most - count) + [1.0] * count for count in counts]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)[:, None]


def own_factors(factors: Factors, number: int, ranks: Sequence[int]) -> list[Tensor]:
    """Return one problem's (D_k, R_k) factors, without the padding."""
    own = (factor[number] for factor in factors)
    return [U if U.shape[1] == R else U[:, -R:] for U, R in zip(own, ranks, strict=True)]


def contract(X: Tensor, factors: Factors) -> Tensor:
    """Contract the axes after the batch's with (batch, D, R) factors. The new axes come last.

    The result is flattened to (batch, rest, last R).
    """
    for U in factors:
        X = X.reshape(X.shape[0], U.shape[1], -1).mT.bmm(U)
    return X
