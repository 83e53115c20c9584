"""Regularisation of scatter matrices: shrinkage weights and Toeplitz structure."""

import math

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, column, inner
from torch_bttda.core.residual import Residuals
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.kurtosis import Kurtosis
from torch_bttda.core.shortcuts.stationarity import refutes_toeplitz
from torch_bttda.core.subspaces import Subspaces


class Regularizer:
    """Turns one mode's within-class scatters `S` into `(1 - alpha) S + alpha mu I`.

    `alpha` is the paper's shrinkage factor and `mu` the mean eigenvalue. In a stationary mode,
    the Toeplitz form of `S` takes its place.
    """

    def __init__(
        self, X: Residuals, k: int, R: BatchRanks, settings: Settings, kurtosis: Kurtosis
    ) -> None:
        total = X.totals[k]
        self._k, self._shrinkage, self._kurtosis = k, settings.shrinkage, kurtosis
        self._size = column([E.spectra[k].n_varying for E in X.items], total)
        ranks = [
            [min(R_j, E.spectra[j].n_varying) for j, R_j in enumerate(own) if j != k]
            for E, own in zip(X.items, R, strict=True)
        ]
        n_trials = X.counts.sum(-1).view(-1, 1, 1)
        self._n_fibres = n_trials * column([math.prod(own) for own in ranks], total)
        self._identity = torch.eye(X.shape[k], dtype=total.dtype, device=total.device)
        # Classes without noise get the identity: this much of it is lost in any other scatter.
        self._least = 1e-6 * X.floors[k] / self._size
        # Shrinkage stays above rounding. That is a floor and no addend, since even 1e-4 more in
        # float32 than in float64 would grow from block to block.
        self._least_alpha = 100 * X.rounding
        # Between directions that the criterion cannot tell apart, total scatter decides. Only
        # in the null space of a scatter of few fibres does it have to outweigh rounding.
        strength = torch.where(self._n_fibres < 2 * self._size, self._least_alpha, 1e-8)
        self._tiebreak = total * (-strength / inner(total, self._identity))
        is_stationary = k in settings.toeplitz_modes(len(X.shape))
        self._toeplitz = Toeplitz(total) if is_stationary else None
        self._is_refuted, self._n_calls = torch.zeros_like(self._size, dtype=torch.bool), 0

    def __call__(self, S: Tensor, U: Subspaces) -> Tensor:
        rows = U.rows[self._k]
        size, n, least = rows.take(self._size), rows.take(self._n_fibres), rows.take(self._least)
        trace = inner(S, self._identity)
        mu = (trace / size).clamp_(min=least)
        alpha = self._alpha(S, trace, n, size, U).masked_fill_(mu == least, 1.0)
        alpha = alpha.clamp_(min=self._least_alpha)
        target = rows.take(self._tiebreak).addcmul(alpha, self._identity).mul_(mu)

        def shrunk(S: Tensor) -> Tensor:
            return target.add(S).addcmul_(alpha, S, value=-1)

        if self._toeplitz is None:
            return shrunk(S)
        stationary, is_refuted = self._toeplitz(S), rows.take(self._is_refuted)
        if self._n_calls % 4 == 0:  # the subspaces move slowly
            is_refuted = is_refuted | refutes_toeplitz(S, shrunk(stationary), size, n)
            self._is_refuted = rows.put(self._is_refuted, is_refuted)
        self._n_calls += 1
        return shrunk(torch.where(is_refuted, S, stationary))

    def _alpha(self, S: Tensor, trace: Tensor, n: Tensor, size: Tensor, U: Subspaces) -> Tensor:
        if not isinstance(self._shrinkage, str):
            return torch.full_like(trace, self._shrinkage)
        norm2 = inner(S, S)
        if self._shrinkage == "oas":
            return oas(trace, norm2, n, size)
        gaussian = (trace * trace).add_(norm2, alpha=2).div_(n)
        fourth = self._kurtosis.fourth_moment(self._k, U, gaussian)
        return ledoit_wolf(trace, norm2, fourth, n, size)


def ledoit_wolf(trace: Tensor, norm2: Tensor, fourth: Tensor, n: Tensor, size: Tensor) -> Tensor:
    """Return the Ledoit-Wolf weight of the identity, for `n` samples of some size.

    `trace` and `norm2` are the trace and the squared norm of the samples' scatter, and `fourth`
    is the sum of the fourth powers of their norms.
    """
    return _weight(fourth.addcdiv(norm2, n, value=-1), trace, norm2, size)


def oas(trace: Tensor, norm2: Tensor, n: Tensor, size: Tensor) -> Tensor:
    """Return the weight of the oracle approximating shrinkage, as scikit-learn defines it."""
    return _weight(norm2.addcmul(trace, trace) / (n + 1), trace, norm2, size)


class Toeplitz:
    """Replaces each diagonal of a batch of symmetric matrices by its mean."""

    def __init__(self, like: Tensor) -> None:
        size = like.shape[-1]
        steps = torch.arange(size, device=like.device)
        self._lags = (steps[:, None] - steps).abs_().view(-1)
        self._counts = (size - steps).to(like.dtype)

    def __call__(self, S: Tensor) -> Tensor:
        # In the upper triangle, rows that are cut one entry longer have each lag in one column.
        # Unlike adding by index, a plain sum gives the same bits on every run of a GPU.
        size = S.shape[-1]
        skewed = torch.constant_pad_nd(S.triu().flatten(1), (0, size)).view(-1, size, size + 1)
        return (skewed.sum(1)[:, :size] / self._counts).index_select(1, self._lags).view_as(S)


def _weight(error: Tensor, trace: Tensor, norm2: Tensor, size: Tensor) -> Tensor:
    """Return the estimate's error over its distance from the target, within [0, 1]."""
    distance, error = norm2.addcdiv(trace * trace, size, value=-1), error.clamp(min=1e-300)
    return error / distance.clamp_(min=error)
