"""Z-scoring as a layer."""

from typing import Any, Self

import torch
from torch import Tensor

from torch_bttda.inputs.devices import Device, widen
from torch_bttda.inputs.trials import Trials, with_any_labels
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.state import Axes, State, trial_shape

# Trials' offsets are drift if they hold more noise than the rest of the last axis does, and this
# many times that of its average direction. Filtered EEG and its spectrograms stay under 10.
DRIFT = 20


class Standardize(FittedLayer):
    """Z-score over the trials and the last axis: per channel, or per channel and frequency.

    Trials of order 1 are z-scored over the trials alone, and modes of size 1 are passed over.
    Two things are kept from setting the scale. Channels or samples that never vary in the fit
    give zeros. And if each trial's mean along the last axis is mostly drift, as it is without a
    high-pass filter, that mean is scaled down until it is a minor part of the noise.

    Attributes
    ----------
    mean, gain : Tensor, shape (D1, ..., 1)
        On ordinary data the output is `(X - mean) * gain`.
    varies : Tensor, shape (D1, ..., DK)
        0 for the entries that never varied, 1 for the others.
    drift : Tensor, shape (D1, ..., 1)
        The share of a trial's sum along the last axis that each entry loses; 0 without drift.
    """

    def __init__(self) -> None:
        super().__init__()

    def fit(
        self, X: Any, y: Any = None, device: Device = None, *, distributed: bool | None = None
    ) -> Self:
        """Fit as any layer is fitted, except that only a loader needs labels. Returns the layer."""
        if y is None:  # labels only tell drift from a class's own offset
            X, y = with_any_labels(X)
        return super().fit(X, y, device, distributed=distributed)

    def forward(self, X: Tensor) -> Tensor:
        """Return the z-scores of trials, (trials, D1, ..., DK)."""
        X = self.check_input(X)
        varies = self.varies.to(X.dtype)
        Z = (X - self.mean.to(X.dtype)) * (self.gain.to(X.dtype) * varies)
        for mode in _pooled_modes(require_fit(self)):
            shares = self.drift.to(X.dtype) * varies
            Z = torch.addcmul(Z, Z.sum(mode + 1, keepdim=True), shares, value=-1)
        return Z

    def fit_state(self, trials: Trials) -> State:
        modes = _pooled_modes(trials.shape)
        unit, squares, sum_squares = _noise_moments(trials, modes)
        priors = trials.counts / trials.n_trials
        means = trials.summary.means / unit

        def spread(of_classes: Tensor, centre: Tensor) -> Tensor:
            return torch.tensordot(priors, (of_classes - centre).square(), 1)

        varies = squares + spread(means, trials.mean / unit) > _rounding(trials) ** 2
        count = _pool(varies.double(), modes).clamp(min=1)

        def average(entries: Tensor) -> Tensor:
            return _pool(entries * varies, modes) / count

        mean = average(trials.mean / unit)
        variance = average(squares + spread(means, mean))
        offset_noise = sum_squares / count.square()
        kept = _share_to_keep(offset_noise, average(squares) - offset_noise, count, trials)
        offsets = offset_noise + spread(torch.stack([average(m) for m in means]), mean)
        deviation = ((variance - offsets).clamp(min=0) + kept**2 * offsets).sqrt() * unit
        return {
            "mean": mean * unit,
            "gain": reciprocal(torch.where(variance > 0, deviation, 0.0)),
            "varies": varies.double(),
            "drift": (1 - kept) / count,
        }

    def axes_of(self, state: State) -> Axes:
        shape = trial_shape(state)
        pooled = tuple(1 if k in _pooled_modes(shape) else size for k, size in enumerate(shape))
        return {"mean": pooled, "gain": pooled, "varies": shape, "drift": pooled}


def entry_moments(trials: Trials) -> tuple[Tensor, Tensor]:
    """Return each entry's mean and standard deviation over the trials.

    The deviation is exactly zero where the values differ by rounding only.
    """
    unit, squares, _ = _noise_moments(trials, [])
    between = ((trials.summary.means - trials.mean) / unit).square()
    relative = (squares + torch.tensordot(trials.counts / trials.n_trials, between, 1)).sqrt()
    return trials.mean, torch.where(relative > _rounding(trials), relative * unit, 0.0)


def reciprocal(deviation: Tensor) -> Tensor:
    """Return the gains that give unit variance, and zero for what never varies."""
    return torch.where(deviation > 0, deviation.reciprocal(), 0.0)


def _noise_moments(trials: Trials, modes: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Return a unit, and in it the within-class variances of entries and of their pooled sums."""
    peak = trials.summary.peak
    peak = peak.amax(modes, keepdim=True) if modes else peak
    unit = torch.where(peak > 0, peak, 1.0)
    axes = [mode + 1 for mode in modes]

    def squares(X: Tensor, index: Tensor) -> list[Tensor]:
        X = widen(X)
        means = trials.summary.means.to(X.device).index_select(0, index.to(X.device))
        E = means.sub_(X).div_(unit.to(X.device))
        return [_pool(E, axes).square().sum(0), E.square_().sum(0)]

    of_sums, of_entries = trials.sum(squares)
    return unit, of_entries / trials.n_trials, of_sums / trials.n_trials


def _share_to_keep(offset: Tensor, rest: Tensor, count: Tensor, trials: Trials) -> float:
    """Return the factor for trials' means, given the noise variance in them and in the rest.

    One factor serves all channels, so that spatial filters still cancel what they did before.
    """
    judged = (count > 1) & (rest > _rounding(trials) ** 2 + 1e-13 * offset)
    if not judged.any():
        return 1.0
    # A root mean square, since a plain mean would hide a few drifting channels among steady ones.
    ratio = float((offset / rest)[judged].square().mean().sqrt())
    per_direction = ratio * float(count.max() - 1)
    return (3 * per_direction) ** -0.5 if ratio > 1 and per_direction > DRIFT else 1.0


def _rounding(trials: Trials) -> float:
    return max(torch.finfo(trials.example.dtype).eps, 1e-13)


def _pool(X: Tensor, axes: list[int]) -> Tensor:
    return X.sum(axes, keepdim=True) if axes else X


def _pooled_modes(shape: tuple[int, ...]) -> list[int]:
    modes = [mode for mode, size in enumerate(shape) if size > 1]
    return modes[-1:] if len(modes) > 1 else []
