"""Adapting a pooled network to a subject: alignment, and a mixture with the subject's own model."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.checks import require
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import to_device, to_host
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import as_weights
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Trials, numbered_trials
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

# Without labels, the guided discriminant is fitted this many times on pseudo-labels.
N_PSEUDO_LABEL_ROUNDS = 4


def calibration_trials(recording: Recording, info: DataInfo, classes: np.ndarray) -> Recording:
    """Check the labels of trials that adapt a model, and leave out the trials of weight 0.

    They may lack some classes, or all labels. The events of epochs do not count as labels.
    """
    require(len(recording) > 0, "The number of trials", "at least 1", 0)
    recording = recording.without_zero_weights()
    if recording.y is not None and not recording.labels_are_events:
        return replace(recording, y=classes[recording.class_indices(info)])
    if {*(info.event_id or ())} & {*(recording.info.event_id or ())}:
        warnings.warn(
            "Without y, the trials count as unlabelled and the epochs' events are not used. "
            "Pass y=epochs.events[:, 2] to use them.",
            stacklevel=4,
        )
    return replace(recording, y=None, labels_are_events=False)


def subject_trials(
    recording: Recording, classes: np.ndarray, device: torch.device | None = None
) -> Trials:
    """Return `calibration_trials` for a fit. Trials without labels all get the same class."""
    weights = as_weights(recording.weights, len(recording))
    recording = replace(recording, weights=weights).without_zero_weights()
    X = to_device(recording.X, device or recording.X.device)
    given = None if recording.weights is None else torch.from_numpy(recording.weights)
    if recording.y is None:
        return numbered_trials(X, torch.zeros(len(X), dtype=torch.long), np.arange(1), given)
    return numbered_trials(X, torch.from_numpy(classes.searchsorted(recording.y)), classes, given)


def is_labelled(trials: Trials) -> bool:
    """Return whether `subject_trials` had labels."""
    return len(trials.classes) > 1


def can_fit(trials: Trials) -> bool:
    """Return whether a subject's trials are enough for a subject model."""
    return is_labelled(trials) and has_spare_trials(trials) and min(trials.sizes) > 1


def keeps_subject_model(net: DecoderNet, trials: Trials) -> bool:
    """Return whether a network has a subject model that these trials are too few to replace."""
    return net.adaptation is not None and net.adaptation.own is not None and not can_fit(trials)


class SubjectReference(NamedTuple):
    """The reference covariance of a subject's trials, and how many of them each class has."""

    covariance: ReferenceCovariance
    counts: Tensor

    @classmethod
    def of(cls, net: DecoderNet, trials: Trials) -> "SubjectReference":
        """Measure some trials. Without labels, their classes are taken to follow the priors."""
        # The covariance is shrunk by the number of trials, which large weights must not inflate.
        unit = trials.n_trials / trials.counts.sum()
        by_class = measure_reference(trials, net.sfreq, net.band)
        priors = trials.priors if is_labelled(trials) else to_host(require_statistics(net).priors)
        return cls(by_class.mixed(unit.expand(len(trials.classes))), trials.n_trials * priors)

    def alignment(self, net: DecoderNet) -> Tensor:
        """Return the matrix that gives these trials the reference covariance of a network's fit."""
        # Classes differ in their covariance, so the target has the same mixture of classes.
        target = require_statistics(net).reference_covariance(self.counts / self.counts.sum())
        return alignment(self.covariance, target)


class _LinearTerm(NamedTuple):
    """The log likelihoods `features @ weight.T + bias`."""

    weight: Tensor
    bias: Tensor

    @classmethod
    def zero(cls, priors: Tensor) -> "_LinearTerm":
        return cls(priors.new_zeros(len(priors), 0), torch.zeros_like(priors))


