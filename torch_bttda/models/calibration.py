"""Stacking and probability calibration: from held-out scores to calibrated logits.

Throughout, `y` holds class indices, `priors` the classes' shares, and `weights` or `sample_weights`
one weight for each trial.
"""

from dataclasses import replace

import torch
from sklearn.linear_model import LinearRegression
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.data.trials import Trials
from torch_bttda.frontends.signals import steps
from torch_bttda.frontends.whitening import identity_like, inverse_root
from torch_bttda.models.folds import FitEach, held_out_scores
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.state import State

# The strength with which `logistic_stacking` shrinks the weights towards their prior values.
LOGISTIC_PENALTY = 20.0
# The strength with which `least_squares_stacking` shrinks towards equal weights, in trials.
LEAST_SQUARES_PENALTY = 8.0


class Calibration(FittedLayer):
    """Turn a model's scores into calibrated logits, by a cross-validated slope and biases.

    Parameters
    ----------
    fit_scores : callable
        Fits one such model on each of several sets of trials, and returns for each the function
        from trials to (trials, classes) scores.
    trainable : bool
        Let training change `bias`. The slope stays fixed, since training would inflate it.
    """

    axes = {"slope": (), "bias": ("classes",)}
    parameter_names = ("bias",)
    reads_groups = True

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

    Raising the weight of a whole class adds no information about it. It only multiplies the class's
    prior, which is the same as adding `log(mean weight)` to its logit.
    """
    mean = trials.counts / torch.tensor(trials.sizes)
    if trials.weights is None:
        return trials, mean.log()
    index = torch.cat([index.cpu() for _, index in trials.read()])
    return replace(trials, weights=trials.weights / mean[index]), (mean / mean.mean()).log()


def logistic_stacking(
    scores: Tensor, y: Tensor, sample_weights: Tensor, prior_weights: Tensor, priors: Tensor
) -> Tensor:
    """Return the base models' weights, from their held-out (trials, classes, models) scores.

    The weights come from a logistic regression that is shrunk towards `prior_weights`. They are not
    negative, and sum to 1.
    """
    n_trials, n_classes, n_models = scores.shape
    slope, bias = calibrate(scores @ prior_weights, y, priors, sample_weights)
    intercepts = scores.new_ones(n_classes).diag().expand(n_trials, -1, -1)
    design, targets = torch.cat([scores, intercepts], 2), one_hot(y, n_classes)[..., None]
    start = weights = torch.cat([slope * prior_weights, bias])
    penalty = scores.new_tensor(
        [LOGISTIC_PENALTY / max(float(slope), 1)] * n_models + [0.1] * n_classes
    )
    for _ in range(5):  # Newton's steps
        p = (design @ weights).softmax(1)[..., None]
        centred = design - (p * design).sum(1, keepdim=True)
        weighted = centred * sample_weights[:, None, None]
        hessian = (p * weighted).flatten(0, 1).T @ centred.flatten(0, 1) + penalty.diag()
        gradient = (targets * weighted).sum((0, 1)) - penalty * (weights - start)
        weights = weights + torch.linalg.solve(hessian, gradient)
    weights = weights[:n_models].clamp(min=0) + 1e-3 * prior_weights
    return weights / weights.sum()


def calibrate(scores: Tensor, y: Tensor, priors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope and the biases that turn held-out (trials, classes) scores into logits.

    The slope is the posterior mean under a log-normal prior around 1: it is never negative, and
    finite even if no trial was misclassified. The biases make the mean probabilities equal the
    priors.
    """
    log_slopes = steps(71) / 10 - 3
    likelihoods = log_likelihoods(log_slopes.exp()[:, None, None] * scores.T, y, priors, weights)
    slope = ((likelihoods - log_slopes**2 / 2).softmax(0) @ log_slopes).exp()
    return slope, balancing_biases(slope * scores, priors, weights)


def balancing_biases(logits: Tensor, priors: Tensor, weights: Tensor) -> Tensor:
    """Return the biases that make the mean probabilities of some logits equal the priors."""
    return _biases(logits.T[None], priors, weights).flatten()


def log_likelihoods(logits: Tensor, y: Tensor, priors: Tensor, weights: Tensor) -> Tensor:
    """Return the labels' log likelihood under (sets, classes, trials) logits, each balanced."""
    targets = one_hot(y, len(priors)).T * weights
    return ((logits + _biases(logits, priors, weights)).log_softmax(1) * targets).sum((1, 2))


def _biases(logits: Tensor, priors: Tensor, weights: Tensor) -> Tensor:
    """Balance sets of logits, (sets, classes, trials), by iterative scaling."""
    wanted, shares = priors.log()[:, None], (weights / weights.sum())[:, None]
    biases = wanted.expand(len(logits), -1, 1)
    for _ in range(30):
        found = ((logits + biases).softmax(1) @ shares).clamp(min=1e-300).log()
        biases = biases + wanted - found
    return biases


def least_squares_stacking(
    scores: Tensor, targets: Tensor, folds: Tensor, weights: Tensor, priors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the base models' weights and the biases that turn centred scores into logits.

    `scores` are held out, (trials, classes, models), `targets` are centred one-hot labels, and
    `folds` has each trial's fold. The weights come from non-negative least squares. The best of
    many base models look better than they are, so the probability calibration sees each fold under
    the weights fitted on the other folds.
    """
    unit = inverse_root(torch.einsum("n,ncm->m", weights, scores.square()))
    size = (weights @ targets.square()).sum().sqrt()
    joined = torch.cat([scores * unit * size, targets[..., None]], 2)
    rows = joined * weights.sqrt()[:, None, None] / size
    distinct, folds = folds.unique(return_inverse=True)
    parts = [rows[folds == fold].flatten(0, 1) for fold in range(len(distinct))]
    products = torch.stack([part.T @ part for part in parts])
    total = products.sum(0)
    penalty = LEAST_SQUARES_PENALTY / (len(scores) * (len(priors) - 1))
    others = torch.stack([_nonnegative_ridge(total - of_fold, penalty) for of_fold in products])
    # Regression on one-hot targets gives about a logit over twice the number of classes.
    to_logits = 2 * len(priors)
    held_out = to_logits * (joined[..., :-1] * others[folds, None]).sum(2)
    slope, bias = calibrate(held_out, targets.argmax(1), priors, weights)
    return slope * to_logits * size * unit * _nonnegative_ridge(total, penalty), bias


def _nonnegative_ridge(products: Tensor, penalty: float) -> Tensor:
    """Minimise `|targets - scores w|^2 + penalty |w - equal|^2` over `w >= 0`.

    `products` is the Gram matrix of the scores with the targets as a last column.
    """
    gram, moments = products[:-1, :-1], products[:-1, -1]
    # The best equal weights, but never none: without evidence, the scores still order the trials.
    spread = gram.sum().clamp(min=1e-12).sqrt()
    equal = (moments.sum() / spread).clamp(min=0.02) / spread
    factor = torch.linalg.cholesky(gram + penalty * identity_like(gram))
    right = torch.linalg.solve_triangular(factor, (moments + penalty * equal)[:, None], upper=False)
    regression = LinearRegression(fit_intercept=False, positive=True)
    found = regression.fit(factor.T.numpy(), right[:, 0].numpy()).coef_
    return torch.from_numpy(found) + 1e-3 * equal
