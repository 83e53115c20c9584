"""Front ends for evoked responses, which are smooth in time and locked to a stimulus."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.checks import check_rate, is_count, require
from torch_bttda.core.precision import single_or_better
from torch_bttda.core.tensor import PrincipalAxes, eigh, scatter
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.base import SignalLayer, varying_entries, without_offsets
from torch_bttda.frontends.signals import resampling, smoothing, wavelets
from torch_bttda.frontends.whitening import ROUNDING, channel_gains, inverse_root, trial_weights
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.state import State

# Hz. ERPs have little above half of this rate, and are smooth over one of its samples.
RATE = 48
MIN_TIMES, MAX_TIMES = 16, 96


class Resampling(SignalLayer):
    """Take away each trial's offsets, and bring it from `sfreq` to 48 Hz, or to 16 to 96 samples.

    The output has shape (trials, channels, times), and never more samples than the input.
    """

    axes = {"varies": ("channels", "times"), "matrix": ("times", "kept")}
    max_seconds = math.inf

    def forward(self, X: Tensor) -> Tensor:
        X = without_offsets(self.check_input(X), self.varies)
        return X @ self.matrix.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        _, n_times = signal_shape(trials.shape)
        require(n_times > 1, "The number of samples in a trial", "at least 2", n_times)
        matrix = resampling(n_times, resampled_length(n_times, self.sfreq))
        return {"varies": varying_entries(trials), "matrix": matrix}


class EvokedLayer(FittedLayer):
    """A layer that gives or reads the leading sources of (channels, times) at `sfreq` Hz."""

    def __init__(self, sfreq: float, *, n_sources: int = 8) -> None:
        super().__init__()
        require(is_count(n_sources), "n_sources", "an integer >= 1", n_sources)
        self.sfreq, self.n_sources = check_rate(sfreq), n_sources


class Waveforms(EvokedLayer):
    """The first `n_sources` of (sources, times) at `sfreq` Hz, smoothed over about 1/60 s."""

    axes = {"kernel": ("times", "times")}

    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        return X[:, : self.n_sources] @ self.kernel.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        return {"kernel": smoothing(trials.shape[-1], 0.8 * self.sfreq / RATE)}


class WaveletPower(EvokedLayer):
    """Log power from 4 to 20 Hz of the first `n_sources` of (sources, times) at `sfreq` Hz.

    The output, (trials, sources, frequencies, windows), holds what is not locked in phase too.
    """

    axes = {
        "wavelets": ("times", 2, "frequencies", "windows"),
        "gain": ("sources", "frequencies", 1),
        "mean": ("sources", "frequencies", "windows"),
    }

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        power = self._power(X, self.wavelets.to(X.dtype))
        return (power * self.gain.to(X.dtype)).log1p() - self.mean.to(X.dtype)

    def fit_state(self, trials: Trials) -> State:
        X, _, _ = gather_evoked(trials, self.sfreq)
        n_times, length = X.shape[2], max(4.0, self.sfreq / 4)  # 250 ms
        n_windows = min(max(2, round(3 * n_times / length)), 24)
        bank = wavelets(n_times, length, min(5, int(length // 2)), n_windows).to(X.device)
        power = self._power(X, bank)
        gain = inverse_root(power.mean((0, 3)))[..., None] ** 2
        return {"wavelets": bank, "gain": gain, "mean": (power * gain).log1p().mean(0)}

    def _power(self, X: Tensor, bank: Tensor) -> Tensor:
        parts = (X[:, : self.n_sources] @ bank.flatten(1)).unflatten(2, bank.shape[1:])
        return parts[:, :, 0].square() + parts[:, :, 1].square()


def resampled_length(n_times: int, sfreq: float) -> int:
    """Return the number of samples that `Resampling` keeps."""
    return min(n_times, max(MIN_TIMES, round(RATE * n_times / sfreq)), MAX_TIMES)


def gather_evoked(trials: Trials, sfreq: float) -> tuple[Tensor, Tensor, float]:
    """Return the trials in float64, their classes, and the samples over which ERPs are smooth."""
    require(len(trials.shape) == 2, "A trial's shape", "(channels, times)", trials.shape)
    return *trials.gather_wide(), sfreq / RATE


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

        contrasts, sizes = weighted_contrasts(X, one_hot(y) * weights[:, None])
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


def weighted_contrasts(X: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Return the class means less the grand mean, and the classes' weights, (classes, 1, 1).

    `members`, (trials, classes), is each trial's weight in each class. An empty class gets zeros.
    """
    sizes, weights = members.sum(0), members.sum(1, keepdim=True)
    shares = torch.where(sizes > 0, members / sizes - weights / weights.sum(), 0.0)
    return torch.tensordot(shares.T, X, 1), sizes[:, None, None]


def smooth_scatter(signal: Tensor, width: float) -> Tensor:
    """Return the spatial scatter of what is smooth over `width` samples."""
    return (signal @ smoothing(signal.shape[2], width).to(signal.device) @ signal.mT).sum(0)