def adapt_net(net: DecoderNet, trials: Trials, prior_sample_size: float | None = None) -> None:
    """Give a fitted network an adaptation to a subject's trials, under `full_precision`.

    The log likelihoods become `(1 - s) (a pooled + guided) + s subject`. For `n` trials,
    `s = n / (n + prior_sample_size)`, and `a` is the pooled model's `agreement` with the labels. An
    earlier subject model is replaced if these trials are enough for a new one, and otherwise it is
    only aligned to them.
    """
    reference = SubjectReference.of(net, trials)
    if keeps_subject_model(net, trials):
        realign(net, reference)
        return
    matrix, priors = reference.alignment(net), to_host(require_statistics(net).priors)
    on_device = to_device(matrix, trials.example.device, trials.example.dtype)
    aligned_trials = trials.map(lambda X: aligned(X, on_device))
    logits, y = aligned_trials.map(net.decode).gather()
    evidence, weights = to_host(logits) - priors.log(), trials.gather_weights()
    weights = weights / weights.mean()
    share = trials.n_trials / (trials.n_trials + (prior_sample_size or net.prior_sample_size))
    has_two_classes = sum(size > 0 for size in trials.sizes) > 1

    subject_model, pooled_share, subject_share, bias = None, 1.0, 0.0, priors.log()
    if can_fit(trials):
        fit_unfitted(subject_model := net.new_like(), trials)
        pooled_share, subject_share = 1 - share, share
        bias = priors.lerp(trials.priors, share).log() - share * trials.priors.log()
    guide, guided = _GuidedDiscriminant(net, aligned_trials), _LinearTerm.zero(priors)
    if guide.exists and has_two_classes:
        term = guide.fit(one_hot(y, len(priors)) * weights[:, None])
        guided = _LinearTerm(pooled_share * term.weight, pooled_share * term.bias)
    elif guide.exists and not is_labelled(trials):
        guided, pooled_share = guide.fit_pseudo_labels(evidence, priors, weights, share), 1 - share
    if has_two_classes:
        pooled_share *= agreement(evidence, y, weights)

    term = _LinearTerm(guided.weight, bias + guided.bias - pooled_share * priors.log())
    _install(net, subject_model, matrix, (pooled_share, subject_share), term, trials.example)


def realign(net: DecoderNet, reference: SubjectReference) -> None:
    """Align the pooled model and any subject model to a reference, and change nothing else."""
    if net.adaptation is None:
        like = require_statistics(net).priors
        _install(net, None, reference.alignment(net), (1, 0), _LinearTerm.zero(like), like)
    assert net.adaptation is not None
    matrices = net.adaptation.alignments
    for index, model in enumerate((net, net.adaptation.own)):
        if model is not None:
            matrices[index] = to_device(reference.alignment(model), matrices.device, matrices.dtype)


def _install(
    net: DecoderNet,
    subject_model: DecoderNet | None,
    matrix: Tensor,
    shares: tuple[float, float],
    term: _LinearTerm,
    like: Tensor,
) -> None:
    alignments = torch.stack([matrix, identity_like(matrix)])
    state = {"alignments": alignments, "shares": matrix.new_tensor(shares), **term._asdict()}
    net.adaptation = Adaptation(subject_model, net.trainable).train(net.training)
    set_state(net.adaptation, state, require_fit(net), like)


class _GuidedDiscriminant:
    """Fits `guided_discriminant` on a subject's trials, with the pooled contrasts as its prior."""

    def __init__(self, net: DecoderNet, trials: Trials) -> None:
        self._contrasts = to_host(require_statistics(net).contrasts)
        self.exists = self._contrasts.numel() > 0
        self._features = to_host(trials.map(net.guiding_features).gather()[0])
        self._width = net.sfreq * self._features.shape[2] / signal_shape(trials.shape)[1] / RATE

    def fit(self, memberships: Tensor) -> _LinearTerm:
        """Fit on each trial's weight in each class, (trials, classes)."""
        features, contrasts = self._features, self._contrasts
        return _LinearTerm(*guided_discriminant(features, memberships, contrasts, self._width))

    def fit_pseudo_labels(
        self, evidence: Tensor, priors: Tensor, weights: Tensor, share: float
    ) -> _LinearTerm:
        """Fit on the model's own probabilities in several rounds, as expectation-maximisation does.

        Pseudo-labels shrink the contrasts, so the term is given a `share` of the mean and the
        deviation of the pooled model's `evidence` instead of its own.
        """
        total = evidence
        for _ in range(N_PSEUDO_LABEL_ROUNDS):
            weight, _ = self.fit((total + priors.log()).softmax(1) * weights[:, None])
            scores = self._features.flatten(1) @ weight.T
            gain = share * _variance(evidence).sqrt() * inverse_root(_variance(scores))
            term = _LinearTerm(gain * weight, share * evidence.mean(0) - gain * scores.mean(0))
            total = (1 - share) * evidence + gain * scores + term.bias
        return term


def _variance(logits: Tensor) -> Tensor:
    return (logits - logits.mean(1, keepdim=True)).var(0, correction=0).sum()
