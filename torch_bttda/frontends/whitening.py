"""Spatial scaling and whitening that are robust to units, dead channels and artefacts."""

import math
from functools import reduce

import torch
from torch import Tensor, nn

from torch_bttda.checks import is_positive, require
from torch_bttda.core.precision import null_level, single_or_better
from torch_bttda.core.tensor import PrincipalAxes, median, mode_product, scatter
from torch_bttda.data.arrays import as_floats
from torch_bttda.data.devices import chunk_size, split
from torch_bttda.data.trials import Trials
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.state import State

# Recordings have mostly been through single precision, whatever type they come in.
ROUNDING = null_level(torch.float32)


class TrialWhitening(nn.Module):
    """Attenuate the spatial directions in which each single trial is noisy.

    A trial `X` with covariance `C` becomes `(1 + stiffness) inv(C + stiffness I) X`, which bounds
    the effect of artefacts. There is nothing to fit.

    Parameters
    ----------
    stiffness : float
        The weight of the identity against the trial's own covariance. Larger values change the
        trial less.
    """

    def __init__(self, *, stiffness: float = 3.0) -> None:
        super().__init__()
        require(is_positive(stiffness), "stiffness", "above 0", stiffness)
        self.stiffness = stiffness

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        """Whiten each trial by its own regularised covariance.

        Parameters
        ----------
        X : Tensor, shape (trials, sources, times)
            Sources that are white on average, such as those of `EvokedSources`.

        Returns
        -------
        Tensor, shape (trials, sources, times)
            The whitened trials.
        """
        return whiten_each_trial(as_floats(X), self.stiffness)


class Equalize(FittedLayer):
    """Decorrelate z-scored channels, then attenuate each in the trials where its power is high.

    The whitening is symmetric (ZCA), so each output stays closest to its own electrode.
    """

    axes = {"whitening": ("channels", "channels")}

    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        return whiten_each_trial(mode_product(X, self.whitening.to(X.dtype), 1), 1, diagonal=True)

    def fit_state(self, trials: Trials) -> State:
        weigh, n_values = trials.weigher(1 / 2), float(trials.counts.sum()) * trials.shape[1]
        (total,) = trials.total([scatter(weigh(X), 1)] for X, _ in trials.read())
        axes = PrincipalAxes.of(total / n_values, null=-math.inf)
        # The ridge keeps null directions from being blown up.
        return {"whitening": axes.whitening(ridge=0.05) @ axes.vectors.T}


def inverse_root(power: Tensor) -> Tensor:
    """Return `1 / sqrt(power)`, and zero where the power is zero."""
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
    gains = inverse_root(median(X.square().mean(2), 0))
    if not gains.any():
        raise ValueError(
            f"X must vary between trials and over time, but all {X.shape[1]} channels are flat "
            "in most trials, or the same in all."
        )
    return gains


def trial_weights(X: Tensor) -> Tensor:
    """Return robust weights: a trial with more than the median power is weighted down to it.

    `X` is (..., trials, rows, columns), and the weights of each set of trials add up to 1.
    """
    power = X.square().mean((-2, -1))
    typical = median(power, -1)[..., None]
    weights = torch.where(power > typical, typical / power, 1.0)
    return weights / weights.sum(-1, keepdim=True)


def whiten_each_trial(X: Tensor, stiffness: float, *, diagonal: bool = False) -> Tensor:
    """Return `(1 + s) inv(C + s I) X`, for each trial's own covariance `C` and the stiffness `s`.

    For whitened trials that is the score of a Student-t distribution, on which an artefact has a
    bounded effect. `diagonal` treats each channel on its own.
    """
    if diagonal:
        return (1 + stiffness) * X / (stiffness + X.square().mean(2, keepdim=True))
    C = X @ X.mT / X.shape[2]
    # Next to the covariance of a huge artefact, the identity would be lost in rounding.
    floor = stiffness + 100 * torch.finfo(X.dtype).eps * C.shape[-1] * mean_diagonal(C)
    C = C + floor * identity_like(C)
    inverse = _inverse(C) if torch.compiler.is_exporting() else torch.linalg.inv_ex(C).inverse
    return (1 + stiffness) * inverse @ X


def _inverse(C: Tensor) -> Tensor:
    """Invert small positive definite matrices by Gauss-Jordan steps, as ONNX has no solver."""
    identity = identity_like(C)
    for k in range(C.shape[-1]):
        unit = identity[k]
        row = (C[:, k : k + 1] * (1 - unit) + unit) / C[:, k : k + 1, k : k + 1]
        column = C[:, :, k : k + 1] * (1 - unit[:, None]) - unit[:, None]
        C = torch.addcmul(C * ((1 - unit) * (1 - unit[:, None])), column, row, value=-1)
    return C


def spatial_basis(Z: Tensor) -> Tensor:
    """Return the (rank, channels) principal components of spectra (trials, channels, bins, 2).

    The strongest comes last. Channels are scaled by `channel_gains`, and trials by `trial_weights`.
    """
    size = chunk_size(Z[0])
    chunks = split(Z.flatten(2), size)
    # The gains and the weights depend only on each channel's root mean square in each trial.
    sizes = torch.cat([chunk.double().square().mean(2, keepdim=True).sqrt() for chunk in chunks])
    gains = channel_gains(sizes)
    scales = trial_weights(sizes * gains[:, None]).sqrt()[:, None, None] * gains[:, None]
    pairs = zip(chunks, split(scales, size), strict=True)
    covariance = reduce(torch.add, (scatter(chunk * scale, 1) for chunk, scale in pairs))
    return PrincipalAxes.of(covariance, ROUNDING).vectors.T * gains
