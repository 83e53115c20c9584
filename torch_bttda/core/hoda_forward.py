"""HODA's forward model: the activation patterns that rebuild the data from their cores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bttda.core.precision import null_level
from torch_bttda.core.residual import Residual
from torch_bttda.core.scatter import MAX_MOMENTS
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import (
    Factors,
    multiply,
    multiply_pairs,
    pair_modes,
    reduce_pairs,
    unfold,
)

# Given a mode and all patterns: H'H and E'H, where H is the core sent through the other patterns.
NormalEquations = Callable[[int, Factors], list[Tensor]]


def fit_forward(
    residual: Residual, weights: Factors, settings: Settings
) -> tuple[list[Tensor], Residual, bool]:
    """Return the (D_k, R_k) patterns, the residual that they leave, and whether they converged."""
    size, n_features = residual.means[..., 0].numel(), math.prod(U.shape[1] for U in weights)
    small = n_features * size <= MAX_MOMENTS and n_features <= 4 * residual.noise.trials.n_trials
    equations = (_from_products if small else _by_passes)(residual, weights)
    level = null_level(residual.noise.trials.example.dtype)
    A = list(weights)
    for _ in range(settings.max_iter):
        change = 0.0
        for mode, old in enumerate(A):
            gram, cross = equations(mode, A)
            # Damping the step, not the solution, is exact at convergence, and leaves alone the
            # patterns of cores that are zero throughout.
            damping = level * gram.trace().item() + 1e-6 * residual.floors[mode]
            step = _solve(gram, damping, cross.addmm(old, gram, alpha=-1))
            A[mode] = old + step
            change = max(change, _norm(step) / max(_norm(A[mode]), 1e-300))
        if change < settings.tol:
            break

    totals = []
    for mode, total in enumerate(residual.totals):
        gram, cross = equations(mode, A)
        explained = cross.addmm(A[mode], gram, alpha=-0.5).mm(A[mode].T)
        totals.append((total - explained).sub_(explained.T))
    return A, residual.deflated(weights, A, totals), change < settings.tol


def _from_products(residual: Residual, weights: Factors) -> NormalEquations:
    """E'G and G'G hold all that the sweeps need, so the trials are read once at most."""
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
    """With so many features, E'G would be larger than the trials."""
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


def _solve(gram: Tensor, damping: float, right: Tensor) -> Tensor:
    """Return `right @ inv(gram + damping I)`."""
    if gram.shape[0] == 1:  # the commonest rank, where a solver's overhead would dominate
        return right / (gram.item() + damping)
    damped = gram.clone()
    damped.diagonal().add_(damping)
    solution: Tensor = torch.linalg.solve_ex(damped, right.T)[0].T
    return solution


def _norm(X: Tensor) -> float:
    return float(torch.linalg.vector_norm(X))
