"""Spatial filters for responses that are smooth in time and locked to a stimulus."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.core.tensor import scatter
from torch_bttda.core.whitening import PrincipalAxes, eigh
from torch_bttda.frontends.evoked import EvokedLayer, gather_evoked
from torch_bttda.frontends.signals import smoothing
from torch_bttda.frontends.whitening import ROUNDING, channel_gains, inverse_root, trial_weights
from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.state import State

# So many temporal components may be drift, and are kept from outweighing the next one.
N_DRIFTS = 3


class EvokedSources(EvokedLayer):
    """Reduce drifts, whiten the channels, and keep the components with the most class contrast.

    Trials (channels, times) at `sfreq` Hz give at most `n_sources` sources, the best first:
    `spatial @ (gain * X) @ temporal - mean`. Loud trials count less in the fit.
    """

    axes = {
        "gain": ("channels", 1),
        "spatial": ("sources", "channels"),
        "temporal": ("times", "times"),
        "mean": ("sources", "times"),
    }
    parameter_names = ("spatial",)

    def __init__(self, sfreq: float, *, n_sources: int = 16) -> None:
        super().__init__(sfreq, n_sources=n_sources)

    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        filters = (self.spatial * self.gain.T).to(X.dtype)
        return filters @ X @ self.temporal.to(X.dtype) - self.mean.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        X, y, width = gather_evoked(trials, self.sfreq)
        given = trials.gather_weights().to(X.device)
        temporal = _tame_drifts(_robust_noise(X, given)[2])
        X = X @ temporal
        gain, weights, noise = _robust_noise(X, given)
        covariance = scatter(noise, 1) / X.shape[2]
        unit = inverse_root(covariance.diagonal())
        axes = PrincipalAxes.of(covariance * unit * unit[:, None], ROUNDING)
        whiten = axes.whitening(ridge=len(axes.values) / (4 * len(X))).T * unit

        contrasts, sizes = weighted_contrasts(X, y, weights)
        signal = whiten @ (gain * contrasts * sizes.sqrt())
        vectors = eigh(smooth_scatter(signal, width))[1]
        spatial = vectors.flip(1)[:, : self.n_sources].T @ whiten
        mean = spatial @ (gain * torch.tensordot(weights, X, 1))
        return {"gain": gain, "spatial": spatial, "temporal": temporal, "mean": mean}


def _robust_noise(X: Tensor, given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the channels' gains, the trials' weights, and the centred trials under both."""
    gain = channel_gains(X)[:, None]
    X = X * gain
    weights = trial_weights(X) * given
    weights = weights / weights.sum()
    return gain, weights, (X - torch.tensordot(weights, X, 1)) * weights.sqrt()[:, None, None]


def _tame_drifts(noise: Tensor) -> Tensor:
    """Return the (times, times) matrix that turns the strongest temporal components down."""
    values, vectors = eigh(scatter(noise, 2))
    cap = values[-1 - min(N_DRIFTS, noise.shape[2] // 4)].maximum(1e-10 * values[-1])
    excess = (values / cap).clamp(min=1)
    # A component's variance becomes `cap`, or `2 cap / excess` if it is nothing but drift.
    gains = (excess * (excess / 2).clamp(min=1)).rsqrt()
    matrix: Tensor = vectors * gains @ vectors.T
    return matrix


def weighted_contrasts(X: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the class means less the grand mean, and the classes' weights, (classes, 1, 1)."""
    members = one_hot(y) * weights[:, None]
    sizes = members.sum(0)
    shares = members / sizes - (weights / weights.sum())[:, None]
    return torch.tensordot(shares.T, X, 1), sizes[:, None, None]


def smooth_scatter(signal: Tensor, width: float) -> Tensor:
    """Return the spatial scatter of what is smooth over `width` samples."""
    return (signal @ smoothing(signal.shape[2], width).to(signal.device) @ signal.mT).sum(0)
