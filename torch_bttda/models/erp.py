"""The network of `ERPDecoder`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from torch_bttda.core.precision import single_or_better
from torch_bttda.frontends.evoked import RATE, Resampling, Waveforms, WaveletPower
from torch_bttda.frontends.sources import EvokedSources
from torch_bttda.frontends.whitening import TrialWhitening, inverse_root
from torch_bttda.inputs.trials import Step, Trials
from torch_bttda.models.calibration import calibrate, weigh_members, weights_within_classes
from torch_bttda.models.folds import held_out_scores, require_spare_trials
from torch_bttda.models.stationary import StationaryLDA
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.fit import fit_model, unfitted_copy
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer, last_mode_courses
from torch_bttda.nn.state import State
from torch_bttda.nn.together import fit_together

# The members' weights before any trial is seen. With few trials, power is mostly noise.
SHARES = {"stationary": 0.75, "waveform": 0.25, "power": 0.0}


class ERPNet(FittedLayer):
    """From event-related potentials, (trials, channels, times), to calibrated logits.

    Three members read the same sources: an LDA for stationary noise, BTTDA on the waveforms, and
    BTTDA on their power. Their scores on four inner folds weigh them and calibrate the sum.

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
        "score_mean": ("classes", len(SHARES)),
        "score_gain": (len(SHARES),),
        "weight": (len(SHARES),),
        "bias": ("classes",),
    }
    parameter_names = ("weight", "bias")

    def __init__(self, sfreq: float) -> None:
        super().__init__()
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

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        scores = self._scores(self.resampling(self.check_input(X)))
        return (scores * self.weight.to(scores.dtype)).sum(2) + self.bias.to(scores.dtype)

    @single_or_better
    def time_courses(self, X: Tensor) -> Tensor:
        """Return what passes BTTDA's filters on all modes but time, (trials, rows, times).

        The rows are the first four blocks of the waveforms, and then the first of the power.
        """
        sources = self.sources(self.resampling(self.check_input(X)))
        waveforms = self.waveform[0](self.whitening(sources))
        courses = last_mode_courses(self.waveform[1], waveforms)[:, :4]
        power = last_mode_courses(self.power[1], self.power[0](sources))
        return torch.cat([courses, interpolate(power[:, :1], courses.shape[2], mode="linear")], 1)

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        self.resampling.check_sizes(trial_shape)

    def fit_state(self, trials: Trials) -> State:
        require_spare_trials(trials)
        trials, shift = weights_within_classes(trials)
        net = unfitted_copy(self)
        fit_model(net.resampling, trials)
        n_times, n_kept = net.resampling.matrix.shape
        for layer in net.modules():
            if layer is not net.resampling and hasattr(layer, "sfreq"):
                layer.sfreq = net.resampling.sfreq * n_kept / n_times
        resampled = trials.map(net.resampling).gathered()
        fit_model(net.sources, resampled)

        def fit_with_folds(folds: Sequence[Trials]) -> list[Step]:
            """Fit the final members in one batch with those of the folds."""
            nets = [unfitted_copy(net) for _ in folds]
            _fit_members([net, *nets], [resampled, *folds])
            return [own._scores for own in nets]

        scores, y, of_trials = held_out_scores(resampled, fit_with_folds, net.sources)
        shares = scores.new_tensor([*SHARES.values()])
        weights = weigh_members(scores, y, of_trials, shares, trials.priors)
        slope, bias = calibrate(scores @ weights, y, trials.priors, of_trials)
        return {**net.state_dict(), "weight": slope * weights, "bias": bias + shift}

    def upgrade_state(self, state: State) -> State:
        return _from_format_1(state) if "0.format_version" in state else state

    def _scores(self, resampled: Tensor) -> Tensor:
        """Return the members' scaled scores, (trials, classes, members)."""
        sources = self.sources(resampled)
        whitened = self.whitening(sources)
        scores = _centred([self.stationary(whitened), self.waveform(whitened), self.power(sources)])
        return (scores - self.score_mean.to(scores.dtype)) * self.score_gain.to(scores.dtype)


def _fit_members(nets: Sequence[ERPNet], resampled: Sequence[Trials]) -> None:
    """Fit each net's members on its own trials, and give each member's scores a variance of 1."""
    sources = fit_together([net.sources for net in nets], resampled)
    whitened = fit_together([net.whitening for net in nets], sources)
    members = [
        fit_together([net.get_submodule(name) for net in nets], inputs)
        for name, inputs in zip(SHARES, (whitened, whitened, sources), strict=True)
    ]
    for net, *outputs in zip(nets, *members, strict=True):
        scores = _centred([trials.gather(trials.example.device)[0] for trials in outputs])
        net.register_buffer("score_mean", scores.mean(0))
        net.register_buffer("score_gain", inverse_root(scores.var(0).sum(0)))


def _centred(members: list[Tensor]) -> Tensor:
    scores = torch.stack(members, 2)
    return scores - scores.mean(1, keepdim=True)


def _from_format_1(old: State) -> State:
    """Format 1 was a sequence of the resampling and the rest, and each member scaled its scores."""
    scalings = ("1.members.stationary.1.", "1.members.waveform.3.", "1.members.power.3.")
    prefixes = {
        "0.": "resampling.",
        "1.members.stationary.0.": "stationary.",
        "1.members.": "",
        "1.": "",
    }
    state = {}
    for name, tensor in old.items():
        if not name.startswith(scalings):
            prefix = next(filter(name.startswith, prefixes), "")
            state[prefixes.get(prefix, "") + name.removeprefix(prefix)] = tensor
    for name in ("mean", "gain"):
        state[f"score_{name}"] = torch.stack([old[scaling + name] for scaling in scalings], -1)
    return {**state, "trial_shape": old["0.trial_shape"]}
