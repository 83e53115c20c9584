"""LDA for evoked responses in stationary noise."""

import math

import torch
from torch import Tensor

from torch_bttda.core.tensor import kronecker
from torch_bttda.frontends.evoked import gather_evoked
from torch_bttda.frontends.signals import smoothing, steps
from torch_bttda.frontends.sources import smooth_scatter, weighted_contrasts
from torch_bttda.frontends.whitening import identity_like, mean_diagonal
from torch_bttda.inputs.devices import for_solver
from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.state import State
from torch_bttda.rules import check_rate

# The prior power of a class contrast, over its observed power.
PRIOR = 0.4


class StationaryLDA(FittedLayer):
    """Class scores, with no bias, from whitened (sources, times) at `sfreq` Hz.

    The noise is taken to be stationary, and each class's contrast is replaced by its posterior
    mean under a prior that is smooth in time, so that neither is estimated entry by entry.
    """

    axes = {"weight": ("classes", "entries")}
    parameter_names = ("weight",)

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.sfreq = check_rate(sfreq)

    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        return X.flatten(1) @ self.weight.to(X.dtype).T

    def fit_state(self, trials: Trials) -> State:
        X, y, width = gather_evoked(trials, self.sfreq)
        weights = trials.gather_weights().to(X.device)
        weights = weights / weights.mean()
        contrasts, sizes = weighted_contrasts(X, y, weights)
        noise = X - torch.tensordot(weights / len(X), X, 1) - contrasts[y]
        noise = stationary_covariance(noise * weights.sqrt()[:, None, None])
        noise = noise + (6 / math.sqrt(len(X)) * mean_diagonal(noise) + 1e-10) * identity_like(
            noise
        )
        prior = _contrast_prior(contrasts * sizes.sqrt(), width)
        return {"weight": _solve(noise, _solve(prior + noise, contrasts.flatten(1)) @ prior)}


def stationary_covariance(noise: Tensor) -> Tensor:
    """Return the block-Toeplitz covariance of flattened trials, tapered over the lags."""
    n_trials, n_channels, n_times = noise.shape
    rows = noise.permute(2, 0, 1).flatten(0, 1)
    lagged = [
        rows[lag * n_trials :].T @ rows[: len(rows) - lag * n_trials] for lag in range(n_times)
    ]
    taper = (1 - steps(n_times).to(noise.device) / n_times)[:, None, None] / len(rows)
    later = torch.stack(lagged) * taper
    blocks = torch.cat([later[1:].flip(0).mT, later])
    times = torch.arange(n_times, device=noise.device)
    covariance = blocks[times[:, None] - times + n_times - 1]
    return covariance.permute(2, 0, 3, 1).reshape(n_channels * n_times, -1)


def _contrast_prior(signal: Tensor, width: float) -> Tensor:
    """Return the true contrasts' covariance: smooth, and large where the observed ones are."""
    n_classes, _, n_times = signal.shape
    narrow, wide = (smoothing(n_times, w).to(signal.device) for w in (width, 2 * width))
    spatial = smooth_scatter(signal, width)
    power = (signal * (spatial @ signal)).sum((0, 1)).clamp(min=0)
    envelope = (wide @ power / wide.sum(1)).sqrt()
    prior = kronecker([spatial, narrow * envelope * envelope[:, None]])
    size = PRIOR * signal.square().sum() / (n_classes - 1)
    return prior * (size / prior.trace().clamp(min=1e-300))


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    factor = torch.linalg.cholesky(for_solver(matrix))
    return torch.cholesky_solve(rows.T.to(factor.device), factor).T.to(rows.device)
