"""Noticing that noise is not stationary, so that a Toeplitz scatter would mislead the fit.

Filtering cut epochs leaves noise at their edges. Averaged diagonals hide it, and the weights
would go just there.
"""

import math

import torch
from torch import Tensor

# A direction with this many times the noise that the Toeplitz scatter predicts refutes it.
NONSTATIONARY = 4.0


def refutes_toeplitz(S: Tensor, predicted: Tensor, size: int, n_fibres: int) -> bool:
    """Whether `u'S u > NONSTATIONARY * chance * u'predicted u` in any direction `u`.

    `chance` is the largest such ratio that sampling alone gives (Marchenko and Pastur).
    """
    chance = (1 + math.sqrt(size / n_fibres)) ** 2
    margin = predicted.sub(S, alpha=1 / (NONSTATIONARY * chance))
    return bool(torch.linalg.cholesky_ex(margin).info)
