"""Probability calibration: one slope, and a bias for each class, from held-out scores."""

import torch
from torch import Tensor

from torch_bttda.core.tensor import reciprocal

# The slope has the gamma prior `slope ** POWER * exp(-slope / SCALE)`.
SLOPE_POWER, SLOPE_SCALE = 0.25, 2.0
# The targets are smoothed as if each class had so many more right and wrong labels.
PSEUDO_COUNT = 0.5
MAX_NEWTON_STEPS = 100


def calibrate(
    scores: Tensor, classes: Tensor, priors: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit the logits `slope * scores + bias` by logistic regression, with Newton's method.

    The slope's prior keeps it positive and below its standard error if the scores are useless.
    The targets are smoothed as in Platt scaling, in case the scores separate the classes.

    Parameters
    ----------
    scores : Tensor, shape (trials, classes)
        Held-out scores, with a within-class variance of the order of 1.
    classes : Tensor, shape (trials,)
        The class indices of the trials. Not every class need occur.
    priors : Tensor, shape (classes,)
        The classes' shares that the logits are to reflect.
    weights : Tensor, shape (trials,)
        The weights of the trials.

    Returns
    -------
    slope : Tensor, shape ()
    bias : Tensor, shape (classes,)
    """
    n_classes, n_trials = scores.shape[1], float(weights.sum())
    targets = _smoothed_targets(scores, classes, weights)
    log_shares = (weights @ targets / n_trials).log()

    def log_posterior(parameters: Tensor) -> Tensor:
        slope, bias = parameters[0], parameters[1:]
        likelihood = weights @ (targets * (slope * scores + bias).log_softmax(1)).sum(1)
        return likelihood + SLOPE_POWER * slope.log() - slope / SLOPE_SCALE

    parameters = torch.cat([scores.new_ones(1), log_shares])
    for _ in range(MAX_NEWTON_STEPS):
        slope = parameters[0]
        p = (slope * scores + parameters[1:]).softmax(1)
        errors, mass = weights[:, None] * (targets - p), weights[:, None] * p
        of_slope = (errors * scores).sum() + SLOPE_POWER / slope - 1 / SLOPE_SCALE
        gradient = torch.cat([of_slope[None], errors.sum(0)])

        spread = scores - (p * scores).sum(1, keepdim=True)
        curvature = scores.new_empty(n_classes + 1, n_classes + 1)
        curvature[0, 0] = (mass * spread**2).sum() + SLOPE_POWER / slope**2
        curvature[0, 1:] = curvature[1:, 0] = (mass * spread).sum(0)
        # Adding the same to every bias changes nothing, so a constant pins that direction.
        curvature[1:, 1:] = mass.sum(0).diag() - mass.T @ p + n_trials / n_classes
        curvature.diagonal().mul_(1 + 1e-12)

        step, before = torch.linalg.solve(curvature, gradient), log_posterior(parameters)
        if gradient @ step < 1e-12 * n_trials and slope + step[0] > 0:
            parameters = parameters + step
            break
        # A negative slope gives NaN, which fails the comparison too.
        while not log_posterior(parameters + step) >= before and step.abs().max() > 1e-30:
            step = step / 2
        parameters = parameters + step
    return parameters[0], parameters[1:] + priors.log() - log_shares


def _smoothed_targets(scores: Tensor, classes: Tensor, weights: Tensor) -> Tensor:
    """Return (trials, classes) targets, each of which gives some doubt to the classes near its own.

    Doubt on distant classes would flatten the slope. Two classes give each other the same amount,
    or the boundary between them would move.
    """
    is_own = torch.eye(scores.shape[1], dtype=torch.bool)
    members = is_own[classes].T * weights
    counts = members.sum(1, keepdim=True)
    means = members @ scores * reciprocal(counts)
    rivals = (means - means.diagonal() / 2).masked_fill(is_own, -torch.inf).softmax(1)
    targets = torch.where(is_own, counts + PSEUDO_COUNT, PSEUDO_COUNT * (rivals + rivals.T) / 2)
    return (targets / targets.sum(1, keepdim=True))[classes]
