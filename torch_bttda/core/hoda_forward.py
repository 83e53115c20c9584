"""HODA's forward model: the activation patterns that rebuild the data from their cores."""

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, Rows, inner
from torch_bttda.core.residual import Forward, Residuals
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.normal_equations import normal_equations
from torch_bttda.core.tensor import Factors


def hoda_forward(X: Residuals, R: BatchRanks, U: Factors, settings: Settings) -> Forward:
    """Algorithm 2 of the paper: the patterns that minimise `||X - G x {A'}||`, for `G = X x {U}`.

    Each step solves `A_k H H' = X_k H'`, where `H` is the paper's `X_{-k}`. Each problem of the
    batch stops on its own.
    """
    products = normal_equations(X, R, U)
    A, rows = list(U), (everyone := Rows.of(list(range(len(R))), X.means))
    for _ in range(settings.max_iter):
        changes = []
        for k in X.modes:
            (HH, XH), A_k = products(k, A, rows), rows.take(A[k])
            step = _damped_solve(
                HH, XH.baddbmm(A_k, HH, alpha=-1), X.rounding, rows.take(X.floors[k])
            )
            A[k] = rows.put(A[k], A_k := A_k + step)
            changes.append(inner(step, step) / inner(A_k, A_k).clamp_(min=1e-300))
        is_moving = (torch.cat(changes, 1).amax((1, 2)) >= settings.tol**2).tolist()
        rows = Rows.of(
            [b for b, moves in zip(rows.numbers, is_moving, strict=True) if moves], X.means
        )
        if not rows.numbers:
            break
    totals = [_error_scatter(X.totals[k], A[k], *products(k, A, everyone)) for k in X.modes]
    return Forward(A, totals, [b not in rows.numbers for b in everyone.numbers])


def _error_scatter(S_t: Tensor, A_k: Tensor, HH: Tensor, XH: Tensor) -> Tensor:
    """Return `(X_k - A_k H)(X_k - A_k H)'`, given `S_t = X_k X_k'`."""
    half = XH.baddbmm(A_k, HH, alpha=-0.5).bmm(A_k.mT)
    return (S_t - half).sub_(half.mT)


def _damped_solve(HH: Tensor, right: Tensor, rounding: float, floor: Tensor) -> Tensor:
    """Return `right @ inv(HH + damping I)`.

    Damping the step, not the solution, is exact at convergence, and leaves alone the patterns of
    cores that are zero throughout.
    """
    identity = torch.eye(HH.shape[1], dtype=HH.dtype, device=HH.device)
    damped = HH.addcmul((floor * 1e-6).add_(inner(HH, identity), alpha=rounding), identity)
    if HH.shape[1] == 1:  # the commonest rank, where a solver's overhead would dominate
        return right / damped
    solution: Tensor = torch.linalg.solve_ex(damped, right.mT)[0].mT
    return solution
