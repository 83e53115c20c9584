"""Gaussian-process regression on a sum of kernels, weighed by their evidence."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.frontends.whitening import identity_like
from torch_bttda.inputs.devices import for_solver

N_STEPS = 8
# The strength of the gamma prior that pulls the kernels' weights towards their shares.
STRENGTH = 0.5
MIN_NOISE = 0.05


class KernelFit(NamedTuple):
    """Gives the predictions `sum of weights[k] * kernel k @ dual`."""

    weights: Tensor  # (kernels,)
    dual: Tensor  # (trials, classes)
    held_out: Tensor  # (trials, classes): each trial's prediction from all the others


def gaussian_kernel(features: Tensor, anchors: Tensor, width: Tensor) -> Tensor:
    """Return the similarities between two sets of vectors, (features, anchors)."""
    lengths = features.square().sum(1, keepdim=True) + anchors.square().sum(1)
    return ((2 * features @ anchors.T - lengths) / width).exp()


def fit_kernels(kernels: Tensor, shares: Tensor, targets: Tensor) -> KernelFit:
    """Regress centred one-hot targets on centred (kernels, trials, trials) kernels.

    MacKay's fixed-point updates of the weights and of the noise raise the marginal likelihood,
    so no trials are spent on folds.
    """
    n_trials, n_free = len(targets), targets.shape[1] - 1
    variance = targets.square().sum() / (n_trials * n_free)
    sizes = kernels.diagonal(dim1=1, dim2=2).mean(1).clamp(min=1e-12)
    flat, identity = kernels.flatten(1), identity_like(kernels)

    def invert(weights: Tensor, noise: Tensor) -> Tensor:
        covariance = (weights / sizes @ flat).view(n_trials, n_trials) + 1  # for the intercept
        factor = torch.linalg.cholesky(for_solver(covariance.addcmul(identity, noise)))
        return torch.cholesky_inverse(factor).to(flat.device)

    weights, noise = shares / shares.sum() / 2, shares.new_full((), 0.5)
    for _ in range(N_STEPS):
        precision = invert(weights, noise)
        dual = precision @ targets
        explained = weights / sizes * (flat @ (dual @ dual.T).flatten()) / variance
        freedom = weights / sizes * (flat @ precision.flatten()) * n_free
        relative = weights / shares / (weights / shares).mean()
        weights = weights * (explained + STRENGTH) / (freedom + STRENGTH * relative)
        left = dual.square().sum() / (variance * n_free * precision.trace())
        noise = (noise * left).clamp(min=MIN_NOISE)
    precision = invert(weights, noise)
    dual = precision @ targets
    # Leaving a trial out moves the intercept away from its class; the last term takes that back.
    held_out = targets - dual / precision.diagonal()[:, None] + targets / (n_trials - 1)
    return KernelFit(weights / sizes, dual, held_out)
