"""From held-out scores to calibrated logits. `y` holds class numbers."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.frontends.signals import steps
from torch_bttda.inputs.trials import Trials
from torch_bttda.models.folds import FitEach, held_out_scores
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.state import State

# How strongly the members' weights are held to their prior shares.
STIFFNESS = 20.0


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
    logits = log_slopes.exp()[:, None, None] * scores.T
    targets = one_hot(y, len(priors)).T * weights
    likelihoods = (logits + _biases(logits, priors, weights)).log_softmax(1) * targets
    slope = ((likelihoods.sum((1, 2)) - log_slopes**2 / 2).softmax(0) @ log_slopes).exp()
    return slope, _biases(slope * scores.T[None], priors, weights).flatten()


def _biases(logits: Tensor, priors: Tensor, weights: Tensor) -> Tensor:
    """Balance sets of logits, (sets, classes, trials), by iterative scaling."""
    wanted, shares = priors.log()[:, None], (weights / weights.sum())[:, None]
    biases = wanted.expand(len(logits), -1, 1)
    for _ in range(30):
        found = ((logits + biases).softmax(1) @ shares).clamp(min=1e-300).log()
        biases = biases + wanted - found
    return biases
