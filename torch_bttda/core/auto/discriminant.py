"""The linear discriminant under the fitted prior."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torch_bttda.core.auto.folds import LocatedChunk, joined
from torch_bttda.core.auto.noise import WhitenedTrials
from torch_bttda.core.auto.prior import Prior, fit_prior
from torch_bttda.core.batch import contract
from torch_bttda.core.tensor import gram, mode_product, multiply, reciprocal
from torch_bttda.data.devices import for_solver

# The within-class covariance is measured in full among so many coordinates of the highest gains.
N_COORDINATES = 256


def fit_discriminants(data: WhitenedTrials, candidates: Sequence[Tensor]) -> Tensor:
    """Fit the weights of whitened trials on all trials, and then without each fold, in one pass.

    Parameters
    ----------
    data : WhitenedTrials
    candidates : sequence of Tensor, shape (candidates, D_k, D_k)
        Each mode's kernels.

    Returns
    -------
    Tensor, shape (1 + folds, classes, D1, ..., DK)
        Scaled so that the scores of each problem have a within-class variance of about 1.
    """
    sums = multiply(data.sums, data.whitening, start=2)
    sums, counts = _with_each_fold_left_out(sums.flatten(2)), _with_each_fold_left_out(data.counts)
    shares = counts * reciprocal(counts.sum(1, keepdim=True))
    # A class that is missing from a problem has a contrast of zero there.
    scaling = reciprocal(counts.sqrt())[:, :, None]
    totals = sums.sum(1, keepdim=True)
    Z = sums.baddbmm_(shares[:, :, None], totals, alpha=-1).mul_(scaling)
    contrasts = _independent(Z, shares).to(data.trials.example.dtype)
    prior = fit_prior(contrasts.mT.unflatten(1, data.trials.shape), candidates)
    z = contract(Z.mT, prior.bases).reshape(Z.shape)

    gains, top = prior.gains.topk(min(N_COORDINATES + 1, z.shape[2]))
    top_of_classes = top[:, None].expand(-1, z.shape[1], -1)
    # A class mean is its contrast plus the mean of its problem's trials.
    centres = totals[:, 0] * reciprocal(counts.sum(1, keepdim=True))
    centres = contract(centres, prior.bases).reshape(len(z), -1).gather(1, top)
    means = z.gather(2, top_of_classes) * scaling + centres[:, None]
    covariance = _within_class_covariance(data, prior, top, means)

    # The more trials there are for each coordinate, the less the Kronecker products are needed,
    # both that of the noise and that of the prior. In the limit this is plain LDA.
    n_trials = counts.sum(1, keepdim=True)
    trust = (n_trials / (n_trials + top.shape[1])).clamp(min=1 / 2)
    # Measuring from the first gain that is left out keeps the result independent of which of
    # several equal gains made the cut, and of the arbitrary basis that they share.
    floor = gains[:, N_COORDINATES:].sum(1, keepdim=True)
    share = (gains - floor) / (1 - floor)
    excess = (1 - floor) * share / (share + 2 * (1 - trust) * (1 - share))

    identity = torch.eye(top.shape[1], dtype=z.dtype)
    departure = trust[:, :, None] * (covariance - identity)
    correction = departure * excess.sqrt()[:, None] * excess.sqrt()[:, :, None]
    roots = (floor + excess).sqrt()[:, None]
    system = for_solver(correction + identity)
    right = (z.gather(2, top_of_classes) * roots).mT.to(system.device)
    solution = torch.cholesky_solve(right, torch.linalg.cholesky_ex(system)[0]).mT.cpu()
    W = z.mul_(prior.gains[:, None]).scatter_(2, top_of_classes, solution * roots).mul_(scaling)

    W_top = W.gather(2, top_of_classes)
    variances = torch.linalg.vector_norm(W, dim=2).square() + (W_top @ departure * W_top).sum(2)
    W *= reciprocal((shares * variances).sum(1).sqrt())[:, None, None]
    return contract(W.mT, [V.mT for V in prior.bases]).reshape(*W.shape[:2], *data.trials.shape)


def _independent(Z: Tensor, shares: Tensor) -> Tensor:
    """Rotate contrasts (batch, classes, entries) to one fewer, by a Householder reflection.

    Nothing is lost, since they add up to zero when each is weighted by the root of its share.
    """
    roots = shares.sqrt()[:, :, None]
    return Z[:, 1:].addcmul(roots[:, 1:] / (1 + roots[:, :1]), Z[:, :1], value=-1)


def _with_each_fold_left_out(sums: Tensor) -> Tensor:
    """Turn sums over each fold into the sum over all folds, followed by those over all but one."""
    keeps = 1 - torch.eye(len(sums) + 1, dtype=sums.dtype)[:, 1:]
    return torch.tensordot(keeps, sums, 1)


def _leading_corner(entries: Tensor, shape: Sequence[int]) -> tuple[list[int], Tensor]:
    """Return the shape of the smallest corner with some flat indices, and their indices in it."""
    corner, positions = [], torch.zeros_like(entries)
    for k, size in enumerate(shape):
        index = entries // math.prod(shape[k + 1 :]) % size
        corner.append(int(index.max()) + 1)
        positions = positions * corner[-1] + index
    return corner, positions


def _within_class_covariance(
    data: WhitenedTrials, prior: Prior, top: Tensor, means: Tensor
) -> Tensor:
    """Return each problem's covariance of the coordinates `top`, whose class means are `means`."""
    trials, origin = data.trials, data.trials.like(data.mean)
    filters, positions = [], []
    for b in range(len(top)):
        # The coordinates lie in the leading corner of the rotated tensor, so only that is computed.
        corner, position = _leading_corner(top[b], trials.shape)
        factors = zip(data.whitening, prior.bases, corner, strict=True)
        filters.append([trials.like(L @ V[b, :, :R]) for L, V, R in factors])
        positions.append(position.to(origin.device))

    # One mode's filters of all problems are applied at once, since that reads all the data.
    by_mode = [torch.cat(of_mode, 1) for of_mode in zip(*filters, strict=True)]
    first = min(range(len(by_mode)), key=lambda k: by_mode[k].shape[1] / trials.shape[k])
    edges = [0, *accumulate(U[first].shape[1] for U in filters)]
    means = trials.like(means)
    left_out = torch.arange(len(top))[:, None] - 1

    def scatters_of(chunk: LocatedChunk) -> list[Tensor]:
        projected, scatters = mode_product(chunk.X - origin, by_mode[first], first + 1), []
        weights = chunk.sample_weights * data.robust_weights[chunk.indices]
        roots = trials.like((weights * (chunk.folds != left_out)).sqrt())
        classes = chunk.classes.to(origin.device)
        for b, (start, stop) in enumerate(pairwise(edges)):
            part = projected.narrow(first + 1, start, stop - start)
            G = multiply(part, filters[b], skip=[first], start=1).flatten(1)
            G = G.index_select(1, positions[b])
            scatters.append(gram((G - means[b].index_select(0, classes)).T * roots[b]))
        return scatters

    scatters = trials.total(map(scatters_of, data.locator.read(joined(trials))))
    counts = _with_each_fold_left_out(data.counts).sum(1)
    return torch.stack(scatters).cpu() * reciprocal(counts)[:, None, None]
