"""The weights during a backward fit: one subspace for each mode and each problem of a batch.

Unlike the paper, each mode is solved within the directions in which the trials vary.
Re-referencing, ICA and dead channels leave directions without variance, which the Fisher ratio
would prefer to any signal. This changes the result on rank-deficient data, and only there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, BatchSubset, column, inner, last_columns, stack
from torch_bttda.core.scatter import Projection
from torch_bttda.core.tensor import Factors, eigh


class Spectrum(NamedTuple):
    """The eigendecomposition of one mode's total scatter.

    Attributes
    ----------
    shares : list of float
        The cumulative share of the total scatter, from the largest eigenvalue down.
    axes : Tensor, shape (D, D)
        First the constant directions and then the varying ones, each by ascending total scatter.
    n_varying : int
        The number of directions in which the trials vary.
    """

    shares: list[float]
    axes: Tensor
    n_varying: int


def mode_spectra(total: Tensor, centred: Tensor, floor: Tensor) -> list[Spectrum]:
    """Return one mode's spectrum for each problem, from (batch, D, D) total scatters.

    A direction varies if its scatter about the mean trial, `centred`, exceeds `floor`.
    """
    values, axes = eigh(total)
    values = values.cpu()  # torch 2.9 documents `cumsum` as refused by deterministic CUDA
    shares = (values.flip(1).cumsum(1) / values.sum(1, keepdim=True)).tolist()
    counts = [total.shape[1]] * len(total)
    # Cholesky succeeds on many singular matrices, but not once the floor is taken off.
    excess = centred - floor * torch.eye(total.shape[1], dtype=total.dtype, device=total.device)
    if torch.linalg.cholesky_ex(excess).info.any():
        values, axes = eigh(excess)
        varies = (values > 0)[:, None]
        axes = axes @ _blockwise_eigenvectors(axes.mT @ total @ axes, varies.to(total.dtype))
        counts = varies.sum((1, 2)).tolist()
    return [Spectrum(shares[b], axes[b], count) for b, count in enumerate(counts)]


class VaryingSubspace:
    """The directions of one mode in which the trials vary, for each problem of a batch."""

    def __init__(self, spectra: Sequence[Spectrum], device: torch.device) -> None:
        self.axes = stack([spectrum.axes for spectrum in spectra], device)
        self.sizes = [spectrum.n_varying for spectrum in spectra]
        self._varies = last_columns(self.sizes, self.axes)

    def eigenvectors(self, M: Tensor, active: BatchSubset) -> Tensor:
        """Return the eigenvectors of `M` within these directions, by ascending eigenvalue."""
        if min(self.sizes) == M.shape[1]:
            return _eigenvectors(M)
        basis = active.take(self.axes)[:, :, -max(self.sizes) :]
        M = basis.mT @ M @ basis
        if self._varies is None:
            return basis.bmm(_eigenvectors(M))
        return basis.bmm(_blockwise_eigenvectors(M, active.take(self._varies)))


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

    def __init__(self, varying: Sequence[VaryingSubspace], R: BatchRanks) -> None:
        self._varying, self._R = varying, R
        self._ranks = list(zip(*R, strict=True))
        self._masks = [last_columns(r, v.axes) for r, v in zip(self._ranks, varying, strict=True)]
        self._normalisers = [
            column([1 / math.sqrt(2 * r) for r in ranks], varying[0].axes) for ranks in self._ranks
        ]
        whole = BatchSubset(list(range(len(R))), None)
        self.bases = [self._leading(k, v.axes, whole) for k, v in enumerate(varying)]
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
            [b for b in problems if ranks[b] < varying.sizes[b]]
            for ranks, varying in zip(self._ranks, self._varying, strict=True)
        ]
        if indices != [active.indices for active in self.active]:
            self.active = [BatchSubset.of(subset, self.bases[0]) for subset in indices]

    def of_problem(self, b: int) -> Projection:
        """Return the subspaces of problem `b`."""
        return Projection(self.bases, self.projectors, b, self._R[b])

    def trace(self, k: int, S: Tensor) -> Tensor:
        """Return `tr(U_k' S U_k)` for the active problems, (problems, 1, 1)."""
        return inner(self.active[k].take(self.projectors[k]), S)

    def move_to_leading_eigenvectors(self, k: int, M: Tensor) -> None:
        """Replace `U_k` by the eigenvectors of the `R_k` largest signed eigenvalues of `M`."""
        active = self.active[k]
        V = self._leading(k, self._varying[k].eigenvectors(M, active), active)
        self.bases[k] = active.put(self.bases[k], V)
        self.projectors[k] = active.put(self.projectors[k], V.bmm(V.mT))

    def distance_to(self, projectors: Factors) -> list[float]:
        """Return each problem's subspace distance to earlier `projectors`, in its farthest mode.

        The distance is the root mean square sine of the principal angles. Reading it is the only
        step of a sweep, besides `eigh`, that waits for the device.
        """
        distances = [
            torch.linalg.vector_norm(P - Q, dim=(1, 2), keepdim=True) * normaliser
            for P, Q, normaliser in zip(projectors, self.projectors, self._normalisers, strict=True)
        ]
        return torch.cat(distances, 1).amax((1, 2)).tolist()

    def principal_bases(self, totals: Sequence[Tensor]) -> list[Tensor]:
        """Return each mode's `principal_basis`, given its (batch, D, D) total scatters."""
        return [
            principal_basis(*mode) for mode in zip(self.bases, totals, self._masks, strict=True)
        ]

    def _leading(self, k: int, axes: Tensor, active: BatchSubset) -> Tensor:
        """Return the last `R_k` columns of each problem's `axes`, padded to the largest rank."""
        max_rank, mask = max(self._ranks[k]), self._masks[k]
        # A problem whose rank exceeds its varying directions is never active, so zeros will do.
        V = (
            axes[:, :, -max_rank:]
            if axes.shape[2] >= max_rank
            else torch.nn.functional.pad(axes, (max_rank - axes.shape[2], 0))
        )
        return V if mask is None else V * active.take(mask)
