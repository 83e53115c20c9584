"""Principal axes and whitening, in the subspace that the data fill."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.data.devices import for_solver

# A component under this share of the largest variance is null up to rounding.
NULL = 1e-10


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return eigenvalues and eigenvectors on the matrices' device, wherever they were solved."""
    values, vectors = torch.linalg.eigh(for_solver(matrices))
    return values.to(matrices.device), vectors.to(matrices.device)


class PrincipalAxes(NamedTuple):
    """A scatter's eigenvalues in rising order, and its (size, components) eigenvectors."""

    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, scatter: Tensor, null: float = NULL) -> "PrincipalAxes":
        """Keep the components over `null` times the largest eigenvalue, in all of a batch."""
        values, vectors = eigh(scatter)
        n_null = int((values <= null * values[..., -1:].clamp(min=1e-20)).sum(-1).amax())
        return cls(values[..., n_null:], vectors[..., n_null:])

    def whitening(self, ridge: float = 0.0) -> Tensor:
        """Return the (size, components) filters `W` with `W' (scatter + ridge I) W = I`."""
        return self.vectors * (self.values + ridge).rsqrt()[..., None, :]
