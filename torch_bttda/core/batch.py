"""The solver's batch axis: independent problems of one shape that share each torch call.

A problem is one set of trials at one choice of ranks, such as a fold of the search at one `theta`.
A single fit is a batch of one. Ranks may differ within a batch, so a (batch, D, R) factor has the
largest `R`, and a problem of lower rank is padded with zeros in its first columns.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.tensor import Factors
from torch_bttda.data.devices import for_solver

BatchRanks = Sequence[Sequence[int]]  # for each problem, the rank of each mode
# The bytes that a CPU and an accelerator read in the time that the calls of one product take.
HOST_OVERHEAD, DEVICE_OVERHEAD = 2**19, 2**25


class BatchSubset(NamedTuple):
    """Some problems of a batch. Problems that have converged are left out, to save their cost."""

    indices: list[int]
    selection: Tensor | None  # None for the whole batch

    @classmethod
    def of(cls, indices: list[int], batch: Tensor) -> "BatchSubset":
        """Return the subset with these indices, for tensors like `batch` (batch axis first)."""
        is_whole = len(indices) in (0, batch.shape[0])
        return cls(indices, None if is_whole else torch.tensor(indices, device=batch.device))

    def take(self, batch: Tensor) -> Tensor:
        """Return the entries of a (batch, ...) tensor that belong to these problems."""
        return batch if self.selection is None else batch.index_select(0, self.selection)

    def put(self, batch: Tensor, values: Tensor) -> Tensor:
        """Return a (batch, ...) tensor with these problems' entries replaced by `values`."""
        return values if self.selection is None else batch.index_copy(0, self.selection, values)

    def over_runs(
        self, function: Callable[[slice], Tensor], n_bytes: int, device: torch.device
    ) -> Tensor:
        """Return `function(rows)` for these problems, each of which reads `n_bytes` on a device.

        `take` would copy such large tensors, so the function gets slices of the batch. A slice
        includes other problems wherever computing them costs less than a second call.
        """
        if self.selection is None:
            return function(slice(None))
        overhead = HOST_OVERHEAD if device.type == "cpu" else DEVICE_OVERHEAD
        runs: list[range] = []
        for b in self.indices:
            is_near = runs and (b - runs[-1].stop) * n_bytes <= overhead
            runs.append(range(runs.pop().start if is_near else b, b + 1))
        parts = [function(slice(run.start, run.stop)) for run in runs]
        results = parts[0] if len(parts) == 1 else torch.cat(parts)
        places = {b: place for place, b in enumerate(b for run in runs for b in run)}
        return BatchSubset.of([places[b] for b in self.indices], results).take(results)


def stack(tensors: Sequence[Tensor], device: torch.device) -> Tensor:
    """Stack one tensor for each problem, and move the result to a device in one transfer."""
    return (tensors[0][None] if len(tensors) == 1 else torch.stack(list(tensors))).to(device)


def column(values: Sequence[Any], like: Tensor) -> Tensor:
    """Return one scalar for each problem as (batch, 1, 1), to scale a batch of matrices."""
    return torch.tensor(values, dtype=like.dtype, device=like.device).view(-1, 1, 1)


def inner(A: Tensor, B: Tensor) -> Tensor:
    """Return `tr(A' B)` for each problem, (batch, 1, 1)."""
    return (A * B).sum((1, 2), True)


def trace(S: Tensor) -> Tensor:
    """Return `tr(S)` for each problem, (batch, 1, 1)."""
    return S.diagonal(0, 1, 2).sum(1).view(-1, 1, 1)


def are_definite(S: Tensor) -> list[bool]:
    """Return for each problem whether its symmetric matrix is positive definite."""
    return [not failure for failure in torch.linalg.cholesky_ex(for_solver(S)).info.tolist()]


def last_columns(counts: Sequence[int], like: Tensor) -> Tensor | None:
    """Return a (batch, 1, max(counts)) mask that is 1 in each problem's last `count` columns.

    Returns None if all counts are equal, since no column is padding then.
    """
    if min(counts) == (most := max(counts)):
        return None
    masks = [[0.0] * (most - count) + [1.0] * count for count in counts]
    return torch.tensor(masks, dtype=like.dtype, device=like.device)[:, None]


def contract(X: Tensor, factors: Factors) -> Tensor:
    """Contract the axes after the batch's with (batch, D, R) factors. The new axes come last.

    The result is flattened to (batch, rest, last R).
    """
    for U in factors:
        X = X.reshape(X.shape[0], U.shape[1], -1).mT.bmm(U)
    return X
