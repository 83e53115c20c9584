"""Ridge regression on all trials and without each fold, at a cost that ends up linear in trials."""

import torch
from torch import Tensor

from torch_bttda.data.devices import for_solver
from torch_bttda.frontends.whitening import identity_like

# In units of a trial's mean squared length: the most and the least ridge, and the median
# eigenvalue of the trials' Gram matrix from which on the least will do.
RIDGE, MIN_RIDGE, FLAT = 2.1, 0.02, 0.7
# With more trials and more features than this, conjugate gradients replace the factorisations.
MAX_FACTORISED = 1024
MAX_STEPS, TOLERANCE = 300, 1e-6


def fit_ridge(features: Tensor, targets: Tensor, kept: Tensor, weights: Tensor) -> Tensor:
    """Return (problems, fits, classes, features) coefficients of regressions with an intercept.

    `features` are centred, (problems, trials, features), and `targets` (trials, classes). `kept`,
    (fits, trials), is 1 for the trials of each fit and else 0. `weights` has one for each trial.
    """
    roots = weights.sqrt()[:, None]
    A, targets = features * roots, targets * roots
    scale = (A.square().sum((1, 2), keepdim=True) / weights.sum()).clamp(min=1e-12).rsqrt()
    A = torch.cat([A * scale, roots.expand(len(A), -1, -1)], 2)
    if min(A.shape[1:]) > MAX_FACTORISED:
        solution = _by_gradients(A, targets, kept)
    else:
        solution = (_by_trials if A.shape[1] < A.shape[2] else _by_features)(A, targets, kept)
    return solution[..., :-1] * scale[..., None]


def _ridge(gram: Tensor, n_trials: int) -> Tensor:
    """Return `RIDGE (1 - m / FLAT)`, for the median eigenvalue `m` of the trials' Gram matrix.

    With far more features than trials, the features that are mere noise add a multiple of the
    identity to that matrix, which is a ridge already. More would only leave strong nuisance
    directions uncancelled.
    """
    if 2 * gram.shape[-1] <= n_trials:  # at least half of the eigenvalues are 0
        return gram.new_full((1, 1, 1, 1), RIDGE)
    median = torch.linalg.eigvalsh(for_solver(gram))[:, -1 - n_trials // 2].to(gram.device)
    return (RIDGE * (1 - median / FLAT)).clamp(min=MIN_RIDGE)[:, None, None, None]


def _solve(grams: Tensor, ridge: Tensor, right: Tensor) -> Tensor:
    factors = torch.linalg.cholesky(for_solver(grams + ridge * identity_like(grams)))
    return torch.cholesky_solve(right.to(factors.device), factors).to(right.device)


def _by_trials(A: Tensor, targets: Tensor, kept: Tensor) -> Tensor:
    gram = A @ A.mT
    grams = gram[:, None] * (kept[:, None] * kept[..., None])
    dual = _solve(grams, _ridge(gram, len(targets)), (kept[..., None] * targets)[None])
    return (dual.mT.flatten(1, 2) @ A).unflatten(1, (len(kept), -1))


def _by_features(A: Tensor, targets: Tensor, kept: Tensor) -> Tensor:
    gram = A.mT @ A
    # Taking away each fit's few other trials is cheaper than adding up its own.
    absent, rows = (1 - kept).topk(max(int((1 - kept).sum(1).amax()), 1))
    left_out = A.index_select(1, rows.flatten()).unflatten(1, rows.shape) * absent[..., None]
    right = ((kept[:, None] * targets.T).flatten(0, 1) @ A).unflatten(1, (len(kept), -1))
    return _solve(gram[:, None] - left_out.mT @ left_out, _ridge(gram, len(targets)), right.mT).mT


def _by_gradients(A: Tensor, targets: Tensor, kept: Tensor) -> Tensor:
    """Each step is one product with the trials and one with their transpose, for all fits."""
    masks = kept.repeat_interleave(targets.shape[1], 0)
    direction = residual = (masks * targets.T.repeat(len(kept), 1)) @ A
    solution, length = torch.zeros_like(residual), residual.square().sum(2, keepdim=True)
    enough = TOLERANCE**2 * length
    for _ in range(MAX_STEPS):
        image = (direction @ A.mT * masks) @ A + RIDGE * direction
        step = length / (direction * image).sum(2, keepdim=True).clamp(min=1e-300)
        solution, residual = solution + step * direction, residual - step * image
        former, length = length, residual.square().sum(2, keepdim=True)
        if (length <= enough).all():
            break
        direction = residual + length / former.clamp(min=1e-300) * direction
    return solution.unflatten(1, (len(kept), -1))
