"""The network of `ERPDecoder`."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from torch_bttda.core.auto.calibration import calibrate
from torch_bttda.core.tensor import reciprocal
from torch_bttda.data.devices import to_host
from torch_bttda.data.trials import Step, Trials
from torch_bttda.frontends.evoked import (
    RATE,
    EvokedSources,
    Resampling,
    Waveforms,
    WaveletPower,
    contrast_filters,
)
from torch_bttda.frontends.whitening import TrialWhitening, inverse_root
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.models.folds import held_out_scores
from torch_bttda.models.legacy import upgrade_erp_format_1
from torch_bttda.models.stationary import StationaryLDA
from torch_bttda.nn.base import FittedLayer, fit_and_set_state, set_state, unfitted_copy
from torch_bttda.nn.head import BTTDAHead
from torch_bttda.nn.layers import last_mode_time_courses
from torch_bttda.nn.state import State

# The weights of the base models' log likelihood ratios. The first two estimate the same
# discriminant, and so share one weight. That and the power's are under 1, because the evoked wave
# has power too, and would count twice.
WEIGHTS = {"stationary": 0.6, "waveform": 0.3, "power": 0.8}
# With few trials, power is mostly noise. Its weight is halved if the rarest class has so many.
FEW_TRIALS = 8
POWER_WINDOW = 0.375  # seconds


class ERPNet(DecoderNet):
    """From event-related potentials, (trials, channels, times), to calibrated logits.

    Three base models read the same sources: an LDA for stationary noise, a `BTTDAHead` on the
    waveforms, and one on their power. Their log likelihood ratios are added with fixed weights.
    Four inner folds of the LDA calibrate the first two. The third has its head's calibration.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    Attributes
    ----------
    stationary : StationaryLDA
        The first base model.
    waveform, power : nn.Sequential
        The other two: a front end, followed by the `layer` and the `linear` of a `BTTDAHead`.

    Examples
    --------
    >>> from torch_bttda import ERPNet, fit_layers, simulate
    >>> data = simulate.erp(100, 8)
    >>> fit_layers(ERPNet(data.sfreq), data.X, data.y)(data.X).shape
    torch.Size([100, 2])
    """

    axes = {
        "score_mean": ("classes", len(WEIGHTS)),
        "score_gain": (len(WEIGHTS),),
        "weight": (len(WEIGHTS),),
        "bias": ("classes",),
    }
    parameter_names = ("weight", "bias")
    band, prior_sample_size = (1.0, 16.0), 120
    base_weights = WEIGHTS

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq)
        self.resampling = Resampling(sfreq)
        rate = min(sfreq, RATE)
        self.sources = EvokedSources(rate)
        self.whitening = TrialWhitening()
        self.stationary = StationaryLDA(rate)
        # The heads are unpacked, since saved states name their parts by these positions.
        self.waveform: Any = nn.Sequential(Waveforms(rate), *BTTDAHead(ordered=(1,)).children())
        self.power: Any = nn.Sequential(
            WaveletPower(rate, window=POWER_WINDOW), *BTTDAHead(ordered=(1, 2)).children()
        )

    def decode(self, X: Tensor) -> Tensor:
        sources = self.sources(self.resampling(self.check_input(X)))
        whitened = self.whitening(sources)
        by_model = [self.stationary(whitened), self.waveform(whitened), self.power(sources)]
        scores = _centred(torch.stack(by_model, 2))
        scores = (scores - self.score_mean.to(scores.dtype)) * self.score_gain.to(scores.dtype)
        return (scores * self.weight.to(scores.dtype)).sum(2) + self.bias.to(scores.dtype)

    def decoder_courses(self, X: Tensor) -> Tensor:
        """Return the (trials, rows, times) left after BTTDA's filters on all modes but time.

        The rows are up to four of the waveforms, and then the first block of the power.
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
        net = deepcopy(self)  # with its old fit, whose ranks a refit in training has to keep
        fit_and_set_state(net.resampling, trials)
        n_times, n_kept = net.resampling.matrix.shape
        for layer in net.modules():
            if layer not in (net, net.resampling) and hasattr(layer, "sfreq"):
                layer.sfreq = net.resampling.sfreq * n_kept / n_times
        all_sources = _fit_sources(net.sources, trials.map(net.resampling).gathered())
        # The sources are chosen with the labels, so only folds that choose them again can tell
        # how far the linear scores hold on new trials.
        scores, y, weights = held_out_scores(
            all_sources, lambda folds: [_fit_linear(net, fold) for fold in folds], lambda X: X
        )
        slope, bias = calibrate(scores, y, trials.priors, weights)

        sources = all_sources.map(lambda X: X[:, : net.sources.n_sources])
        power = _fit_base_model(net.power, sources)
        whitened = sources.map(net.whitening)
        linear = [_fit_base_model(model, whitened) for model in (net.stationary, net.waveform)]
        mean, gain = _standardization(torch.stack([*linear, power], 2))

        weight = mean.new_tensor([*self.base_weights.values()])
        weight[2] *= min(trials.sizes) / (min(trials.sizes) + FEW_TRIALS)
        # These turn each standardised score into its model's calibrated logit.
        slopes = torch.stack([slope, slope, reciprocal(gain[2])])
        biases, log_priors = torch.stack([bias, bias, mean[:, 2]], 1), trials.priors.log()
        weight, bias = weight * slopes, log_priors + shift + (biases - log_priors[:, None]) @ weight
        state = {"score_mean": mean, "score_gain": gain, "weight": weight, "bias": bias}
        return net.state_dict() | state, whitened.summary.means - whitened.mean

    def upgrade_state(self, state: State) -> State:
        return super().upgrade_state(
            upgrade_erp_format_1(state) if "0.format_version" in state else state
        )


