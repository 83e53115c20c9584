"""How far a new subject's labels support the pooled model, and the models fitted on them."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.frontends.signals import steps
from torch_bttda.models.calibration import log_likelihoods

# The prior probability that labels are unrelated to their trials, as when a subject is idle.
NO_SIGNAL_PRIOR = 0.2
# Otherwise, the prior on the slope of the pooled model's logits is a mixture of normal
# distributions (probability, mean, deviation), for logits that transfer, are useless, or reversed.
POOLED_PRIOR = (0.65, 1.0, 0.5), (0.05, 0.0, 0.1), (0.1, -1.0, 0.5)
# The prior on the slope of the subject's own held-out logits, which is never negative.
SUBJECT_PRIOR = ((1.0, 1.0, 0.5),)


class Support(NamedTuple):
    """Posterior weights, from `weigh_evidence`.

    Attributes
    ----------
    no_signal : float
        The probability that the labels are unrelated to their trials.
    pooled, subject : float
        How far each model counts, if they are related, times the probability of that. The pooled
        model's weight is negative if it is reversed.
    """

    no_signal: float
    pooled: float
    subject: float

    def warn_if_no_signal(self) -> None:
        """Tell the user if the labels are more likely than not to be unrelated to their trials."""
        if self.no_signal > 0.5:
            warnings.warn(
                "The labels show no signal in the new trials so far, so they count little. Check "
                "that they belong to these trials, and that the subject attended to the task.",
                stacklevel=5,
            )


def weigh_evidence(logits: Tensor, y: Tensor, weights: Tensor) -> Support:
    """Weigh two models by a Bayesian logistic regression of the labels on their logits.

    `logits`, (trials, classes, 2), are the pooled model's, and the held-out ones of what was fitted
    on the subject, or zeros. The posterior of the two slopes is computed on a grid. At least two
    classes must occur among the class indices `y`.
    """
    present, y = y.unique(return_inverse=True)
    weights = weights * weights.sum() / weights.square().sum()  # they sum to the effective size
    pooled, subject = (steps(21) - 10) / 5, steps(11) / 5
    slopes = torch.cartesian_prod(pooled, subject)
    mixed = torch.einsum("sm,ncm->scn", slopes, logits[:, present])
    grid = log_likelihoods(mixed, y, y.bincount(weights) / weights.sum(), weights).view(21, 11)
    # Cross-validation uses each pair of trials twice, once to fit and once to score. So what the
    # held-out logits add to the likelihood counts half, or chance would pass for evidence.
    grid = (grid + grid[:, :1]) / 2
    # Labels without signal come first, with both slopes 0.
    slopes = torch.cat([slopes.new_zeros(1, 2), slopes])
    likelihoods = torch.cat([grid[pooled == 0, 0], grid.flatten()])
    prior = torch.outer(_mixture(pooled, POOLED_PRIOR), _mixture(subject, SUBJECT_PRIOR))
    prior = torch.cat([prior.new_tensor([NO_SIGNAL_PRIOR]), prior.flatten()])
    posterior = (likelihoods + prior.log()).softmax(0)
    # A small slope may only mean that the subject was idle for a while. So the pooled model counts
    # in full if it points the right way. All else rests on these labels, and counts as its slope.
    shares = slopes.clamp(-1, 1)
    shares[slopes[:, 0] > 0, 0] = 1
    return Support(float(posterior[0]), *(posterior @ shares).tolist())


def _mixture(grid: Tensor, components: tuple[tuple[float, float, float], ...]) -> Tensor:
    """Return the probabilities of a grid's points under a mixture of normal distributions."""
    probability, mean, deviation = grid.new_tensor(components).T[..., None]
    return (probability * (-(((grid - mean) / deviation) ** 2) / 2).softmax(1)).sum(0)
