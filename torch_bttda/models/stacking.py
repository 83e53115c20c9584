"""Weights for many members, from their held-out scores."""

import torch
from sklearn.linear_model import LinearRegression
from torch import Tensor

from torch_bttda.frontends.whitening import identity_like, inverse_root
from torch_bttda.models.calibration import calibrate

# The pull towards equal weights, in trials.
PULL = 8.0


def stack_members(
    scores: Tensor, targets: Tensor, folds: Tensor, weights: Tensor, priors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the members' weights and the biases that turn centred scores into logits.

    `scores` are held out, (trials, classes, members), and `targets` are centred one-hot labels.
    A regression without negative weights joins the members. The best of many members look better
    than they are, so the calibration sees each fold under the weights of the other folds.
    """
    unit = inverse_root(torch.einsum("n,ncm->m", weights, scores.square()))
    size = (weights @ targets.square()).sum().sqrt()
    joined = torch.cat([scores * unit * size, targets[..., None]], 2)
    rows = joined * weights.sqrt()[:, None, None] / size
    numbers, folds = folds.unique(return_inverse=True)
    parts = [rows[folds == fold].flatten(0, 1) for fold in range(len(numbers))]
    products = torch.stack([part.T @ part for part in parts])
    total = products.sum(0)
    pull = PULL / (len(scores) * (len(priors) - 1))
    others = torch.stack([_nonnegative(total - own, pull) for own in products])
    # Regression on one-hot targets gives about a logit over twice the number of classes.
    to_logits = 2 * len(priors)
    crossed = to_logits * (joined[..., :-1] * others[folds, None]).sum(2)
    slope, bias = calibrate(crossed, targets.argmax(1), priors, weights)
    return slope * to_logits * size * unit * _nonnegative(total, pull), bias


def _nonnegative(products: Tensor, pull: float) -> Tensor:
    """Minimise `|targets - scores w|^2 + pull |w - equal|^2`, given the products of both."""
    gram, moments = products[:-1, :-1], products[:-1, -1]
    # The best equal weights, but never none: without evidence the members still rank the trials.
    spread = gram.sum().clamp(min=1e-12).sqrt()
    equal = (moments.sum() / spread).clamp(min=0.02) / spread
    factor = torch.linalg.cholesky(gram + pull * identity_like(gram))
    right = torch.linalg.solve_triangular(factor, (moments + pull * equal)[:, None], upper=False)
    regression = LinearRegression(fit_intercept=False, positive=True)
    found = regression.fit(factor.T.numpy(), right[:, 0].numpy()).coef_
    return torch.from_numpy(found) + 1e-3 * equal
