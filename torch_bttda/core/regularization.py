"""Regularisation of scatter matrices: shrinkage weights and Toeplitz structure."""

from functools import lru_cache

import torch
from torch import Tensor


def ledoit_wolf(trace: float, norm2: float, fourth: float, n_samples: int, size: int) -> float:
    """Return the Ledoit-Wolf weight of the identity.

    `trace` and `norm2` are the trace and the squared norm of the samples' scatter, and `fourth`
    is the sum of the fourth powers of their norms.
    """
    return _weight(fourth - norm2 / n_samples, norm2 - trace**2 / size)


def oas(trace: float, norm2: float, n_samples: int, size: int) -> float:
    """Return the weight of the oracle approximating shrinkage, as scikit-learn defines it."""
    return _weight((norm2 + trace**2) / (n_samples + 1), norm2 - trace**2 / size)


def toeplitz(S: Tensor) -> Tensor:
    """Replace each diagonal of a symmetric matrix by its mean."""
    lags, counts = _lags(S.shape[0])
    return lags.bincount(S.view(-1)).div_(counts).index_select(0, lags).view_as(S)


def _weight(error: float, distance: float) -> float:
    """Return the estimate's error over its distance from the target, within [0, 1]."""
    return 1.0 if error >= distance else max(error, 0.0) / max(distance, 1e-300)


@lru_cache(maxsize=4)
def _lags(size: int) -> tuple[Tensor, Tensor]:
    steps = torch.arange(size, device="cpu")
    lags = (steps[:, None] - steps).abs().view(-1)
    return lags, lags.bincount().double()
