"""The sums that the forward model's least-squares steps need, with few passes over the trials."""

import math
from collections.abc import Callable

from torch import Tensor

from torch_bttda.core.residual import Residual
from torch_bttda.core.shortcuts.moments import MAX_MOMENTS
from torch_bttda.core.tensor import (
    Factors,
    multiply,
    multiply_pairs,
    pair_modes,
    reduce_pairs,
    unfold,
)

NormalEquations = Callable[[int, Factors], list[Tensor]]


def normal_equations(X: Residual, U: Factors) -> NormalEquations:
    """Return the function from a mode `k` and all patterns to `H H'` and `X_k H'`, over trials.

    `H` is the paper's `X_{-k}`: the core, sent through the other modes' patterns and unfolded.
    """
    size, n_features = X.means[..., 0].numel(), math.prod(U_k.shape[1] for U_k in U)
    small = n_features * size <= MAX_MOMENTS and n_features <= 4 * X.noise.trials.n_trials
    return (_from_products if small else _by_passes)(X, U)


def _from_products(residual: Residual, weights: Factors) -> NormalEquations:
    """The trials' products with their cores serve every step, so one pass is enough."""
    means, cores = residual.means * residual.counts, multiply(residual.means, weights)
    of_means = means.flatten(0, -2).mm(cores.flatten(0, -2).T)
    cross = pair_modes(of_means, means.shape[:-1], cores.shape[:-1])
    cross.add_(residual.noise.cross(weights))
    gram = multiply_pairs(cross, weights, 0)

    def equations(mode: int, A: Factors) -> list[Tensor]:
        metrics = [a if k == mode else a.T.mm(a).view(-1) for k, a in enumerate(A)]
        patterns = [a if k == mode else a.reshape(-1) for k, a in enumerate(A)]
        return [reduce_pairs(gram, metrics, mode), reduce_pairs(cross, patterns, mode)]

    return equations


def _by_passes(residual: Residual, weights: Factors) -> NormalEquations:
    """With so many features, those products would be larger than the trials."""
    noise, means = residual.noise, residual.means * residual.counts.sqrt()

    def products(E: Tensor, U: Factors, A: Factors, mode: int) -> list[Tensor]:
        G = multiply(E, U)
        fibres = unfold(G, mode).T
        return [
            unfold(multiply(G, [a.T @ a for a in A], skip=[mode]), mode) @ fibres,
            unfold(multiply(E, A, skip=[mode]), mode) @ fibres,
        ]

    def equations(mode: int, A: Factors) -> list[Tensor]:
        there = noise.on_device(weights), noise.on_device(A)
        of_noise = noise.sum(lambda E: products(E, *there, mode))
        return [a + b for a, b in zip(of_noise, products(means, weights, A, mode), strict=True)]

    return equations
