"""Adapting a decoder's network to a subject: alignment, then a mix with a fit on their trials."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import to_device, to_host
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.frontends.alignment import (
    ReferenceCovariance,
    aligned,
    alignment,
    measure_reference,
)
from torch_bttda.frontends.evoked import RATE
from torch_bttda.frontends.whitening import identity_like, inverse_root
from torch_bttda.models.calibration import agreement
from torch_bttda.models.decoder import Adaptation, DecoderNet, require_statistics
from torch_bttda.models.folds import has_spare_trials
from torch_bttda.models.stationary import guided_discriminant
from torch_bttda.nn.base import require_fit, set_state

# Without labels, the guided discriminant is fitted so often on the decoder's own probabilities.
N_GUESSES = 4


class Subject(NamedTuple):
    """A subject's trials. Some classes may have none; without labels, all count as the first."""

    trials: Trials
    is_labelled: bool

    @property
    def can_fit(self) -> bool:
        """Whether the trials are enough for a model of their own."""
        return self.is_labelled and has_spare_trials(self.trials) and min(self.trials.sizes) > 1

    @property
    def can_judge(self) -> bool:
        """Whether the trials can tell how well a model separates classes."""
        return self.is_labelled and sum(size > 0 for size in self.trials.sizes) > 1


class Latest(NamedTuple):
    """The levels of a subject's latest trials, and how many of those each class has."""

    levels: ReferenceCovariance
    counts: Tensor

    @classmethod
    def of(cls, net: DecoderNet, subject: Subject) -> "Latest":
        """Measure some trials. Without labels, their classes are taken to follow the priors."""
        trials, priors = subject.trials, to_host(require_statistics(net).priors)
        # The covariance is shrunk by the number of trials, which large weights must not inflate.
        unit = trials.n_trials / trials.counts.sum()
        levels = measure_reference(trials, net.sfreq, net.band).mixed(unit.expand(len(priors)))
        return cls(levels, trials.n_trials * (trials.priors if subject.is_labelled else priors))

    def alignment(self, net: DecoderNet) -> Tensor:
        """Return the matrix that gives these trials the levels of a network's own."""
        # Classes differ in their levels, so like is compared with like.
        return alignment(
            self.levels, require_statistics(net).levels(self.counts / self.counts.sum())
        )


class _Term(NamedTuple):
    """The log likelihoods `features @ weight.T + bias`."""

    weight: Tensor
    bias: Tensor

    @classmethod
    def none(cls, priors: Tensor) -> "_Term":
        return cls(priors.new_zeros(len(priors), 0), torch.zeros_like(priors))


def adapt_net(net: DecoderNet, subject: Subject, worth: float | None = None) -> None:
    """Give a fitted network an adaptation to a subject, under `full_precision`.

    The log likelihoods become `(1 - s) (a pool + guided) + s own`, where `s = n / (n + worth)` for
    `n` trials, and `a` is the pool's `agreement` with the labels. An earlier adaptation's own
    network is replaced if these trials are enough for a new one, and else only aligned to them.
    """
    trials, latest = subject.trials, Latest.of(net, subject)
    if not subject.can_fit and net.adaptation is not None and net.adaptation.own is not None:
        realign(net, latest)
        return
    matrix, priors = latest.alignment(net), to_host(require_statistics(net).priors)
    there = to_device(matrix, trials.example.device, trials.example.dtype)
    moved = trials.map(lambda X: aligned(X, there))
    logits, y = moved.map(net.decode).gather()
    evidence, weights = to_host(logits) - priors.log(), trials.gather_weights()
    weights = weights / weights.mean()
    share = trials.n_trials / (trials.n_trials + (worth or net.prior_sample_size))

    own, of_pool, of_own, bias = None, 1.0, 0.0, priors.log()
    if subject.can_fit:
        fit_unfitted(own := net.new_like(), trials)
        of_pool, of_own = 1 - share, share
        bias = priors.lerp(trials.priors, share).log() - share * trials.priors.log()
    guide, guided = _Guide(net, moved), _Term.none(priors)
    if guide.exists and subject.can_judge:
        guided = _Term(
            *(of_pool * t for t in guide.fit(one_hot(y, len(priors)) * weights[:, None]))
        )
    elif guide.exists and not subject.is_labelled:
        guided, of_pool = guide.fit_on_guesses(evidence, priors, weights, share), 1 - share
    if subject.can_judge:
        of_pool *= agreement(evidence, y, weights)

    term = _Term(guided.weight, bias + guided.bias - of_pool * priors.log())
    _install(net, own, matrix, (of_pool, of_own), term, trials.example)


def realign(net: DecoderNet, latest: Latest) -> None:
    """Align a network's members to the latest trials, and change nothing else."""
    if net.adaptation is None:
        like = require_statistics(net).priors
        _install(net, None, latest.alignment(net), (1, 0), _Term.none(like), like)
    assert net.adaptation is not None
    matrices = net.adaptation.alignments
    for number, member in enumerate((net, net.adaptation.own)):
        if member is not None:
            matrices[number] = to_device(latest.alignment(member), matrices.device, matrices.dtype)


def _install(
    net: DecoderNet,
    own: DecoderNet | None,
    matrix: Tensor,
    shares: tuple[float, float],
    term: _Term,
    like: Tensor,
) -> None:
    alignments = torch.stack([matrix, identity_like(matrix)])
    state = {"alignments": alignments, "shares": matrix.new_tensor(shares), **term._asdict()}
    net.adaptation = Adaptation(own, net.trainable).train(net.training)
    set_state(net.adaptation, state, require_fit(net), like)


class _Guide:
    """Fits `guided_discriminant` on a subject's trials, with the pool's contrasts as its prior."""

    def __init__(self, net: DecoderNet, trials: Trials) -> None:
        self._contrasts = to_host(require_statistics(net).contrasts)
        self.exists = self._contrasts.numel() > 0
        self._features = to_host(trials.map(net.guiding_features).gather()[0])
        self._width = net.sfreq * self._features.shape[2] / signal_shape(trials.shape)[1] / RATE

    def fit(self, members: Tensor) -> _Term:
        return _Term(*guided_discriminant(self._features, members, self._contrasts, self._width))

    def fit_on_guesses(
        self, evidence: Tensor, priors: Tensor, weights: Tensor, share: float
    ) -> _Term:
        """Take the probabilities for labels, in turns, as expectation-maximisation does.

        Guessed labels shrink the contrasts, so the term gets a `share` of the evidence's mean and
        deviation instead of its own.
        """
        total = evidence
        for _ in range(N_GUESSES):
            weight, _ = self.fit((total + priors.log()).softmax(1) * weights[:, None])
            scores = self._features.flatten(1) @ weight.T
            gain = share * _variance(evidence).sqrt() * inverse_root(_variance(scores))
            term = _Term(gain * weight, share * evidence.mean(0) - gain * scores.mean(0))
            total = (1 - share) * evidence + gain * scores + term.bias
        return term


def _variance(logits: Tensor) -> Tensor:
    return (logits - logits.mean(1, keepdim=True)).var(0, correction=0).sum()
