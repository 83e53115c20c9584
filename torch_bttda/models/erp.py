"""The network of `ERPDecoder`. `duration` is that of a trial, in seconds."""

import math

import torch
from torch import Tensor, nn

from torch_bttda.frontends.base import SignalLayer, signal_shape, varying_entries
from torch_bttda.frontends.evoked import fit_sources, stationary_lda
from torch_bttda.frontends.signals import resampling, smoothing, wavelets
from torch_bttda.frontends.whitening import inverse_root, whiten_each_trial
from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Trials, as_trials
from torch_bttda.models.calibration import calibrate, deal_folds, weigh_members
from torch_bttda.models.ensemble import Ensemble
from torch_bttda.nn.base import FittedLayer, Shapes, State
from torch_bttda.nn.fit import fit_model
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.rules import require

# Hz. ERPs have little above half of this rate, and are smooth over one of its samples.
RATE = 48
MIN_TIMES, MAX_TIMES = 16, 96
N_SOURCES, N_TENSOR_SOURCES = 16, 8
# The weight of the training trials' covariance against a trial's own.
STIFFNESS = 3.0
# The members' weights before any trial is seen. With few trials, power is mostly noise.
SHARES = (0.75, 0.25, 0.0)
N_FOLDS = 4


def erp_network(duration: float) -> nn.Sequential:
    """Return the unfitted model, from trials to calibrated logits."""
    return nn.Sequential(Resampling(duration), Stack(Members(duration)))


class Resampling(SignalLayer):
    """Bring trials to about `RATE`, as (trials, channels, times)."""

    matrix: Tensor

    def __init__(self, duration: float) -> None:
        super().__init__()
        self.duration = duration

    def forward(self, X: Tensor) -> Tensor:
        X = self._signals(X)
        return X @ self.matrix.to(X.dtype)

    def _fit(self, trials: Trials) -> State:
        _, n_times = signal_shape(trials.shape)
        require(n_times > 1, "The number of samples in a trial", "at least 2", n_times)
        n_kept = min(n_times, max(MIN_TIMES, round(RATE * self.duration)), MAX_TIMES)
        return {"varies": varying_entries(trials), "matrix": resampling(n_times, n_kept)}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        shape = signal_shape(trial_shape)
        return {"varies": shape, "matrix": (shape[1], state["matrix"].shape[1])}


class _EvokedLayer(FittedLayer):
    """A layer on resampled trials that lie on the host in float64 when it is fitted."""

    def __init__(self, duration: float) -> None:
        super().__init__()
        self.duration = duration

    def _width(self, trials: Trials) -> float:
        """Return the number of samples over which an ERP is smooth."""
        return trials.shape[1] / self.duration / RATE


class Sources(_EvokedLayer):
    """Tame drifts, whiten, and keep the spatial components with the most class contrast."""

    _parameter_names = ("spatial",)

    gain: Tensor
    spatial: nn.Parameter
    temporal: Tensor
    mean: Tensor

    def forward(self, X: Tensor) -> Tensor:
        X = self._check(X)
        filters = (self.spatial * self.gain.T).to(X.dtype)
        return filters @ X @ self.temporal.to(X.dtype) - self.mean.to(X.dtype)

    def _fit(self, trials: Trials) -> State:
        return fit_sources(*trials.gather(), self._width(trials), N_SOURCES)._asdict()

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        (n_channels, n_times), n_sources = trial_shape, len(state["spatial"])
        return {
            "gain": (n_channels, 1),
            "spatial": (n_sources, n_channels),
            "temporal": (n_times, n_times),
            "mean": (n_sources, n_times),
        }


class TrialWhitening(nn.Module):
    """Turn down the spatial directions in which each trial is noisy itself."""

    def forward(self, X: Tensor) -> Tensor:
        return whiten_each_trial(X, STIFFNESS)


class StationaryLDA(_EvokedLayer):
    """Class scores from all sources and times, with stationary noise and smooth contrasts."""

    _parameter_names = ("weight",)

    weight: nn.Parameter

    def forward(self, X: Tensor) -> Tensor:
        X = self._check(X)
        return X.flatten(1) @ self.weight.to(X.dtype).T

    def _fit(self, trials: Trials) -> State:
        return {"weight": stationary_lda(*trials.gather(), self._width(trials))}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return {"weight": (len(state["weight"]), math.prod(trial_shape))}


class Waveforms(_EvokedLayer):
    """The leading sources, smoothed over time."""

    kernel: Tensor

    def forward(self, X: Tensor) -> Tensor:
        X = self._check(X)
        return X[:, :N_TENSOR_SOURCES] @ self.kernel.to(X.dtype)

    def _fit(self, trials: Trials) -> State:
        return {"kernel": smoothing(trials.shape[1], 0.8 * self._width(trials))}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return {"kernel": (trial_shape[1], trial_shape[1])}


