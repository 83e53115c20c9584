"""Front ends for evoked responses, which are smooth in time and locked to a stimulus."""

import math

from torch import Tensor

from torch_bttda.core.precision import single_or_better
from torch_bttda.frontends.base import SignalLayer, varying_entries, without_offsets
from torch_bttda.frontends.signals import resampling, smoothing, wavelets
from torch_bttda.frontends.whitening import inverse_root
from torch_bttda.inputs.arrays import signal_shape
from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.state import State
from torch_bttda.rules import check_rate, is_count, require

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
        bank = wavelets(n_times, length, min(5, int(length // 2)), n_windows)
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
    """Return the trials on the host, their classes, and the samples over which ERPs are smooth."""
    require(len(trials.shape) == 2, "A trial's shape", "(channels, times)", trials.shape)
    X, y = trials.gather()
    return to_host(X), y, sfreq / RATE
