"""Principal axes and whitening, in the subspace that the data fill."""

from typing import NamedTuple

import torch
from torch import Tensor

# A component under this share of the largest variance is null up to rounding.
NULL = 1e-10


class PrincipalAxes(NamedTuple):
    """A scatter's eigenvalues in rising order, and its (size, components) eigenvectors."""

    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, scatter: Tensor, null: float = NULL) -> "PrincipalAxes":
        """Keep the components whose eigenvalue exceeds `null` times the largest."""
        values, vectors = torch.linalg.eigh(scatter)
        n_null = int((values <= null * max(float(values[-1]), 1e-20)).sum())
        return cls(values[n_null:], vectors[:, n_null:])

    def whitening(self, ridge: float = 0.0) -> Tensor:
        """Return the (size, components) filters `W` with `W' (scatter + ridge I) W = I`."""
        return self.vectors * (self.values + ridge).rsqrt()
