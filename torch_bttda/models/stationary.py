"""LDA for evoked responses in stationary noise."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.checks import check_rate
from torch_bttda.core.tensor import kronecker
from torch_bttda.data.devices import for_solver
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.evoked import (
    gather_evoked,
    smooth_scatter,
    weighted_contrasts,
    weighted_sums,
    with_chunks,
)
from torch_bttda.frontends.signals import smoothing, steps
from torch_bttda.frontends.whitening import identity_like, mean_diagonal
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.state import State

# The prior power of a class contrast, over its observed power.
PRIOR_POWER = 0.4
# The prior power of a new subject's contrast, over that of the other subjects' mean contrast.
NEW_SUBJECT_POWER = 1.5


class StationaryLDA(FittedLayer):
    """LDA for evoked responses, with a block-Toeplitz within-class covariance.

    The noise is taken to be stationary, and each class's contrast is replaced by its posterior mean
    under a prior that is smooth in time, so that neither is estimated entry by entry.

    Parameters
    ----------
    sfreq : float
        The sampling rate of the input in Hz.

    Attributes
    ----------
    weight : Parameter, shape (classes, sources * times)
        Each class's filter on the flattened trial.
    """

    axes = {"weight": ("classes", "entries")}
    parameter_names = ("weight",)

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.sfreq = check_rate(sfreq)

    def forward(self, X: Tensor) -> Tensor:
        """Compute class scores.

        Parameters
        ----------
        X : Tensor, shape (trials, sources, times)
            Whitened sources of the fitted shape.

        Returns
        -------
        Tensor, shape (trials, classes)
            Scores without a bias, which are not calibrated.
        """
        X = self.check_input(X)
        return X.flatten(1) @ self.weight.to(X.dtype).T

    def fit_state(self, trials: Trials) -> State:
        X, y, width = gather_evoked(trials, self.sfreq)
        weights = trials.gather_weights().to(X.device)
        membership = one_hot(y) * (weights / weights.mean())[:, None]
        contrasts, sizes, noise = _contrasts_and_covariance(X, membership)
        prior = _contrast_prior(contrasts * sizes.sqrt(), width)
        return {"weight": _solve(noise, _solve(prior + noise, contrasts.flatten(1)) @ prior)}


def guided_discriminant(
    X: Tensor, membership: Tensor, guides: Tensor, width: float
) -> tuple[Tensor, Tensor]:
    """Return the weights and biases of an LDA whose class contrasts have a prior from others.

    `membership`, (trials, classes), is the weight of each trial of `X` in each class. `guides`,
    (classes, sources, times), are other subjects' contrasts. The prior covariance of a contrast is
    the Kronecker product of their spatial and temporal scatters, smooth over `width` samples. The
    prior mean is 0, so their sign does not matter.
    """
    contrasts, sizes, noise = _contrasts_and_covariance(X, membership)
    spatial = smooth_scatter(guides, width)
    spatial = spatial + mean_diagonal(spatial) * identity_like(spatial)
    prior = _smooth_prior(spatial, guides.square().sum((0, 1)), width)
    # A contrast's variance is about `1 / size - 1 / total` times the noise's.
    precisions = 1 / (1 / sizes.clamp(min=1e-9) - 1 / sizes.sum()).clamp(min=1e-9).flatten()
    energies = NEW_SUBJECT_POWER * guides.square().sum((1, 2))
    shrunk = torch.cat(
        [
            _solve(noise.add(prior, alpha=float(energy * n)), energy * n * contrast.view(1, -1))
            @ prior
            for contrast, energy, n in zip(contrasts, energies, precisions, strict=True)
        ]
    )
    weight = _solve(noise, shrunk)
    centre = torch.tensordot(membership.sum(1) / membership.sum(), X, 1).flatten()
    return weight, -(weight * (centre + shrunk / 2)).sum(1)


def _contrasts_and_covariance(X: Tensor, membership: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `weighted_contrasts`, and the regularised stationary within-class covariance."""
    (contrasts, sizes), weights = weighted_contrasts(X, membership), membership.sum(1)
    mean = weighted_sums(X, weights / weights.sum())
    lagged = torch.zeros((), dtype=mean.dtype, device=mean.device)
    for chunk, own in with_chunks(X, membership):
        weight = own.sum(1, keepdim=True)
        noise = chunk - mean - torch.tensordot(own / weight, contrasts, 1)
        noise = noise * weight.sqrt()[..., None]
        lagged = lagged + len(chunk) / len(X) * lagged_covariances(noise)
    covariance = block_toeplitz(lagged)
    ridge = 6 / math.sqrt(len(X)) * mean_diagonal(covariance) + 1e-10
    return contrasts, sizes, covariance + ridge * identity_like(covariance)


def lagged_covariances(noise: Tensor) -> Tensor:
    """Return the channels' covariance at each lag, tapered: (times, channels, channels)."""
    n_trials, _, n_times = noise.shape
    # Padding to twice the length keeps the lags from wrapping around.
    spectra = torch.fft.rfft(noise, 2 * n_times).permute(2, 1, 0).contiguous()
    lagged = torch.fft.irfft(spectra @ spectra.mH, dim=0)[:n_times]
    taper = (1 - steps(n_times).to(noise.device) / n_times)[:, None, None] / (n_trials * n_times)
    tapered: Tensor = lagged * taper
    return tapered


def block_toeplitz(lagged: Tensor) -> Tensor:
    """Return the covariance of flattened stationary trials, given their `lagged_covariances`."""
    n_times, n_channels, _ = lagged.shape
    blocks = torch.cat([lagged[1:].flip(0).mT, lagged])
    times = torch.arange(n_times, device=lagged.device)
    covariance = blocks[times[:, None] - times + n_times - 1]
    return covariance.permute(2, 0, 3, 1).reshape(n_channels * n_times, -1)


def _contrast_prior(signal: Tensor, width: float) -> Tensor:
    """Return the true contrasts' covariance: smooth, and large where the observed ones are."""
    spatial = smooth_scatter(signal, width)
    power = (signal * (spatial @ signal)).sum((0, 1)).clamp(min=0)
    size = PRIOR_POWER * signal.square().sum() / (len(signal) - 1)
    return size * _smooth_prior(spatial, power, width)


def _smooth_prior(spatial: Tensor, power: Tensor, width: float) -> Tensor:
    """Return a covariance of trace 1, smooth over `width` samples, with a power over time."""
    narrow, wide = (smoothing(len(power), w).to(power.device) for w in (width, 2 * width))
    envelope = (wide @ power / wide.sum(1)).sqrt()
    prior = kronecker([spatial, narrow * envelope * envelope[:, None]])
    return prior / prior.trace().clamp(min=1e-300)


def _solve(matrix: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ inv(matrix)`, for a positive definite matrix."""
    factor = torch.linalg.cholesky(for_solver(matrix))
    return torch.cholesky_solve(rows.T.to(factor.device), factor).T.to(rows.device)
