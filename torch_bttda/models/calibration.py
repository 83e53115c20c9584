"""From held-out scores to calibrated logits. `y` holds class numbers."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.data.trials import Trials
from torch_bttda.frontends.signals import steps
from torch_bttda.models.folds import FitEach, held_out_scores
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.state import State

# How strongly the members' weights are held to their prior shares.
STIFFNESS = 20.0
# The slope of other subjects' logits on a new one is a mixture of normal distributions: they hold,
# are useless, or are reversed. Each has its share, mean and deviation.
SLOPE_PRIOR = (0.85, 1.0, 0.5), (0.1, 0.0, 0.1), (0.05, -1.0, 0.5)


class Calibration(FittedLayer):
    """Turn a model's scores into logits, by a slope and biases that cross-validation finds.

    `fit_scores` fits such models on several sets of trials, and returns their functions to (trials,
    classes) scores. Training may change `bias`, but not the slope: it would inflate that.
    """

    axes = {"slope": (), "bias": ("classes",)}
    parameter_names = ("bias",)

    def __init__(self, fit_scores: FitEach, trainable: bool) -> None:
        super().__init__(trainable)
        self.fit_scores = fit_scores

    def forward(self, X: Tensor, scores: Tensor) -> Tensor:
        """Return logits, (trials, classes). Only a fit needs the trials `X` behind the scores."""
        require_fit(self)
        return self.slope.to(scores.dtype) * scores + self.bias.to(scores.dtype)

    def fit_state(self, trials: Trials) -> State:
        trials, shift = weights_within_classes(trials)
        scores, y, weights = held_out_scores(trials, self.fit_scores, lambda X: X)
        slope, bias = calibrate(scores, y, trials.priors, weights)
        return {"slope": slope, "bias": bias + shift}


def weights_within_classes(trials: Trials) -> tuple[Trials, Tensor]:
    """Return the trials with weights that average 1 in each class, and a shift for the logits.

    Weighing a whole class up adds no knowledge of it. It only multiplies the class's prior, which
    is to add `log(mean weight)` to its logit.
    """
    mean = trials.counts / torch.tensor(trials.sizes)
    if trials.weights is None:
        return trials, mean.log()
    index = torch.cat([index.cpu() for _, index in trials.read()])
    return replace(trials, weights=trials.weights / mean[index]), (mean / mean.mean()).log()


def weigh_members(
    scores: Tensor, y: Tensor, of_trials: Tensor, shares: Tensor, priors: Tensor
) -> Tensor:
    """Return weights that sum to 1, for held-out scores of shape (trials, classes, members).

    They come from a logistic regression that is shrunk towards `shares`; none is negative.
    `of_trials` are the trials' own weights.
    """
    n_trials, n_classes, n_members = scores.shape
    slope, bias = calibrate(scores @ shares, y, priors, of_trials)
    intercepts = scores.new_ones(n_classes).diag().expand(n_trials, -1, -1)
    design, targets = torch.cat([scores, intercepts], 2), one_hot(y, n_classes)[..., None]
    start = weights = torch.cat([slope * shares, bias])
    penalty = scores.new_tensor([STIFFNESS / max(float(slope), 1)] * n_members + [0.1] * n_classes)
    for _ in range(5):  # Newton's steps
        p = (design @ weights).softmax(1)[..., None]
        centred = design - (p * design).sum(1, keepdim=True)
        weighted = centred * of_trials[:, None, None]
        hessian = (p * weighted).flatten(0, 1).T @ centred.flatten(0, 1) + penalty.diag()
        gradient = (targets * weighted).sum((0, 1)) - penalty * (weights - start)
        weights = weights + torch.linalg.solve(hessian, gradient)
    weights = weights[:n_members].clamp(min=0) + 1e-3 * shares
    return weights / weights.sum()


def calibrate(scores: Tensor, y: Tensor, priors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope and the biases that turn held-out (trials, classes) scores into logits.

    The slope is the posterior mean under a log-normal prior around 1: it is never negative, and
    finite even if no trial was missed. The biases make the mean probabilities equal the priors.
    """
    log_slopes = steps(71) / 10 - 3
    likelihoods = _log_likelihoods(scores, log_slopes.exp(), y, priors, weights)
    slope = ((likelihoods - log_slopes**2 / 2).softmax(0) @ log_slopes).exp()
    return slope, balancing_biases(slope * scores, priors, weights)


def agreement(scores: Tensor, y: Tensor, weights: Tensor) -> float:
    """Return how far other subjects' (trials, classes) logits hold for these trials, in [-1, 1].

    It is the posterior mean of a ramp in their slope, from 0 at 0.2 to 1 at 0.5 and likewise below
    0, so logits that are merely overconfident keep their weight. At least two classes must occur.
    """
    present, y = y.unique(return_inverse=True)
    priors, slopes = y.bincount(weights) / weights.sum(), steps(81) / 20 - 2
    share, centre, width = slopes.new_tensor(SLOPE_PRIOR).T[..., None]
    prior = (share / width * (-(((slopes - centre) / width) ** 2) / 2).exp()).sum(0)
    likelihoods = _log_likelihoods(scores[:, present], slopes, y, priors, weights)
    ramp = ((slopes.abs() - 0.2) / 0.3).clamp(0, 1) * slopes.sign()
    return float((likelihoods + prior.log()).softmax(0) @ ramp)


def balancing_biases(logits: Tensor, priors: Tensor, weights: Tensor) -> Tensor:
    """Return the biases that make the mean probabilities of some logits equal the priors."""
    return _biases(logits.T[None], priors, weights).flatten()


def _log_likelihoods(
    scores: Tensor, slopes: Tensor, y: Tensor, priors: Tensor, weights: Tensor
) -> Tensor:
    """Return the labels' log likelihood under each slope, with the biases that suit it."""
    logits, targets = slopes[:, None, None] * scores.T, one_hot(y, len(priors)).T * weights
    return ((logits + _biases(logits, priors, weights)).log_softmax(1) * targets).sum((1, 2))


def _biases(logits: Tensor, priors: Tensor, weights: Tensor) -> Tensor:
    """Balance sets of logits, (sets, classes, trials), by iterative scaling."""
    wanted, shares = priors.log()[:, None], (weights / weights.sum())[:, None]
    biases = wanted.expand(len(logits), -1, 1)
    for _ in range(30):
        found = ((logits + biases).softmax(1) @ shares).clamp(min=1e-300).log()
        biases = biases + wanted - found
    return biases