def _fit_and_apply(layer: FittedLayer, trials: Trials) -> Trials:
    """Fit a layer, whether or not it has a fit already, and return its output."""
    fit_and_set_state(layer, trials)
    return trials.map(layer)


def _fit_sources(layer: EvokedSources, trials: Trials) -> Trials:
    """Fit the sources, and return all of them, including those that the layer does not keep."""
    whole = EvokedSources(layer.sfreq, n_sources=trials.shape[0])
    all_sources, state = _fit_and_apply(whole, trials), whole.state_dict()
    state |= {name: state[name][: layer.n_sources] for name in ("spatial", "mean")}
    set_state(layer, state, trials.shape, trials.example)
    return all_sources


def _fit_base_model(model: Any, trials: Trials) -> Tensor:
    """Fit a base model, and return its centred (trials, classes) scores on the host."""
    if not isinstance(model, FittedLayer):
        head = BTTDAHead()
        front, head.layer, head.linear = model
        trials, model = _fit_and_apply(front, trials), head
    return _centred(to_host(_fit_and_apply(model, trials).gather()[0]))


def _fit_linear(net: ERPNet, all_sources: Trials) -> Step:
    """Choose sources and fit a stationary LDA. Returns the function to its standardised scores."""
    filters = contrast_filters(all_sources, net.sources.sfreq)[: net.sources.n_sources]
    filters, lda = all_sources.like(filters), unfitted_copy(net.stationary)
    whitened = all_sources.map(lambda X: net.whitening(filters @ X))
    mean, gain = _standardization(_fit_base_model(lda, whitened))
    return lambda X: (_centred(to_host(lda(net.whitening(filters @ X)))) - mean) * gain


def _standardization(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of (trials, classes, ...) scores, and the gain to a total variance of 1."""
    return scores.mean(0), inverse_root(scores.var(0).sum(0))


def _centred(scores: Tensor) -> Tensor:
    """Centre (trials, classes, ...) scores over the classes."""
    return scores - scores.mean(1, keepdim=True)
