"""The weights during a backward fit: one subspace for each mode and each problem of a batch.

Unlike the paper, each mode is solved within the directions in which the trials vary.
Re-referencing, ICA and dead channels leave directions without variance, which the Fisher ratio
would prefer to any signal. This changes the result on rank-deficient data, and only there.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, BatchSubset, are_definite, inner, last_columns
from torch_bttda.core.tensor import Factors, eigh
from torch_bttda.data.devices import for_solver


class Spectra(NamedTuple):
    """The eigendecomposition of one mode's total scatter, for each problem of a batch.

    Attributes
    ----------
    values : list of list of float
        The eigenvalues, in ascending order.
    axes : Tensor, shape (batch, D, D)
        First the constant directions and then the varying ones, each by ascending total scatter.
    n_varying : list of int
        The number of directions in which the trials vary.
    """

    values: list[list[float]]
    axes: Tensor
    n_varying: list[int]

    @classmethod
    def of(cls, total: Tensor, centred: Tensor, floor: Tensor) -> "Spectra":
        """Decompose (batch, D, D) total scatters.

        A direction varies if its scatter about the mean trial, `centred`, exceeds `floor`.
        """
        values, axes = eigh(total)
        n_problems, size, _ = total.shape
        # Cholesky succeeds on many singular matrices, but not once the floor is taken off.
        identity = torch.eye(size, dtype=total.dtype, device=total.device)
        excess = centred.addcmul(floor, identity, value=-1)
        if all(are_definite(excess)):
            return cls(values.tolist(), axes, [size] * n_problems)
        excesses, axes = eigh(excess)
        varies = (excesses > 0)[:, None]
        axes = axes @ _blockwise_eigenvectors(axes.mT @ total @ axes, varies.to(total.dtype))
        return cls(values.tolist(), axes, varies.sum((1, 2)).tolist())

    def rank(self, b: int, theta: float) -> int:
        """Return problem `b`'s smallest rank whose share of the total scatter exceeds `theta`."""
        sums = list(accumulate(reversed(self.values[b])))
        return min(1 + sum(part / sums[-1] <= theta for part in sums), self.n_varying[b])


class _VaryingSubspace:
    """The directions of one mode in which the trials vary, for each problem of a batch."""

    def __init__(self, spectra: Spectra) -> None:
        _, axes, sizes = spectra
        self._basis = None if min(sizes) == axes.shape[1] else axes[:, :, -max(sizes) :]
        self._varies = last_columns(sizes, axes)

    def eigenvectors(self, M: Tensor, active: BatchSubset) -> Tensor:
        """Return the eigenvectors of `M` within these directions, by ascending eigenvalue."""
        if self._basis is None:
            return _eigenvectors(M)
        basis = active.take(self._basis)
        M = basis.mT @ M @ basis
        if self._varies is None:
            return basis.bmm(_eigenvectors(M))
        return basis.bmm(_blockwise_eigenvectors(M, active.take(self._varies)))

    def solve(self, S: Tensor, right: Tensor, active: BatchSubset) -> Tensor:
        """Return `inv(S) @ right` within these directions."""
        if self._basis is None:
            return _solve(S, right)
        basis = active.take(self._basis)
        if self._varies is None:
            return basis.bmm(_solve(basis.mT @ S @ basis, basis.mT @ right))
        varies = active.take(self._varies)
        basis = basis * varies
        S = basis.mT @ S @ basis + torch.diag_embed(1 - varies[:, 0])
        return basis.bmm(_solve(S, basis.mT @ right))


def principal_basis(U: Tensor, total: Tensor, mask: Tensor | None) -> Tensor:
    """Rotate (batch, D, R) bases within their spans, so that total scatter ascends by column.

    `mask` is 0 for the columns that are padding, or None if there are none.
    """
    if U.shape[2] == 1:
        return U
    M = U.mT @ total @ U
    return U.bmm(_eigenvectors(M) if mask is None else _blockwise_eigenvectors(M, mask))


def _blockwise_eigenvectors(M: Tensor, in_last_block: Tensor) -> Tensor:
    """Return the eigenvectors of two diagonal blocks of `M`, those of the marked block last."""
    gap = 3 * torch.linalg.matrix_norm(M, keepdim=True).clamp(min=1e-300)
    blocks = M * (in_last_block == in_last_block.mT) + torch.diag_embed(
        ((in_last_block - 1) * gap)[:, 0]
    )
    return _eigenvectors(blocks)


def _eigenvectors(M: Tensor) -> Tensor:
    return eigh(M)[1]


