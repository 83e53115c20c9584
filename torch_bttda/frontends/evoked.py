"""Sources and discriminants for responses that are smooth in time and locked to a stimulus.

Trials are (trials, channels, times) in float64 on the host, `y` holds class numbers, and `width`
is the number of samples over which a response is smooth.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.core.tensor import scatter
from torch_bttda.frontends.signals import smoothing, steps
from torch_bttda.frontends.whitening import channel_gains, inverse_root, own_subspace, trial_weights

# So many temporal components may be drift, and may not outweigh the next one.
N_DRIFTS = 3
# The prior power of a class contrast, over its observed power.
PRIOR = 0.4


class SourceFit(NamedTuple):
    """Gives the sources `spatial @ (gain * X) @ temporal - mean`."""

    gain: Tensor  # (channels, 1)
    spatial: Tensor  # (sources, channels)
    temporal: Tensor  # (times, times)
    mean: Tensor  # (sources, times)


def fit_sources(X: Tensor, y: Tensor, width: float, n_sources: int) -> SourceFit:
    """Find the whitened spatial components with the most smooth class contrast, the best first."""
    n_trials, _, n_times = X.shape
    temporal = _tame_drifts(X)
    X = X @ temporal
    gain, weights, noise = _robust_noise(X)
    covariance = scatter(noise, 1) / n_times
    unit = inverse_root(covariance.diagonal())
    values, vectors = own_subspace(covariance * unit * unit[:, None])
    whiten = (vectors * (values + len(values) / (4 * n_trials)).rsqrt()).T * unit

    contrasts, sizes = _contrasts(X, y, weights)
    signal = whiten @ (gain * contrasts * sizes.sqrt())
    vectors = torch.linalg.eigh(_smooth_scatter(signal, width)).eigenvectors
    spatial = vectors.flip(1)[:, :n_sources].T @ whiten
    return SourceFit(gain, spatial, temporal, spatial @ (gain * torch.tensordot(weights, X, 1)))


def stationary_lda(X: Tensor, y: Tensor, width: float) -> Tensor:
    """Return LDA's weights, (classes, channels x times), for whitened sources.

    The noise is taken to be stationary, and each class's contrast is replaced by its posterior
    mean, so that neither has to be estimated entry by entry.
    """
    contrasts, sizes = _contrasts(X, y, X.new_ones(len(X)))
    noise = stationary_covariance(X - X.mean(0) - contrasts[y])
    noise.diagonal().add_(6 / math.sqrt(len(X)) * noise.diagonal().mean() + 1e-10)
    prior = _contrast_prior(contrasts * sizes.sqrt(), width)
    return _solve(noise, _solve(prior + noise, contrasts.flatten(1)) @ prior)


def stationary_covariance(noise: Tensor) -> Tensor:
    """Return the block-Toeplitz covariance of flattened trials, tapered over the lags."""
    n_trials, n_channels, n_times = noise.shape
    rows = noise.permute(2, 0, 1).flatten(0, 1)
    lagged = [
        rows[lag * n_trials :].T @ rows[: len(rows) - lag * n_trials] * (1 - lag / n_times)
        for lag in range(n_times)
    ]
    blocks = torch.stack([block.T for block in lagged[:0:-1]] + lagged) / len(rows)
    times = steps(n_times).long()
    covariance = blocks[times[:, None] - times + n_times - 1]
    return covariance.permute(2, 0, 3, 1).reshape(n_channels * n_times, -1)


def _robust_noise(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the channels' gains, the trials' weights, and the centred trials under both."""
    gain = channel_gains(X)[:, None]
    X = X * gain
    weights = trial_weights(X)
    return gain, weights, (X - torch.tensordot(weights, X, 1)) * weights.sqrt()[:, None, None]


def _tame_drifts(X: Tensor) -> Tensor:
    """Return the (times, times) matrix that turns the strongest temporal components down."""
    values, vectors = torch.linalg.eigh(scatter(_robust_noise(X)[2], 2))
    cap = values[-1 - min(N_DRIFTS, X.shape[2] // 4)].maximum(1e-10 * values[-1])
    excess = (values / cap).clamp(min=1)
    # Far over the cap, a component holds nothing but drift, so it goes under the cap.
    gains = (excess * (excess / 2).clamp(min=1)).rsqrt()
    matrix: Tensor = vectors * gains @ vectors.T
    return matrix


def _contrasts(X: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the class means less the grand mean, and the classes' weights, (classes, 1, 1)."""
    members = one_hot(y) * weights[:, None]
    sizes = members.sum(0)
    shares = members / sizes - (weights / weights.sum())[:, None]
    return torch.tensordot(shares.T, X, 1), sizes[:, None, None]


def _smooth_scatter(signal: Tensor, width: float) -> Tensor:
    return (signal @ smoothing(signal.shape[2], width) @ signal.mT).sum(0)


def _contrast_prior(signal: Tensor, width: float) -> Tensor:
    """Return the true contrasts' covariance: smooth, and large where the observed ones are."""
    n_classes, _, n_times = signal.shape
    spatial, wide = _smooth_scatter(signal, width), smoothing(n_times, 2 * width)
    power = (signal * (spatial @ signal)).sum((0, 1)).clamp(min=0)
    envelope = (wide @ power / wide.sum(1)).sqrt()
    prior = torch.kron(spatial, smoothing(n_times, width) * envelope * envelope[:, None])
    size = PRIOR * signal.square().sum() / (n_classes - 1)
    return prior * (size / prior.trace().clamp(min=1e-300))


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    return torch.cholesky_solve(rows.T, torch.linalg.cholesky(matrix)).T
