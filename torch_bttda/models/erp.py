"""The network of `ERPDecoder`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from torch_bttda.data.trials import Step, Trials
from torch_bttda.fitting.batched import fit_together
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.frontends.evoked import RATE, EvokedSources, Resampling, Waveforms, WaveletPower
from torch_bttda.frontends.whitening import TrialWhitening, inverse_root
from torch_bttda.models.calibration import calibrate, logistic_stacking
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.models.folds import held_out_scores
from torch_bttda.models.legacy import upgrade_erp_format_1
from torch_bttda.models.stationary import StationaryLDA
from torch_bttda.nn.base import unfitted_copy
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer, last_mode_time_courses
from torch_bttda.nn.state import State

# The base models' weights before any trial is seen. With few trials, power is mostly noise.
PRIOR_WEIGHTS = {"stationary": 0.75, "waveform": 0.25, "power": 0.0}
# A batch of fits saves time on few trials, but holds the features of all its fits at once. So it is
# used only while the sources of all trials have at most this many values.
MAX_BATCHED_VALUES = 2**21


class ERPNet(DecoderNet):
    """From event-related potentials, (trials, channels, times), to calibrated logits.

    Three base models read the same sources: an LDA for stationary noise, BTTDA on the waveforms,
    and BTTDA on their power. Their held-out scores on four inner folds give their weights, and the
    probability calibration of the sum.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    Examples
    --------
    >>> from torch_bttda import ERPNet, fit_layers, simulate
    >>> data = simulate.erp(100, 8)
    >>> fit_layers(ERPNet(data.sfreq), data.X, data.y)(data.X).shape
    torch.Size([100, 2])
    """

    axes = {
        "score_mean": ("classes", len(PRIOR_WEIGHTS)),
        "score_gain": (len(PRIOR_WEIGHTS),),
        "weight": (len(PRIOR_WEIGHTS),),
        "bias": ("classes",),
    }
    parameter_names = ("weight", "bias")
    band, prior_sample_size = (1.0, 16.0), 120

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq)
        self.resampling = Resampling(sfreq)
        rate = min(sfreq, RATE)
        self.sources = EvokedSources(rate)
        self.whitening = TrialWhitening()
        self.stationary = StationaryLDA(rate)
        self.waveform: Any = nn.Sequential(
            Waveforms(rate), BTTDALayer(6, ranks=1, toeplitz=(-1,), tol=1e-2), LDAHead(whiten=False)
        )
        self.power: Any = nn.Sequential(
            WaveletPower(rate),
            BTTDALayer(2, ranks=1, shrinkage=0.5, tol=1e-2),
            LDAHead(whiten=False),
        )

    def decode(self, X: Tensor) -> Tensor:
        scores = self._scores(self.resampling(self.check_input(X)))
        return (scores * self.weight.to(scores.dtype)).sum(2) + self.bias.to(scores.dtype)

    def decoder_courses(self, X: Tensor) -> Tensor:
        """Return the (trials, rows, times) left after BTTDA's filters on all modes but time.

        The rows are the first four blocks of the waveforms, and then the first block of the power.
        """
        sources = self.sources(self.resampling(X))
        waveforms = self.waveform[0](self.whitening(sources))
        filtered = last_mode_time_courses(self.waveform[1], waveforms)[:, :4]
        power = last_mode_time_courses(self.power[1], self.power[0](sources))
        # As a matrix, since deterministic CUDA refuses the backward pass of `interpolate`.
        identity = torch.eye(power.shape[2], dtype=power.dtype, device=power.device)
        stretch = interpolate(identity[None], filtered.shape[2], mode="linear")[0]
        return torch.cat([filtered, power[:, :1] @ stretch], 1)

    def guiding_features(self, X: Tensor) -> Tensor:
        features: Tensor = self.whitening(self.sources(self.resampling(X)))
        return features

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        self.resampling.check_sizes(trial_shape)

    def fit_decoder(self, trials: Trials, shift: Tensor) -> tuple[State, Tensor]:
        net = unfitted_copy(self)
        fit_unfitted(net.resampling, trials)
        n_times, n_kept = net.resampling.matrix.shape
        for layer in net.modules():
            if layer not in (net, net.resampling) and hasattr(layer, "sfreq"):
                layer.sfreq = net.resampling.sfreq * n_kept / n_times
        resampled = trials.map(net.resampling).gathered()
        fit_unfitted(net.sources, resampled)

        contrasts: list[Tensor] = []

        def fit_with_folds(folds: Sequence[Trials]) -> list[Step]:
            """Fit the final base models along with those of the folds."""
            nets, parts = [net, *(unfitted_copy(net) for _ in folds)], [resampled, *folds]
            n_values = resampled.n_trials * net.sources(resampled.example).numel()
            size = len(nets) if n_values <= MAX_BATCHED_VALUES else 1
            for start in range(0, len(nets), size):
                batch = slice(start, start + size)
                contrasts.extend(_fit_base_models(nets[batch], parts[batch]))
            return [fold_net._scores for fold_net in nets[1:]]

        scores, y, sample_weights = held_out_scores(resampled, fit_with_folds, net.sources)
        prior_weights = scores.new_tensor([*PRIOR_WEIGHTS.values()])
        weights = logistic_stacking(scores, y, sample_weights, prior_weights, trials.priors)
        slope, bias = calibrate(scores @ weights, y, trials.priors, sample_weights)
        state = {**net.state_dict(), "weight": slope * weights, "bias": bias + shift}
        return state, contrasts[0]

    def upgrade_state(self, state: State) -> State:
        return super().upgrade_state(
            upgrade_erp_format_1(state) if "0.format_version" in state else state
        )

    def _scores(self, resampled: Tensor) -> Tensor:
        """Return the base models' standardised scores, (trials, classes, models)."""
        sources = self.sources(resampled)
        whitened = self.whitening(sources)
        scores = _centred([self.stationary(whitened), self.waveform(whitened), self.power(sources)])
        return (scores - self.score_mean.to(scores.dtype)) * self.score_gain.to(scores.dtype)


def _fit_base_models(nets: Sequence[ERPNet], resampled: Sequence[Trials]) -> list[Tensor]:
    """Fit each net's base models on its own trials, and scale their scores to a variance of 1.

    Returns the class contrasts of each net's whitened sources.
    """
    sources = fit_together([net.sources for net in nets], resampled)
    whitened = fit_together([net.whitening for net in nets], sources)
    by_model = [
        fit_together([net.get_submodule(name) for net in nets], inputs)
        for name, inputs in zip(PRIOR_WEIGHTS, (whitened, whitened, sources), strict=True)
    ]
    for net, *outputs in zip(nets, *by_model, strict=True):
        scores = _centred([trials.gather(trials.example.device)[0] for trials in outputs])
        net.register_buffer("score_mean", scores.mean(0))
        net.register_buffer("score_gain", inverse_root(scores.var(0).sum(0)))
    return [trials.summary.means - trials.mean for trials in whitened]


def _centred(by_model: list[Tensor]) -> Tensor:
    """Stack (trials, classes) scores along a last axis, and centre them over the classes."""
    scores = torch.stack(by_model, 2)
    return scores - scores.mean(1, keepdim=True)
