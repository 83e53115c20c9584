"""Front ends for evoked responses, which are smooth in time and locked to a stimulus."""

import math
from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.checks import check_rate, is_count, is_positive, require
from torch_bttda.core.precision import single_or_better
from torch_bttda.core.tensor import PrincipalAxes, eigh, scatter, spectrum
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import chunk_size, split
from torch_bttda.data.trials import Step, Trials
from torch_bttda.frontends.base import SignalLayer, varying_entries, without_offsets
from torch_bttda.frontends.signals import resampling, smoothing, wavelets
from torch_bttda.frontends.whitening import ROUNDING, channel_gains, inverse_root, trial_weights
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.state import State

# Hz. ERPs have little above half of this rate, and are smooth over one of its samples.
RATE = 48
MIN_TIMES, MAX_TIMES = 16, 96
# Hz: the highest frequency of `WaveletPower`, and the rate of its windows.
MAX_FREQUENCY, WINDOW_RATE = 20, 12


class Resampling(SignalLayer):
    """Remove each trial's channel offsets, and resample it to 48 Hz.

    The output is kept within 16 to 96 samples, and never has more than the input.

    Parameters
    ----------
    sfreq : float
        The sampling rate of the input in Hz.
    trainable : bool
        Has no effect, since the layer has no parameters.
    """

    axes = {"varies": ("channels", "times"), "matrix": ("times", "kept")}
    max_seconds = math.inf

    def forward(self, X: Tensor) -> Tensor:
        """Resample trials.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.

        Returns
        -------
        Tensor, shape (trials, channels, resampled times)
            The trials, with a mean of 0 over time.
        """
        X = without_offsets(self.check_input(X), self.varies)
        return X @ self.matrix.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        _, n_times = signal_shape(trials.shape)
        require(n_times > 1, "The number of samples in a trial", "at least 2", n_times)
        matrix = resampling(n_times, resampled_length(n_times, self.sfreq))
        return {"varies": varying_entries(trials), "matrix": matrix}


class EvokedLayer(FittedLayer):
    """The base of layers that compute or read the leading sources of evoked responses."""

    def __init__(self, sfreq: float, *, n_sources: int = 8) -> None:
        super().__init__()
        require(is_count(n_sources), "n_sources", "an integer >= 1", n_sources)
        self.sfreq, self.n_sources = check_rate(sfreq), n_sources


class Waveforms(EvokedLayer):
    """Keep the leading sources, and smooth them over about 1/60 s.

    Parameters
    ----------
    sfreq : float
        The sampling rate of the input in Hz.
    n_sources : int
        The number of leading sources to read.
    """

    axes = {"kernel": ("times", "times")}

    def forward(self, X: Tensor) -> Tensor:
        """Smooth the leading sources.

        Parameters
        ----------
        X : Tensor, shape (trials, sources, times)
            Sources, the most discriminant first.

        Returns
        -------
        Tensor, shape (trials, at most n_sources, times)
            The smoothed waveforms.
        """
        X = self.check_input(X)
        return X[:, : self.n_sources] @ self.kernel.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        return {"kernel": smoothing(trials.shape[-1], 0.8 * self.sfreq / RATE)}


