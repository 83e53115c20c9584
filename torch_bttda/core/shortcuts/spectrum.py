"""Keeping a mode's fit to the directions in which trials differ.

Re-referencing, ICA and dead channels leave directions with no noise, which the Fisher ratio would
prefer to any signal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.batch import Rows, last_columns, stack


class Spectrum(NamedTuple):
    """A mode's total scatter, and the part of the mode in which trials differ."""

    shares: list[float]  # cumulative, of the total scatter, from the largest eigenvalue on
    axes: Tensor  # (D, D): the constant directions, then the others, each by rising total scatter
    n_varying: int


def spectra(total: Tensor, centred: Tensor, floor: Tensor) -> list[Spectrum]:
    """Return a batch's spectra. A direction varies if its `centred` scatter exceeds `floor`."""
    values, axes = torch.linalg.eigh(total)
    shares = (values.flip(1).cumsum(1) / values.sum(1, keepdim=True)).tolist()
    counts = [total.shape[1]] * len(total)
    # Cholesky succeeds on many singular matrices, but not once the floor is taken off.
    excess = centred - floor * torch.eye(total.shape[1], dtype=total.dtype, device=total.device)
    if torch.linalg.cholesky_ex(excess).info.any():
        values, axes = torch.linalg.eigh(excess)
        varies = (values > 0)[:, None]
        axes = axes @ _sorted_within_parts(axes.mT @ total @ axes, varies.to(total.dtype))
        counts = varies.sum((1, 2)).tolist()
    return [Spectrum(shares[b], axes[b], count) for b, count in enumerate(counts)]


class VaryingSubspace:
    """One mode's directions that vary, for each problem of a batch."""

    def __init__(self, own: Sequence[Spectrum], device: torch.device) -> None:
        self.axes = stack([spectrum.axes for spectrum in own], device)
        self.sizes = [spectrum.n_varying for spectrum in own]
        self._varies = last_columns(self.sizes, self.axes)

    def eigenvectors(self, M: Tensor, rows: Rows) -> Tensor:
        """Return the eigenvectors of `M` within those directions, by rising signed eigenvalue."""
        if min(self.sizes) == M.shape[1]:
            return _eigenvectors(M)
        basis = rows.take(self.axes)[:, :, -max(self.sizes) :]
        M = basis.mT @ M @ basis
        if self._varies is None:
            return basis.bmm(_eigenvectors(M))
        return basis.bmm(_sorted_within_parts(M, rows.take(self._varies)))


def principal_basis(U: Tensor, total: Tensor, kept: Tensor | None) -> Tensor:
    """Rotate a batch of bases within their spans, to rising total scatter.

    `kept` marks the columns that are no padding.
    """
    if U.shape[2] == 1:
        return U
    M = U.mT @ total @ U
    return U.bmm(_eigenvectors(M) if kept is None else _sorted_within_parts(M, kept))


def _sorted_within_parts(M: Tensor, is_last: Tensor) -> Tensor:
    """Return the eigenvectors of two diagonal blocks of `M`, those of the marked block last."""
    gap = 3 * torch.linalg.matrix_norm(M, keepdim=True).clamp(min=1e-300)
    blocks = M * (is_last == is_last.mT) + torch.diag_embed(((is_last - 1) * gap)[:, 0])
    return _eigenvectors(blocks)


def _eigenvectors(M: Tensor) -> Tensor:
    vectors: Tensor = torch.linalg.eigh(M)[1]
    return vectors
