"""Regularisation of scatter matrices: shrinkage weights and Toeplitz structure."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from torch_bttda.core.precision import null_level
from torch_bttda.core.residual import Residual
from torch_bttda.core.scatter import Subspaces
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.kurtosis import Kurtosis
from torch_bttda.core.shortcuts.stationarity import refutes_toeplitz


class Regularizer:
    """Turns one mode's within-class scatter `S` into `(1 - alpha) S + alpha mu I`.

    `alpha` is the paper's shrinkage factor and `mu` the mean eigenvalue. In a stationary mode,
    the Toeplitz form of `S` takes its place.
    """

    def __init__(
        self, X: Residual, k: int, R: Sequence[int], settings: Settings, kurtosis: Kurtosis
    ) -> None:
        self._k, self._size, self._floor = k, X.spectra[k].n_varying, X.floors[k]
        self._shrinkage, self._kurtosis = settings.shrinkage, kurtosis
        self._is_stationary, self._n_calls = k in settings.toeplitz_modes(len(R)), 0
        others = (min(R_j, X.spectra[j].n_varying) for j, R_j in enumerate(R) if j != k)
        self._n_fibres = X.noise.trials.n_trials * math.prod(others)
        # A ridge just above rounding, least where the total scatter is most. Between directions
        # that the criterion cannot tell apart, total scatter then decides, and not rounding.
        total = X.totals[k]
        self._identity = torch.eye(len(total), dtype=total.dtype, device=total.device)
        level = 100 * null_level(X.noise.trials.example.dtype)
        self._ridge = self._identity.sub(total, alpha=1 / float(total.trace())).mul_(level)

    def __call__(self, S: Tensor, U: Subspaces) -> Tensor:
        trace = S.trace().item()
        if trace <= 1e-6 * self._floor:  # classes without noise
            return self._identity + self._ridge
        alpha, mu = self._alpha(S, trace, U), trace / self._size
        target = self._ridge.add(self._identity, alpha=alpha).mul_(mu)
        if self._is_stationary:
            shrunk = target.add(toeplitz(S), alpha=1 - alpha)
            if self._n_calls % 4 == 0:  # the subspaces move slowly
                self._is_stationary = not refutes_toeplitz(S, shrunk, self._size, self._n_fibres)
            self._n_calls += 1
        return shrunk if self._is_stationary else target.add_(S, alpha=1 - alpha)

    def _alpha(self, S: Tensor, trace: float, U: Subspaces) -> float:
        if not isinstance(self._shrinkage, str):
            return float(self._shrinkage)
        norm2, n = torch.linalg.vector_norm(S).item() ** 2, self._n_fibres
        if self._shrinkage == "oas":
            return oas(trace, norm2, n, self._size)
        fourth = self._kurtosis.fourth_moment(self._k, U, gaussian=(trace**2 + 2 * norm2) / n)
        return ledoit_wolf(trace, norm2, fourth, n, self._size)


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