class WaveletPower(EvokedLayer):
    """Log wavelet power of the leading sources, up to 20 Hz, in 12 windows a second.

    Unlike a waveform, it also holds activity that is not phase-locked to the stimulus.

    Parameters
    ----------
    sfreq : float
        The sampling rate of the input in Hz.
    n_sources : int
        The number of leading sources to read.
    window : float
        The length of the wavelets in seconds. The frequencies are the multiples of its inverse.
    """

    axes = {
        "wavelets": ("times", 2, "frequencies", "windows"),
        "gain": ("sources", "frequencies", 1),
        "mean": ("sources", "frequencies", "windows"),
    }
    window = 0.25  # for layers that an earlier release pickled

    def __init__(self, sfreq: float, *, n_sources: int = 8, window: float = 0.25) -> None:
        super().__init__(sfreq, n_sources=n_sources)
        require(is_positive(window), "window", "a number of seconds above 0", window)
        self.window = window

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        """Compute the log power of the leading sources.

        Parameters
        ----------
        X : Tensor, shape (trials, sources, times)
            Sources, the most discriminant first.

        Returns
        -------
        Tensor, shape (trials, at most n_sources, frequencies, windows)
            The log power, less its mean over the training trials.
        """
        X = self.check_input(X)
        power = self._power(X, self.wavelets.to(X.dtype))
        return (power * self.gain.to(X.dtype)).log1p() - self.mean.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        X, _, _ = gather_evoked(trials, self.sfreq)
        n_times, length = X.shape[2], max(4.0, self.sfreq * self.window)
        n_windows = min(max(2, round(n_times / max(4 / 3, self.sfreq / WINDOW_RATE))), 24)
        n_frequencies = max(1, min(int(MAX_FREQUENCY * self.window), int(length // 2)))
        kernels = wavelets(n_times, length, n_frequencies, n_windows).to(X.device)

        def mean_of(step: Step) -> Tensor:
            sums = (step(self._power(chunk, kernels)).sum(0) for chunk in wide_chunks(X))
            return reduce(torch.add, sums) / len(X)

        gain = inverse_root(mean_of(lambda power: power.mean(3)))[..., None] ** 2
        return {"wavelets": kernels, "gain": gain, "mean": mean_of(lambda p: (p * gain).log1p())}

    def _power(self, X: Tensor, kernels: Tensor) -> Tensor:
        """Return the leading sources' power, (trials, sources, frequencies, windows)."""
        parts = (X[:, : self.n_sources] @ kernels.flatten(1)).unflatten(2, kernels.shape[1:])
        return parts[:, :, 0].square() + parts[:, :, 1].square()


def resampled_length(n_times: int, sfreq: float) -> int:
    """Return the number of samples that `Resampling` keeps."""
    return min(n_times, max(MIN_TIMES, round(RATE * n_times / sfreq)), MAX_TIMES)


def gather_evoked(trials: Trials, sfreq: float) -> tuple[Tensor, Tensor, float]:
    """Return all trials, their class indices, and an ERP's smoothness in samples."""
    require(len(trials.shape) == 2, "A trial's shape", "(channels, times)", trials.shape)
    return *trials.gather(trials.wide_device()), sfreq / RATE


def wide_chunks(X: Tensor) -> Iterator[Tensor]:
    """Yield trials in float64, a few at a time, so that a fit makes no wide copy of them all."""
    return (chunk.double() for chunk in split(X, _chunk_length(X)))


def with_chunks(X: Tensor, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each of the `wide_chunks` with its rows of `values`."""
    return zip(wide_chunks(X), split(values, _chunk_length(X)), strict=True)


def _chunk_length(X: Tensor) -> int:
    # A chunk in float64 goes through several temporaries, which should all stay small.
    return max(1, chunk_size(X[:1]) // 4)


# This many leading temporal components may be drift, and are attenuated to the next one's power.
N_DRIFTS = 3


class EvokedSources(EvokedLayer):
    """Attenuate drifts, whiten the channels, and keep the sources with the most class contrast.

    The output is `spatial @ (gain * X) @ temporal - mean`. Trials of unusually high power count
    less in the fit.

    Parameters
    ----------
    sfreq : float
        The sampling rate of the input in Hz.
    n_sources : int
        The largest number of sources to keep.

    Attributes
    ----------
    gain : Tensor, shape (channels, 1)
        Scales each channel to a median power of 1.
    spatial : Parameter, shape (sources, channels)
        The spatial filters.
    temporal : Tensor, shape (times, times)
        Attenuates the strongest temporal components.
    mean : Tensor, shape (sources, times)
        The sources' mean over the training trials.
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
        """Compute the sources.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.

        Returns
        -------
        Tensor, shape (trials, sources, times)
            The sources, the most discriminant first.
        """
        X = self.check_input(X)
        filters = (self.spatial * self.gain.T).to(X.dtype)
        return filters @ X @ self.temporal.to(X.dtype) - self.mean.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        X, y, width = gather_evoked(trials, self.sfreq)
        sample_weights = trials.gather_weights().to(X.device)
        identity = torch.eye(X.shape[2], dtype=torch.float64, device=X.device)
        temporal = _drift_attenuation(_robust_scatter(X, identity, sample_weights, axis=2)[2])
        gain, weights, total = _robust_scatter(X, temporal, sample_weights, axis=1)
        covariance = total / X.shape[2]
        unit = inverse_root(covariance.diagonal())
        axes = PrincipalAxes.of(covariance * unit * unit[:, None], ROUNDING)
        whiten = axes.whitening(ridge=len(axes.values) / (4 * len(X))).T * unit

        contrasts, sizes = weighted_contrasts(X, one_hot(y) * weights[:, None])
        signal = whiten @ (gain * (contrasts @ temporal) * sizes.sqrt())
        spatial = _contrast_axes(signal, width)[: self.n_sources] @ whiten
        mean = spatial @ (gain * (weighted_sums(X, weights) @ temporal))
        return {"gain": gain, "spatial": spatial, "temporal": temporal, "mean": mean}


def contrast_filters(sources: Trials, sfreq: float) -> Tensor:
    """Return the rotation that orders white sources by class contrast, as `EvokedSources` does."""
    X, y, width = gather_evoked(sources, sfreq)
    weights = trial_weights(X) * sources.gather_weights().to(X.device)
    contrasts, sizes = weighted_contrasts(X, one_hot(y) * weights[:, None])
    return _contrast_axes(contrasts * sizes.sqrt(), width)


def _contrast_axes(signal: Tensor, width: float) -> Tensor:
    """Return the principal axes of smoothed class contrasts as rows, the strongest first."""
    return spectrum(smooth_scatter(signal, width))[1].T


def _robust_scatter(
    X: Tensor, temporal: Tensor, sample_weights: Tensor, axis: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the channel gains, robust trial weights and weighted scatter of `X @ temporal`."""
    rms = torch.cat([(chunk @ temporal).square().mean(2, True).sqrt() for chunk in wide_chunks(X)])
    gain = channel_gains(rms)[:, None]
    weights = trial_weights(rms * gain) * sample_weights
    weights = weights / weights.sum()
    mean, roots = weighted_sums(X, weights), weights.sqrt()[:, None, None]
    centred = ((chunk - mean) @ temporal * gain * own for chunk, own in with_chunks(X, roots))
    return gain, weights, reduce(torch.add, (scatter(chunk, axis) for chunk in centred))


def _drift_attenuation(temporal_scatter: Tensor) -> Tensor:
    """Return the (times, times) matrix that attenuates the strongest temporal components."""
    values, vectors = eigh(temporal_scatter)
    cap = values[-1 - min(N_DRIFTS, len(values) // 4)].maximum(1e-10 * values[-1])
    excess = (values / cap).clamp(min=1)
    # A component's variance becomes `cap`, or `2 cap / excess` if it is nothing but drift.
    gains = (excess * (excess / 2).clamp(min=1)).rsqrt()
    matrix: Tensor = vectors * gains @ vectors.T
    return matrix


def weighted_sums(X: Tensor, weights: Tensor) -> Tensor:
    """Return the sums of the trials in float64, under (trials,) or (trials, sums) weights."""
    parts = (
        torch.tensordot(own.movedim(0, -1), chunk, 1) for chunk, own in with_chunks(X, weights)
    )
    return reduce(torch.add, parts)


def weighted_contrasts(X: Tensor, membership: Tensor) -> tuple[Tensor, Tensor]:
    """Return the class means less the grand mean, and the classes' weights, (classes, 1, 1).

    `membership`, (trials, classes), is each trial's weight in each class. Empty classes get zeros.
    """
    sizes, weights = membership.sum(0), membership.sum(1, keepdim=True)
    shares = torch.where(sizes > 0, membership / sizes - weights / weights.sum(), 0.0)
    return weighted_sums(X, shares), sizes[:, None, None]


def smooth_scatter(signal: Tensor, width: float) -> Tensor:
    """Return the spatial scatter of (classes, channels, times), smoothed over `width` samples."""
    return (signal @ smoothing(signal.shape[2], width).to(signal.device) @ signal.mT).sum(0)
