"""Discriminants of covariance matrices, at full rank and as sums of terms with tied modes.

A ridge regression on the logarithms of whitened covariances `C` gives each class a symmetric matrix
`W`, and the score `<W, log C>`. With many channels most of `W` is noise, while a rhythm that
changes its power adds one term `w u u'` to it, with the same filter `u` in both channel modes. So
each band also gives scores `sum of w log(u' C u)` over the leading terms, at several ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.tensor import eigvalsh, spectrum
from torch_bttda.data.devices import chunk_size, for_solver, split
from torch_bttda.frontends.covariances import matrix_log, symmetric_matrices, upper_triangles
from torch_bttda.frontends.whitening import identity_like

# In units of a trial's mean squared length: the largest and the smallest ridge, and the median
# eigenvalue of the trials' Gram matrix from which on the smallest is used.
RIDGE, MIN_RIDGE, NOISE_EIGENVALUE = 2.1, 0.02, 0.7
# With more trials and more features than this, conjugate gradients replace the factorisations.
MAX_FACTORISED = 1024
MAX_STEPS, TOLERANCE = 300, 1e-6


class TiedDiscriminant(NamedTuple):
    """The matrices `W`, their filters `u` (the strongest first), and each class's `w = u' W u`."""

    weight: Tensor  # (bands, classes, rows, rows)
    sources: Tensor  # (bands, rows, sources)
    loadings: Tensor  # (bands, classes, sources)


def tied_scores(C: Tensor, model: TiedDiscriminant, ranks: Sequence[int]) -> Tensor:
    """Return (trials, classes, bands, 1 + ranks) scores of (trials, bands, rows, rows) `C`.

    The full-rank score comes first. Rank `r` sums the leading `r * (classes - 1)` terms.
    """
    weight, sources, loadings = (part.to(C.dtype) for part in model)
    full = torch.einsum("nbij,bcij->ncb", matrix_log(C), weight)
    return _with_ranks(full, _log_powers(C, sources), loadings.transpose(0, 1), ranks)


def fit_tied(
    C: Tensor,
    ranks: Sequence[int],
    targets: Tensor,
    train_masks: Tensor,
    scoring_fit: Tensor,
    weights: Tensor,
) -> tuple[TiedDiscriminant, Tensor, Tensor]:
    """Return the discriminant of all trials, its mean scores, and centred held-out scores.

    `targets`, `train_masks` and `weights` are as for `fit_ridge`, and the last mask must keep all
    trials. `scoring_fit` gives each trial the index of the fit that scores it.
    """
    n_fits, n_classes, shares = len(train_masks), targets.shape[1], weights / weights.sum()
    chunks = split(C, chunk_size(C[0]))
    logs = torch.cat([upper_triangles(matrix_log(chunk)) for chunk in chunks]).double()
    mean_log = torch.tensordot(shares, logs, 1)
    logs = logs.sub_(mean_log).transpose(0, 1)
    flat = fit_ridge(logs, targets, train_masks, weights)
    W = symmetric_matrices(flat, C.shape[-1])  # (bands, fits, classes, rows, rows)
    n_sources = max(ranks, default=1) * (n_classes - 1)
    sources = spectrum((W @ W).sum(2))[1][..., :n_sources]
    loadings = (W @ sources[:, :, None] * sources[:, :, None]).sum(3)

    of_all_fits = sources.transpose(1, 2).flatten(2).to(C.dtype)
    powers = torch.cat([_log_powers(chunk, of_all_fits) for chunk in chunks]).double()
    powers = powers.unflatten(2, (n_fits, -1))
    mean_power = torch.tensordot(shares, powers, 1)
    full = (logs @ flat.flatten(1, 2).mT).transpose(0, 1).unflatten(2, (n_fits, -1))

    def of_scoring_fit(values: Tensor) -> Tensor:
        """Pick each trial's fit from (trials, bands, fits, values)."""
        index = scoring_fit[:, None, None, None].expand(-1, values.shape[1], 1, values.shape[3])
        return values.gather(2, index)[:, :, 0]

    trial_loadings = loadings.permute(1, 2, 0, 3).index_select(0, scoring_fit)
    held_out = _with_ranks(
        of_scoring_fit(full).mT, of_scoring_fit(powers - mean_power), trial_loadings, ranks
    )
    model = TiedDiscriminant(W[:, -1], sources[:, -1], loadings[:, -1])
    mean_full = (flat[:, -1] * mean_log[:, None]).sum(2).T
    mean = _with_ranks(
        mean_full[None], mean_power[None, :, -1], model.loadings.transpose(0, 1), ranks
    )
    return model, mean[0], held_out


def _log_powers(C: Tensor, sources: Tensor) -> Tensor:
    """Return `log(u' C u)` for each filter, (trials, bands, sources)."""
    powers = (torch.einsum("nbij,bjs->nbis", C, sources) * sources).sum(2)
    return powers.clamp(min=1e-12).log()


def _with_ranks(full: Tensor, log_powers: Tensor, loadings: Tensor, ranks: Sequence[int]) -> Tensor:
    """Stack the full-rank scores with the sum of the leading terms at each rank."""
    terms = log_powers[:, None] * loadings
    sums = [terms[..., : rank * (full.shape[1] - 1)].sum(3) for rank in ranks]
    return torch.stack([full, *sums], 3)


def fit_ridge(features: Tensor, targets: Tensor, train_masks: Tensor, weights: Tensor) -> Tensor:
    """Fit ridge regressions with an intercept on several subsets of the same trials.

    Parameters
    ----------
    features : Tensor, shape (problems, trials, features)
        Centred.
    targets : Tensor, shape (trials, classes)
        The values to predict.
    train_masks : Tensor, shape (fits, trials)
        1 for the trials of each fit, and 0 for the others.
    weights : Tensor, shape (trials,)
        The trials' weights.

    Returns
    -------
    Tensor, shape (problems, fits, classes, features)
        The coefficients, without the intercept.
    """
    roots = weights.sqrt()[:, None]
    A, targets = features * roots, targets * roots
    scale = (A.square().sum((1, 2), keepdim=True) / weights.sum()).clamp(min=1e-12).rsqrt()
    A = torch.cat([A * scale, roots.expand(len(A), -1, -1)], 2)
    if min(A.shape[1:]) > MAX_FACTORISED:
        solution = _conjugate_gradients(A, targets, train_masks)
    else:
        solution = (_solve_dual if A.shape[1] < A.shape[2] else _solve_primal)(
            A, targets, train_masks
        )
    return solution[..., :-1] * scale[..., None]


def _ridge(gram: Tensor, n_trials: int) -> Tensor:
    """Return the ridge, which falls with the median eigenvalue of the trials' Gram matrix.

    With far more features than trials, the features that are mere noise add a multiple of the
    identity to that matrix, which is a ridge already. More would only leave strong nuisance
    directions uncancelled.
    """
    if 2 * gram.shape[-1] <= n_trials:  # at least half of the eigenvalues are 0
        return gram.new_full((1, 1, 1, 1), RIDGE)
    median = eigvalsh(gram)[:, -1 - n_trials // 2]
    return (RIDGE * (1 - median / NOISE_EIGENVALUE)).clamp(min=MIN_RIDGE)[:, None, None, None]


def _solve(grams: Tensor, ridge: Tensor, right: Tensor) -> Tensor:
    """Solve `(grams + ridge I) x = right` for a batch of Gram matrices."""
    factors = torch.linalg.cholesky(for_solver(grams + ridge * identity_like(grams)))
    return torch.cholesky_solve(right.to(factors.device), factors).to(right.device)


def _solve_dual(A: Tensor, targets: Tensor, train_masks: Tensor) -> Tensor:
    """Solve by the trials' Gram matrix, for fewer trials than features."""
    gram = A @ A.mT
    grams = gram[:, None] * (train_masks[:, None] * train_masks[..., None])
    dual = _solve(grams, _ridge(gram, len(targets)), (train_masks[..., None] * targets)[None])
    return (dual.mT.flatten(1, 2) @ A).unflatten(1, (len(train_masks), -1))


def _solve_primal(A: Tensor, targets: Tensor, train_masks: Tensor) -> Tensor:
    """Solve by the features' Gram matrix, for fewer features than trials."""
    gram = A.mT @ A
    # Taking away each fit's few other trials is cheaper than adding up all of its own.
    absent, rows = (1 - train_masks).topk(max(int((1 - train_masks).sum(1).amax()), 1))
    left_out = A.index_select(1, rows.flatten()).unflatten(1, rows.shape) * absent[..., None]
    right = ((train_masks[:, None] * targets.T).flatten(0, 1) @ A).unflatten(
        1, (len(train_masks), -1)
    )
    return _solve(gram[:, None] - left_out.mT @ left_out, _ridge(gram, len(targets)), right.mT).mT


def _conjugate_gradients(A: Tensor, targets: Tensor, train_masks: Tensor) -> Tensor:
    """Solve all fits at once, at a cost that is linear in the trials and in the features."""
    masks = train_masks.repeat_interleave(targets.shape[1], 0)
    direction = residual = (masks * targets.T.repeat(len(train_masks), 1)) @ A
    solution, length = torch.zeros_like(residual), residual.square().sum(2, keepdim=True)
    enough = TOLERANCE**2 * length
    for _ in range(MAX_STEPS):
        image = (direction @ A.mT * masks) @ A + RIDGE * direction
        step = length / (direction * image).sum(2, keepdim=True).clamp(min=1e-300)
        solution, residual = solution + step * direction, residual - step * image
        previous, length = length, residual.square().sum(2, keepdim=True)
        if (length <= enough).all():
            break
        direction = residual + length / previous.clamp(min=1e-300) * direction
    return solution.unflatten(1, (len(train_masks), -1))
