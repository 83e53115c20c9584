"""Adapting a pooled network to a subject: alignment, and a mixture with the subject's own model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import chunk_size, split, to_device, to_host
from torch_bttda.data.trials import Step, Trials
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.frontends.evoked import RATE
from torch_bttda.frontends.reference import (
    aligned,
)
from torch_bttda.frontends.whitening import inverse_root
from torch_bttda.models.decoder import Adaptation, DecoderNet, require_statistics
from torch_bttda.models.folds import held_out_scores
from torch_bttda.models.stationary import guided_discriminant
from torch_bttda.nn.base import require_fit, set_state
from torch_bttda.transfer.evidence import Support, weigh_evidence
from torch_bttda.transfer.subject import SubjectReference, can_fit, is_labelled

# Without labels, the guided discriminant is fitted this many times on pseudo-labels.
N_PSEUDO_LABEL_ROUNDS = 4
# Labels that are less likely than this to have no signal need no more evidence.
CONCLUSIVE = 0.02


def keeps_subject_model(net: DecoderNet, trials: Trials) -> bool:
    """Return whether a network has a subject model that these trials are too few to replace."""
    return net.adaptation is not None and net.adaptation.own is not None and not can_fit(trials)


class Readout(NamedTuple):
    """The log likelihoods `share * pooled + guiding_features @ weight.T + bias`."""

    share: Tensor
    weight: Tensor
    bias: Tensor

    @classmethod
    def pooled(cls, net: DecoderNet) -> "Readout":
        """Return the pooled model alone."""
        zeros = 0 * to_host(require_statistics(net).contrasts).flatten(1)
        return cls(zeros.new_ones(()), zeros, zeros.sum(1))

    @classmethod
    def mixture(cls, *terms: tuple[float, "Readout"]) -> "Readout":
        """Return the sum of some (weight, readout) terms."""
        return cls(*(torch.stack([w * term[k] for w, term in terms]).sum(0) for k in range(3)))

    def __call__(self, pooled: Tensor, features: Tensor) -> Tensor:
        return self.share * pooled + features.flatten(1) @ self.weight.T + self.bias


def adapt_net(
    net: DecoderNet,
    trials: Trials,
    prior_sample_size: float | None = None,
    start: Readout | None = None,
) -> Readout:
    """Give a fitted network an adaptation to a subject's trials, under `full_precision`.

    With `Support` (q, a, b) and `s = n / (n + prior_sample_size)` for `n` trials, the log
    likelihoods become `q unlabelled + (1 - s) (a pooled + b guided) + s b subject`, where
    `unlabelled` is what the same trials would give without labels. A network without a guided
    discriminant has `b = 1 - q`. An earlier subject model is replaced if these trials are enough
    for a new one, and otherwise it is only aligned to them.

    Returns the readout that was installed. If the trials had no labels, a later call can take it as
    its `start`, in the place of the pooled model.
    """
    reference, start = SubjectReference.of(net, trials), start or Readout.pooled(net)
    if keeps_subject_model(net, trials):
        realign(net, reference, trials)
        return start
    session = _Session(net, trials, reference, start)
    share = trials.n_trials / (trials.n_trials + (prior_sample_size or net.prior_sample_size))
    readout, subject_model, subject_share, priors = start, None, 0.0, session.priors
    if not is_labelled(trials):
        readout = session.fit_pseudo_labels(share)
    elif sum(size > 0 for size in trials.sizes) > 1:
        (support := session.support()).warn_if_no_signal()
        unlabelled = session.fit_pseudo_labels(share) if support.no_signal > CONCLUSIVE else start
        if can_fit(trials):
            fit_unfitted(subject_model := net.new_like(), trials)
            # A fit has already scaled its logits by its own held-out scores. Only the guided
            # discriminant's tell anything more than whether there is a signal.
            held = support.subject if session.is_guided else 1 - support.no_signal
            subject_share, priors = share * held, priors.lerp(trials.priors, share)
        else:
            share = 0.0
        readout = Readout.mixture(
            (support.no_signal, unlabelled),
            ((1 - share) * support.pooled, start),
            ((1 - share) * support.subject, session.fit_guided(trials)),
        )
    # The two models' logits hold the log priors of their own trials.
    bias = readout.bias + priors.log() - readout.share * session.priors.log()
    if subject_model is not None:
        bias = bias - subject_share * trials.priors.log()
    _install(net, readout._replace(bias=bias), subject_model, subject_share, trials.example)
    _align(net, 0, session.matrix, session.offset)
    return readout


def realign(net: DecoderNet, reference: SubjectReference, trials: Trials) -> None:
    """Align the pooled model and any subject model to a reference, and change nothing else.

    `trials` are some of the subject's, for `SubjectReference.offset`.
    """
    if net.adaptation is None:
        _install(net, Readout.pooled(net), None, 0.0, require_statistics(net).priors)
    assert net.adaptation is not None
    for index, model in enumerate((net, net.adaptation.own)):
        if model is not None:
            _align(net, index, reference.alignment(model), reference.offset(model, trials))


def _install(
    net: DecoderNet, readout: Readout, subject_model: DecoderNet | None, share: float, like: Tensor
) -> None:
    """Give a network a new `Adaptation`, which does not align yet."""
    n_channels = signal_shape(require_fit(net))[0]
    state = {
        "alignments": readout.bias.new_ones(2, n_channels).diag_embed(),
        "offsets": readout.bias.new_zeros(2, len(readout.bias)),
        "shares": readout.bias.new_tensor([float(readout.share), share]),
        # Without a guided discriminant, the features need not be computed.
        "weight": readout.weight if readout.weight.any() else readout.weight[:, :0],
        "bias": readout.bias,
    }
    net.adaptation = Adaptation(subject_model, net.trainable).train(net.training)
    set_state(net.adaptation, state, require_fit(net), like)


def _align(net: DecoderNet, index: int, matrix: Tensor, offset: Tensor) -> None:
    """Set the alignment of the pooled model, for the index 0, or of the subject model."""
    assert net.adaptation is not None
    for buffer, value in ((net.adaptation.alignments, matrix), (net.adaptation.offsets, offset)):
        buffer[index] = to_device(value, buffer.device, buffer.dtype)


class _Session:
    """A subject's trials as a pooled network sees them, and what can be fitted on them."""

    def __init__(
        self, net: DecoderNet, trials: Trials, reference: SubjectReference, start: Readout
    ) -> None:
        self.priors = to_host(require_statistics(net).priors)
        self.matrix, self.offset = reference.alignment(net), reference.offset(net, trials)
        self._net, self._trials, self._start = net, trials, start
        self._contrasts = to_host(require_statistics(net).contrasts)
        self.is_guided = self._contrasts.numel() > 0
        X, self._y = trials.gather(trials.example.device)
        self._pooled, self._features = self._pooled_of(X), self._features_of(X)
        self._weights = trials.gather_weights() / trials.gather_weights().mean()

    def support(self) -> Support:
        """Weigh the pooled model against held-out scores of what the labels can teach."""
        if self.is_guided and can_fit(self._trials):
            support = self._cross_validate(self._guided_scorer)
        else:
            pooled = self._start(self._pooled, self._features)
            logits = torch.stack([pooled, 0 * pooled], 2)
            support = weigh_evidence(logits, self._y.cpu(), self._weights)
        if support.no_signal < CONCLUSIVE or not can_fit(self._trials):
            return support
        # The subject model takes long to cross-validate. For evoked responses its scores are also
        # noisier than the guided ones, so they decide only if they find what those have missed.
        second = self._cross_validate(self._subject_scorer)
        return second if second.no_signal < CONCLUSIVE or not self.is_guided else support

    def fit_guided(self, trials: Trials) -> Readout:
        """Fit the guided discriminant on some of the trials and their labels."""
        X, y = trials.gather(trials.example.device)
        weights = trials.gather_weights() / trials.gather_weights().mean()
        memberships = one_hot(y.cpu(), len(self.priors)) * weights[:, None]
        return self._discriminant(self._features_of(X), memberships)

    def fit_pseudo_labels(self, share: float) -> Readout:
        """Fit on the model's own probabilities in several rounds, as expectation-maximisation does.

        Pseudo-labels shrink the contrasts, so the discriminant is given the mean and the deviation
        of the pooled model's log likelihoods instead of its own, and then a `share` beside them.
        """
        readout, inputs = self._start, (self._pooled, self._features)
        pooled = readout(*inputs)
        for _ in range(N_PSEUDO_LABEL_ROUNDS if self.is_guided else 0):
            memberships = (readout(*inputs) + self.priors.log()).softmax(1) * self._weights[:, None]
            guided = self._discriminant(self._features, memberships)
            scores = self._features.flatten(1) @ guided.weight.T
            gain = _variance(pooled).sqrt() * inverse_root(_variance(scores))
            guided = guided._replace(
                weight=gain * guided.weight, bias=pooled.mean(0) - gain * scores.mean(0)
            )
            readout = Readout.mixture((1 - share, self._start), (share, guided))
        return readout

    def _discriminant(self, features: Tensor, memberships: Tensor) -> Readout:
        """Fit `guided_discriminant` on each trial's weight in each class, (trials, classes)."""
        nothing = Readout.mixture((0, self._start))
        if not self.is_guided:
            return nothing
        width = self._net.sfreq * features.shape[2] / signal_shape(self._trials.shape)[1] / RATE
        weight, bias = guided_discriminant(features, memberships, self._contrasts, width)
        return nothing._replace(weight=weight, bias=bias)

    def _cross_validate(self, scorer: Callable[[Trials], Step]) -> Support:
        """Weigh the pooled model against the held-out scores of models that `scorer` fits."""

        def beside_pooled(score: Step) -> Step:
            return lambda X: torch.stack(
                [self._start(self._pooled_of(X), self._features_of(X)), score(X)], 2
            )

        def fit_each(folds: Sequence[Trials]) -> list[Step]:
            return [beside_pooled(scorer(fold)) for fold in folds]

        return weigh_evidence(*held_out_scores(self._trials, fit_each, self._aligned))

    def _guided_scorer(self, trials: Trials) -> Step:
        guided = self.fit_guided(trials)
        return lambda X: self._features_of(X).flatten(1) @ guided.weight.T + guided.bias

    def _subject_scorer(self, trials: Trials) -> Step:
        if not can_fit(trials):
            return lambda X: self.priors.new_zeros(len(X), len(self.priors))
        fit_unfitted(model := self._net.new_like(), trials)
        return lambda X: to_host(model(X)) - trials.priors.log()

    def _aligned(self, X: Tensor) -> Tensor:
        return aligned(X, self._trials.like(self.matrix))

    def _pooled_of(self, X: Tensor) -> Tensor:
        """Return the pooled model's log likelihoods, on the host."""
        return self._in_chunks(self._net.decode, X) + self.offset - self.priors.log()

    def _features_of(self, X: Tensor) -> Tensor:
        return self._in_chunks(self._net.guiding_features, X)

    def _in_chunks(self, step: Step, X: Tensor) -> Tensor:
        chunks = split(X, chunk_size(self._trials.example))
        return torch.cat([to_host(step(self._aligned(chunk))) for chunk in chunks])


def _variance(logits: Tensor) -> Tensor:
    return (logits - logits.mean(1, keepdim=True)).var(0, correction=0).sum()