def _solve(S: Tensor, right: Tensor) -> Tensor:
    # Not by Cholesky, since the Toeplitz form of a scatter need not be positive definite.
    placed = for_solver(S)
    solution: Tensor = torch.linalg.solve_ex(placed, right.to(placed.device))[0]
    return solution.to(S.device)


class Subspaces:
    """The current `U_k` of every mode. They start as the principal axes of the total scatter.

    Attributes
    ----------
    bases : list of Tensor, shape (batch, D_k, R_k)
        Each mode's `U_k`.
    projectors : list of Tensor, shape (batch, D_k, D_k)
        Each mode's `U_k U_k'`.
    active : list of BatchSubset
        For each mode, the problems that still update it.
    """

    def __init__(self, spectra: Sequence[Spectra], R: BatchRanks) -> None:
        self._varying = list(map(_VaryingSubspace, spectra))
        self._sizes, self._ranks = [mode.n_varying for mode in spectra], list(zip(*R, strict=True))
        self._masks = [last_columns(ranks, spectra[0].axes) for ranks in self._ranks]
        whole = BatchSubset(list(range(len(R))), None)
        self.bases = [self._leading(k, mode.axes, whole) for k, mode in enumerate(spectra)]
        self.projectors = [U.bmm(U.mT) for U in self.bases]
        self.active: list[BatchSubset] = []
        self.keep_updating(whole.indices)

    @property
    def active_modes(self) -> list[int]:
        """The modes that some problem still updates."""
        return [k for k, active in enumerate(self.active) if active.indices]

    def keep_updating(self, problems: list[int]) -> None:
        """Update only these problems from now on.

        A mode whose rank covers all its varying directions has only one solution, and is never
        updated.
        """
        indices = [
            [b for b in problems if ranks[b] < sizes[b]]
            for ranks, sizes in zip(self._ranks, self._sizes, strict=True)
        ]
        if indices != [active.indices for active in self.active]:
            self.active = [BatchSubset.of(subset, self.bases[0]) for subset in indices]

    def trace(self, k: int, S: Tensor) -> Tensor:
        """Return `tr(U_k' S U_k)` for the active problems, (problems, 1, 1)."""
        return inner(self.active[k].take(self.projectors[k]), S)

    def leading_eigenvectors(self, k: int, M: Tensor) -> Tensor:
        """Return the eigenvectors of the `R_k` largest signed eigenvalues of `M`."""
        return self._leading(k, self._varying[k].eigenvectors(M, self.active[k]), self.active[k])

    def solution(self, k: int, S: Tensor, right: Tensor) -> Tensor:
        """Return `inv(S) @ right` as a basis of rank 1, for (problems, D, 1) vectors `right`."""
        active = self.active[k]
        # If the class means are equal, any direction will do, but not a vector of zeros.
        right = right.add(active.take(self.bases[k])[:, :, -1:], alpha=1e-100)
        u = self._varying[k].solve(S, right, active)
        return self._padded(k, u / torch.linalg.vector_norm(u, dim=1, keepdim=True))

    def move(self, k: int, V: Tensor) -> None:
        """Replace the active problems' `U_k` by `V`."""
        self.bases[k] = self.active[k].put(self.bases[k], V)
        self.projectors[k] = self.active[k].put(self.projectors[k], V.bmm(V.mT))

    def distance_to(self, projectors: Factors) -> list[float]:
        """Return each problem's subspace distance to earlier `projectors`, in its farthest mode.

        The distance is the root mean square sine of the principal angles.
        """
        pairs = zip(projectors, self.projectors, strict=True)
        norms = torch.stack([torch.linalg.vector_norm(P - Q, dim=(1, 2)) for P, Q in pairs], 1)
        return [
            max(
                norm / math.sqrt(2 * ranks[b]) for norm, ranks in zip(row, self._ranks, strict=True)
            )
            for b, row in enumerate(norms.tolist())
        ]

    def principal_bases(self, totals: Sequence[Tensor]) -> list[Tensor]:
        """Return each mode's `principal_basis`, given its (batch, D, D) total scatters."""
        return [
            principal_basis(*mode) for mode in zip(self.bases, totals, self._masks, strict=True)
        ]

    def _leading(self, k: int, axes: Tensor, active: BatchSubset) -> Tensor:
        """Return the last `R_k` columns of each problem's `axes`, padded to the largest rank."""
        V, mask = self._padded(k, axes[:, :, -max(self._ranks[k]) :]), self._masks[k]
        return V if mask is None else V * active.take(mask)

    def _padded(self, k: int, V: Tensor) -> Tensor:
        """Put columns of zeros before those of `V`, up to the mode's largest rank."""
        gap = max(self._ranks[k]) - V.shape[2]
        return torch.constant_pad_nd(V, (gap, 0)) if gap else V