class WaveletPower(_EvokedLayer):
    """The leading sources' log power from 4 to 20 Hz: what is not in phase with the stimulus."""

    wavelets: Tensor
    gain: Tensor
    mean: Tensor

    def forward(self, X: Tensor) -> Tensor:
        X = self._check(X)
        power = _power(X, self.wavelets.to(X.dtype))
        return (power * self.gain.to(X.dtype)).log1p() - self.mean.to(X.dtype)

    def _fit(self, trials: Trials) -> State:
        n_times, length = trials.shape[1], max(4.0, RATE / 4 * self._width(trials))  # 250 ms
        n_windows = min(max(2, round(3 * n_times / length)), 24)
        bank = wavelets(n_times, length, min(5, int(length // 2)), n_windows)
        power = _power(trials.gather()[0], bank)
        gain = inverse_root(power.mean((0, 3)))[..., None] ** 2
        return {"wavelets": bank, "gain": gain, "mean": (power * gain).log1p().mean(0)}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        n_sources, n_frequencies, n_windows = state["mean"].shape
        return {
            "wavelets": (trial_shape[1], 2, n_frequencies, n_windows),
            "gain": (n_sources, n_frequencies, 1),
            "mean": (min(trial_shape[0], N_TENSOR_SOURCES), n_frequencies, n_windows),
        }


def _power(X: Tensor, bank: Tensor) -> Tensor:
    parts = (X[:, :N_TENSOR_SOURCES] @ bank.flatten(1)).unflatten(2, bank.shape[1:])
    return parts[:, :, 0].square() + parts[:, :, 1].square()


class ScoreScaling(FittedLayer):
    """Centre a member's class scores, and give them a total variance of 1."""

    mean: Tensor
    gain: Tensor

    def forward(self, X: Tensor) -> Tensor:
        X = self._check(X)
        return (X - X.mean(1, keepdim=True) - self.mean.to(X.dtype)) * self.gain.to(X.dtype)

    def _fit(self, trials: Trials) -> State:
        scores, _ = trials.gather()
        scores = scores - scores.mean(1, keepdim=True)
        return {"mean": scores.mean(0), "gain": inverse_root(scores.var(0).sum())}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return {"mean": trial_shape, "gain": ()}


class Members(nn.Module):
    """Three small decoders on the same sources. Returns scores, (trials, classes, members)."""

    def __init__(self, duration: float) -> None:
        super().__init__()
        self.sources = Sources(duration)
        self.whitening = TrialWhitening()
        self.stationary = nn.Sequential(StationaryLDA(duration), ScoreScaling())
        self.waveform = nn.Sequential(
            Waveforms(duration),
            BTTDALayer(6, ranks=1, toeplitz=(-1,), tol=1e-2),
            LDAHead(whiten=False),
            ScoreScaling(),
        )
        self.power = nn.Sequential(
            WaveletPower(duration),
            BTTDALayer(2, ranks=1, shrinkage=0.5, tol=1e-2),
            LDAHead(whiten=False),
            ScoreScaling(),
        )

    def forward(self, X: Tensor) -> Tensor:
        sources = self.sources(X)
        whitened = self.whitening(sources)
        scores = [self.stationary(whitened), self.waveform(whitened), self.power(sources)]
        return torch.stack(scores, 2)

    def fit(self, X: Tensor, y: Tensor) -> "Members":
        """Fit as `fit_layers` would, but compute what the members share only once."""
        trials = as_trials(X, y)
        fit_model(self.sources, trials)
        sources = trials.map(self.sources)
        whitened = sources.map(self.whitening)
        fit_model(self.stationary, whitened)
        fit_model(self.waveform, whitened)
        fit_model(self.power, sources)
        return self


class Stack(Ensemble):
    """Weigh and calibrate the members by their scores on trials that they were not fitted on."""

    _parameter_names = ("weight", "bias")

    weight: nn.Parameter
    bias: nn.Parameter

    def forward(self, X: Tensor) -> Tensor:
        scores: Tensor = self.members(self._check(X))
        return (scores * self.weight.to(scores.dtype)).sum(2) + self.bias.to(scores.dtype)

    def _fit(self, trials: Trials) -> State:
        X, y = trials.gather()
        X = to_host(X)
        members = self._unfitted_members().fit(X, y)
        folds = deal_folds(members.sources(X).square().sum((1, 2)), y, N_FOLDS)
        tests = [folds == fold for fold in range(int(folds.max()) + 1)]
        scores = torch.cat([self._unfitted_members().fit(X[~t], y[~t])(X[t]) for t in tests])
        labels = torch.cat([y[test] for test in tests])

        priors = trials.counts / trials.n_trials
        weights = weigh_members(scores, labels, scores.new_tensor(SHARES), priors)
        slope, bias = calibrate(scores @ weights, labels, priors)
        self.members = members.to(trials.example.dtype).to(trials.example.device)
        return {"weight": slope * weights, "bias": bias}

    def _own_shapes(self, state: State) -> Shapes:
        return {"weight": (len(SHARES),), "bias": (len(state["members.stationary.0.weight"]),)}
