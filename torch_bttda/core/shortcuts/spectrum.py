"""Keeping a mode's fit to the directions in which trials differ.

Re-referencing, ICA and dead channels leave directions with no noise, which the Fisher ratio would
prefer to any signal.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Spectrum(NamedTuple):
    """A mode's total scatter, and the part of the mode in which trials differ."""

    shares: list[float]  # cumulative, of the total scatter
    axes: Tensor  # (D, D): the directions that vary, by falling total scatter; then the others
    n_varying: int

    @classmethod
    def of(cls, total: Tensor, centred: Tensor, floor: float) -> "Spectrum":
        """Take a direction to vary if its `centred` scatter exceeds `floor`. Writes to that."""
        values, axes = torch.linalg.eigh(total)
        shares = (values.flip(0).cumsum(0) / values.sum()).tolist()
        # Cholesky succeeds on many singular matrices, but not once the floor is taken off.
        centred.diagonal().sub_(floor)
        if not torch.linalg.cholesky_ex(centred).info:
            return cls(shares, axes.flip(1), len(total))
        values, axes = torch.linalg.eigh(centred)
        parts = [principal_basis(axes[:, kept], total) for kept in (values > 0, values <= 0)]
        return cls(shares, torch.cat(parts, 1), parts[0].shape[1])

    def leading_eigenvectors(self, M: Tensor, rank: int) -> Tensor:
        """Return those of the largest signed eigenvalues, among the directions that vary."""
        if self.n_varying == len(M):
            return torch.linalg.eigh(M).eigenvectors.narrow(1, -rank, rank)
        basis = self.axes[:, : self.n_varying]
        return basis.mm(torch.linalg.eigh(basis.T @ M @ basis).eigenvectors[:, -rank:])


def principal_basis(U: Tensor, total: Tensor) -> Tensor:
    """Rotate an orthonormal basis within its span, to falling total scatter."""
    if U.shape[1] <= 1:
        return U
    return U @ torch.linalg.eigh(U.T @ total @ U).eigenvectors.flip(1)
