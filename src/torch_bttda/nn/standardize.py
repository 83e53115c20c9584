"""Z-scoring as a layer."""

import math

import torch
from torch import Tensor

from torch_bttda.core.precision import widen
from torch_bttda.core.trials import Trials
from torch_bttda.nn.base import FittedLayer, Shapes, State


class Standardize(FittedLayer):
    """Z-score over the trials and the last axis: per channel, or per channel and frequency.

    Trials of order 1 are z-scored over the trials alone. Modes of size 1 are passed over. A
    channel that never varies in the fit gives zeros from then on.

    Attributes
    ----------
    mean, gain : Tensor, shape (D1, ..., 1)
        The output is `(X - mean) * gain`.
    """

    mean: Tensor
    gain: Tensor

    def __init__(self) -> None:
        super().__init__()

    def forward(self, X: Tensor) -> Tensor:
        """Return the z-scores of trials, (trials, D1, ..., DK)."""
        X = self._check(X)
        return (X - self.mean.to(X.dtype)) * self.gain.to(X.dtype)

    def _fit(self, trials: Trials) -> State:
        mean, deviation = pooled_moments(trials, _pooled_modes(trials.shape))
        return {"mean": mean, "gain": reciprocal(deviation)}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        pooled = _pooled_modes(trial_shape)
        shape = tuple(1 if mode in pooled else size for mode, size in enumerate(trial_shape))
        return {"mean": shape, "gain": shape}


def pooled_moments(trials: Trials, modes: list[int]) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation over the trials and some modes.

    The deviation is exactly zero where the values differ by rounding only.
    """
    mean, peak = trials.mean, trials.summary.peak
    if modes:
        mean, peak = mean.mean(modes, keepdim=True), peak.amax(modes, keepdim=True)
    unit = torch.where(peak > 0, peak, 1.0)

    def squares(X: Tensor, _: Tensor) -> list[Tensor]:
        X = widen(X)
        Z = (X - mean.to(X.device)).div_(unit.to(X.device)).square_().sum(0)
        return [Z.sum(modes, keepdim=True) if modes else Z]

    n_values = trials.n_trials * math.prod(trials.shape[mode] for mode in modes)
    relative = (trials.sum(squares)[0] / n_values).sqrt()
    rounding = max(torch.finfo(trials.example.dtype).eps, 1e-13)
    return mean, torch.where(relative > rounding, relative * unit, 0.0)


def reciprocal(deviation: Tensor) -> Tensor:
    """Return the gains that give unit variance, and zero for what never varies."""
    return torch.where(deviation > 0, deviation.reciprocal(), 0.0)


def _pooled_modes(shape: tuple[int, ...]) -> list[int]:
    modes = [mode for mode, size in enumerate(shape) if size > 1]
    return modes[-1:] if len(modes) > 1 else []
