"""HODA's forward model: the activation patterns that rebuild the data from their cores."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_bttda.core.precision import null_level
from torch_bttda.core.residual import Residual
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.normal_equations import normal_equations
from torch_bttda.core.tensor import Factors


class Forward(NamedTuple):
    """The (D_k, R_k) patterns, whether they converged, and the total scatters of their error."""

    A: list[Tensor]
    converged: bool
    totals: list[Tensor]


def hoda_forward(X: Residual, U: Factors, settings: Settings) -> Forward:
    """Algorithm 2 of the paper: the patterns that minimise `||X - G x {A'}||`, for `G = X x {U}`.

    Each step solves `A_k H H' = X_k H'`, where `H` is the paper's `X_{-k}`.
    """
    products = normal_equations(X, U)
    level = null_level(X.noise.trials.example.dtype)
    A = list(U)
    for _ in range(settings.max_iter):
        change = 0.0
        for k, A_k in enumerate(A):
            HH, XH = products(k, A)
            # Damping the step, not the solution, is exact at convergence, and leaves alone the
            # patterns of cores that are zero throughout.
            damping = level * HH.trace().item() + 1e-6 * X.floors[k]
            step = _solve(HH, damping, XH.addmm(A_k, HH, alpha=-1))
            A[k] = A_k + step
            change = max(change, vector_norm(step).item() / max(vector_norm(A[k]).item(), 1e-300))
        if change < settings.tol:
            break
    totals = [_error_scatter(S_t, A[k], *products(k, A)) for k, S_t in enumerate(X.totals)]
    return Forward(A, change < settings.tol, totals)


def _error_scatter(S_t: Tensor, A_k: Tensor, HH: Tensor, XH: Tensor) -> Tensor:
    """Return `(X_k - A_k H)(X_k - A_k H)'`, given `S_t = X_k X_k'`."""
    half = XH.addmm(A_k, HH, alpha=-0.5).mm(A_k.T)
    return (S_t - half).sub_(half.T)


def _solve(gram: Tensor, damping: float, right: Tensor) -> Tensor:
    """Return `right @ inv(gram + damping I)`."""
    if gram.shape[0] == 1:  # the commonest rank, where a solver's overhead would dominate
        return right / (gram.item() + damping)
    damped = gram.clone()
    damped.diagonal().add_(damping)
    solution: Tensor = torch.linalg.solve_ex(damped, right.T)[0].T
    return solution
