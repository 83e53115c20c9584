"""Noticing that noise is not stationary, so that a Toeplitz scatter would mislead the fit.

Filtering cut epochs leaves noise at their edges. Averaged diagonals hide it, and the weights
would go just there.
"""

import torch
from torch import Tensor

# A direction with this many times the noise that the Toeplitz scatter predicts refutes it.
NONSTATIONARY = 4.0


def refutes_toeplitz(S: Tensor, predicted: Tensor, size: Tensor, n_fibres: Tensor) -> Tensor:
    """For each of a batch, whether some `u` has `u'S u > NONSTATIONARY * chance * u'predicted u`.

    `chance` is the largest such ratio that sampling alone gives (Marchenko and Pastur).
    """
    chance = (size / n_fibres).sqrt_().add_(1).square_()
    margin = predicted.addcdiv(S, chance, value=-1 / NONSTATIONARY)
    return torch.linalg.cholesky_ex(margin).info.bool().view(-1, 1, 1)
