"""Spatial scaling and whitening that survive units, dead channels and artefacts."""

import torch
from torch import Tensor

from torch_bttda.core.precision import null_level


def inverse_root(power: Tensor) -> Tensor:
    """Return the gains that give unit power, and zero for what has none."""
    return torch.where(power > 0, power.rsqrt(), 0.0)


def mean_diagonal(C: Tensor) -> Tensor:
    """Return the mean power of each covariance matrix, with shape (..., 1, 1)."""
    return C.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]


def identity_like(C: Tensor) -> Tensor:
    """Return the identity of a square matrix's size, type and device."""
    return torch.eye(C.shape[-1], dtype=C.dtype, device=C.device)


def channel_gains(X: Tensor) -> Tensor:
    """Return the gains that give each channel of (trials, channels, values) a median power of 1.

    A channel that is flat in most trials gets zero.
    """
    gains = inverse_root(X.square().mean(2).median(0).values)
    if not gains.any():
        raise ValueError(
            f"X must vary between trials and over time, but all {X.shape[1]} channels are flat "
            "in most trials, or the same in all."
        )
    return gains


def trial_weights(X: Tensor) -> Tensor:
    """Return weights under which a trial louder than the median counts as if it were not."""
    loudness = X.square().mean((1, 2))
    weights = torch.where(loudness > loudness.median(), loudness.median() / loudness, 1.0)
    return weights / weights.sum()


def own_subspace(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors that hold more than rounding."""
    values, vectors = torch.linalg.eigh(covariance)
    # Recordings have mostly been through single precision, whatever type they come in.
    alive = values > null_level(torch.float32) * values[-1]
    return values[alive], vectors[:, alive]


def whiten_each_trial(X: Tensor, stiffness: float) -> Tensor:
    """Turn down the spatial directions in which a trial of whitened sources is itself noisy.

    Each trial is divided by its own covariance, averaged with `stiffness` times the identity.
    That is the score of a matrix Student-t distribution, in which artefacts have bounded pull.
    """
    C = X @ X.mT / X.shape[2]
    # In the covariance of a huge artefact, rounding would swamp the identity.
    floor = stiffness + 100 * torch.finfo(X.dtype).eps * C.shape[-1] * mean_diagonal(C)
    return (1 + stiffness) * _inverse(C + floor * identity_like(C)) @ X


def _inverse(C: Tensor) -> Tensor:
    """Invert small positive definite matrices by Gauss-Jordan steps, as ONNX has no solver."""
    identity = identity_like(C)
    for k in range(C.shape[-1]):
        unit = identity[k]
        row = (C[:, k : k + 1] * (1 - unit) + unit) / C[:, k : k + 1, k : k + 1]
        column = C[:, :, k : k + 1] * (1 - unit[:, None]) - unit[:, None]
        C = torch.addcmul(C * ((1 - unit) * (1 - unit[:, None])), column, row, value=-1)
    return C
