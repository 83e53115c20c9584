"""The sums that the forward model's least-squares steps need, with few passes over the trials."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, Rows, contract, own_factors, stack
from torch_bttda.core.residual import Residuals
from torch_bttda.core.scatter import Projection
from torch_bttda.core.shortcuts.moments import MAX_MOMENTS
from torch_bttda.core.tensor import Factors, multiply, pair_modes, unfold

NormalEquations = Callable[[int, Factors, Rows], list[Tensor]]


def normal_equations(X: Residuals, R: BatchRanks, U: Factors) -> NormalEquations:
    """Return the function from a mode `k` and all patterns to `H H'` and `X_k H'`, over trials.

    `H` is the paper's `X_{-k}`: the core, sent through the other modes' patterns and unfolded.
    """
    n_features = math.prod(U_k.shape[2] for U_k in U)
    is_small = len(R) * n_features * math.prod(X.shape) <= MAX_MOMENTS
    has_trials = n_features <= 4 * X.items[0].noise.trials.n_trials
    return (_from_products if is_small and has_trials else _by_passes)(X, R, U)


def _from_products(X: Residuals, R: BatchRanks, U: Factors) -> NormalEquations:
    """The trials' products with their cores serve every step, so one pass is enough."""
    n_problems, n_classes, ranks = len(R), X.means.shape[-1], [U_k.shape[2] for U_k in U]
    of_noise = [E.noise.cross(own_factors(U, b, R[b])) for b, E in enumerate(X.items)]
    pairs = [size for pair in zip(X.shape, ranks, strict=True) for size in pair]
    cores = contract(X.means, U).reshape(n_problems, n_classes, -1)
    of_means = (X.means * X.counts).reshape(n_problems, -1, n_classes).bmm(cores)
    cross = pair_modes(of_means, X.shape, ranks).add_(_padded(of_noise, pairs, X.device))
    gram = cross
    for k, U_k in enumerate(U):
        before = gram.shape[1 : 2 * k + 1]
        gram = U_k.mT[:, None] @ gram.reshape(n_problems, math.prod(before), X.shape[k], -1)
        gram = gram.reshape(n_problems, *before, ranks[k], *pairs[2 * k + 1 :])

    # With a mode's pair of axes last, the others are summed over by one product each.
    def with_last(T: Tensor, k: int) -> Tensor:
        return T.movedim((2 * k + 1, 2 * k + 2), (-2, -1)).contiguous()

    grams, crosses = ([with_last(T, k) for k in X.modes] for T in (gram, cross))

    def equations(k: int, A: Factors, rows: Rows) -> list[Tensor]:
        HH, XH = rows.take(grams[k]), rows.take(crosses[k])
        count = HH.shape[0]
        for A_j in (rows.take(A[j]) for j in X.modes if j != k):
            HH = A_j.mT.bmm(A_j).view(count, 1, -1).bmm(HH.view(count, A_j.shape[2] ** 2, -1))
            XH = A_j.reshape(count, 1, -1).bmm(XH.view(count, A_j.shape[1] * A_j.shape[2], -1))
        return [HH.view(count, ranks[k], ranks[k]), XH.view(count, X.shape[k], ranks[k])]

    return equations


def _by_passes(X: Residuals, R: BatchRanks, U: Factors) -> NormalEquations:
    """With so many features, those products would be larger than the trials."""
    means = X.means * X.counts.sqrt()

    def products(projected: Tensor, G: Tensor, grams: Factors, k: int) -> list[Tensor]:
        fibres = unfold(G, k).T
        return [unfold(multiply(G, grams, skip=[k]), k) @ fibres, unfold(projected, k) @ fibres]

    cores = [multiply(means[b], own_factors(U, b, R[b])) for b in range(len(R))]

    def of_problem(b: int, k: int, A: Factors) -> list[Tensor]:
        noise, patterns = X.items[b].noise, own_factors(A, b, R[b])
        grams = [A_j.T @ A_j for A_j in patterns]
        pairs = noise.with_cores(k, Projection(A, [], b, R[b]), Projection(U, [], b, R[b]))
        there = noise.on_device(grams)
        of_noise = noise.trials.total(products(*pair, there, k) for pair in pairs)
        of_means = products(multiply(means[b], patterns, skip=[k]), cores[b], grams, k)
        return [a.to(X.device) + m for a, m in zip(of_noise, of_means, strict=True)]

    def equations(k: int, A: Factors, rows: Rows) -> list[Tensor]:
        HH, XH = zip(*(of_problem(b, k, A) for b in rows.numbers), strict=True)
        size, rank = U[k].shape[1:]
        return [_padded(HH, (rank, rank), X.device), _padded(XH, (size, rank), X.device)]

    return equations


def _padded(tensors: Sequence[Tensor], shape: Sequence[int], device: torch.device) -> Tensor:
    """Stack tensors, with zeros at the start of each axis that is shorter than `shape` says."""

    def pad(T: Tensor) -> Tensor:
        gaps = [gap for n, own in zip(shape, T.shape, strict=True) for gap in (0, n - own)]
        return torch.constant_pad_nd(T, gaps[::-1]) if any(gaps) else T

    return stack(list(map(pad, tensors)), device)
