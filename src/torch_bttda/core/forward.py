"""HODA's forward model: the activation patterns that rebuild the data from their cores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_bttda.core.noise import MAX_MOMENTS
from torch_bttda.core.precision import null_level
from torch_bttda.core.residual import Residual
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import Factors, identity, multiply, unfold

# Given a mode and all patterns: H'H and E'H, where H is the core sent through the other patterns.
NormalEquations = Callable[[int, Factors], list[Tensor]]


def fit_forward(
    residual: Residual, weights: Factors, settings: Settings
) -> tuple[list[Tensor], Residual, bool]:
    """Return the (D_k, R_k) patterns, the residual that they leave, and whether they converged."""
    equations = _normal_equations(residual, weights)
    level = null_level(residual.noise.trials.example.dtype)
    A = list(weights)
    for _ in range(settings.max_iter):
        change = 0.0
        for mode in range(len(A)):
            gram, cross = equations(mode, A)
            # Damping the step, not the solution, is exact at convergence, and leaves alone the
            # patterns of cores that are zero throughout.
            gradient = torch.addmm(cross, A[mode], gram, alpha=-1)
            gram.diagonal().add_(level * float(gram.trace()) + 1e-6 * residual.floors[mode])
            step = torch.linalg.solve_ex(gram, gradient.T).result.T
            A[mode] = A[mode] + step
            change = max(change, float(step.norm()) / max(float(A[mode].norm()), 1e-300))
        if change < settings.tol:
            break

    totals = []
    for mode, total in enumerate(residual.totals):
        gram, cross = equations(mode, A)
        explained = torch.addmm(cross, A[mode], gram, alpha=-0.5) @ A[mode].T
        totals.append(total - explained - explained.T)
    return A, residual.deflated(weights, A, totals), change < settings.tol


def _normal_equations(residual: Residual, weights: Factors) -> NormalEquations:
    noise, ranks = residual.noise, [U.shape[1] for U in weights]
    means = residual.means * residual.counts.sqrt()
    mean_cores = multiply(means, weights)
    size, n_features = means[..., 0].numel(), math.prod(ranks)

    if n_features * size <= MAX_MOMENTS and n_features <= 4 * noise.trials.n_trials:
        # E'G and G'G hold all that is needed, so one stand-in per feature replaces the trials.
        cross = noise.cross(weights) + means @ mean_cores.flatten(0, -2).T
        gram, units = multiply(cross, weights), identity(ranks)
        return lambda mode, A: _products(cross, gram, units, mode, A)

    def by_pass(mode: int, A: Factors) -> list[Tensor]:
        U, patterns = noise.on_device(weights), noise.on_device(A)

        def statistic(E: Tensor) -> list[Tensor]:
            G = multiply(E, U)
            return _products(E, G, G, mode, patterns)

        of_means = _products(means, mean_cores, mean_cores, mode, A)
        return [a + b for a, b in zip(noise.sum(statistic), of_means, strict=True)]

    return by_pass


def _products(E: Tensor, G: Tensor, partner: Tensor, mode: int, A: Factors) -> list[Tensor]:
    """Return the normal equations, from trials whose products with `partner` are E'G and G'G."""
    fibres = unfold(partner, mode).T
    metrics = [a if k == mode else a.T @ a for k, a in enumerate(A)]
    return [
        unfold(multiply(G, metrics, skip=mode), mode) @ fibres,
        unfold(multiply(E, A, skip=mode), mode) @ fibres,
    ]
