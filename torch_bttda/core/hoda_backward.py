"""HODA's backward model: the per-mode projections that separate the classes."""

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, column, contract
from torch_bttda.core.regularization import TIGHT_TOL, KurtosisEstimate, Regularizer
from torch_bttda.core.residual import BackwardFit, Residual
from torch_bttda.core.settings import Settings
from torch_bttda.core.subspaces import Subspaces
from torch_bttda.core.tensor import gram


def hoda_backward(X: Residual, R: BatchRanks, settings: Settings) -> BackwardFit:
    """Algorithm 1 of the paper: the weights that maximise the Fisher ratio `phi`.

    Each problem of the batch stops on its own. The last step of the paper's loop rotates `U_k`
    within its span, which no scatter depends on, so it is taken once, at the end.

    Parameters
    ----------
    X : Residual
        The data of each problem, with their spectra.
    R : sequence of sequence of int
        For each problem, the rank of each mode.
    settings : Settings
        The regularisation and the stopping rule.

    Returns
    -------
    BackwardFit
        Orthonormal weights of shape (batch, D_k, R_k), with the strongest column last.
    """
    U = Subspaces(X.spectra, R)
    scatters, kurtosis = _ProjectedScatters(X), KurtosisEstimate(X, R, U, settings)
    # The criterion has local optima, so a tight `tol` keeps to the paper's path and finds its one.
    may_solve = X.means.shape[-1] == 2 and settings.tol >= TIGHT_TOL
    is_rank_one = [may_solve and max(ranks) == 1 for ranks in R]
    regularize = {k: Regularizer(X, k, R, settings, kurtosis) for k in U.active_modes}

    n_sweeps, unconverged = [0] * len(R), sorted({b for active in U.active for b in active.indices})
    for i in range(1, settings.max_iter + 1):
        if not unconverged:
            break
        previous = list(U.projectors)
        for k in U.active_modes:
            S_w = regularize[k](scatters.within(k, U), U)
            U.move(k, _next_basis(U, k, S_w, scatters.contrasts(k, U), is_rank_one))
        distance = U.distance_to(previous)
        for b in unconverged:
            n_sweeps[b] = i
            kurtosis.end_sweep(b, i, distance[b])
        unconverged = [b for b in unconverged if distance[b] >= settings.tol or kurtosis.is_due[b]]
        U.keep_updating(unconverged)

    weights = [fix_signs(U_k) for U_k in U.principal_bases(X.totals)]
    converged = [b not in unconverged for b in range(len(R))]
    dropped = [tuple(k for k in regularize if regularize[k].is_dropped[b]) for b in range(len(R))]
    return BackwardFit(weights, n_sweeps, converged, kurtosis.values, dropped)


def _next_basis(U: Subspaces, k: int, S_w: Tensor, B: Tensor, is_rank_one: list[bool]) -> Tensor:
    """Return the active problems' next `U_k`, for the between-class scatter `S_b = B B'`.

    With two classes and rank 1 in every mode, `S_b` is `b b'` for a vector `b`. Repeating the
    paper's step in this mode would then end at Fisher's `inv(S_w) b`, which is taken at once.
    """
    is_solved = [is_rank_one[b] for b in U.active[k].indices]
    if all(is_solved):
        return U.solution(k, S_w, B[:, :, -1:])
    S_b = gram(B)
    phi = U.trace(k, S_b) / U.trace(k, S_w)
    V = U.leading_eigenvectors(k, S_b.addcmul_(phi, S_w, value=-1))
    if any(is_solved):
        return U.solution(k, S_w, B[:, :, -1:]).where(column(is_solved, V) > 0, V)
    return V


class _ProjectedScatters:
    """The active problems' scatters of a mode, after projection on the other modes."""

    def __init__(self, X: Residual) -> None:
        self._within = X.within.projected_scatter()
        contrasts = (X.means - X.means.mean(-1, keepdim=True)) * X.counts.sqrt()
        self._contrasts = [contrasts.movedim(k + 1, -2).contiguous() for k in X.modes]

    def within(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,w}`: the scatter of the trials about their class means."""
        return self._within(k, U.bases, U.projectors, U.active[k]).to(U.bases[k].device)

    def contrasts(self, k: int, U: Subspaces) -> Tensor:
        """Return the fibres of the class means about their unweighted mean, (problems, D_k, any).

        Their scatter is the paper's `S_{-k,b}`.
        """
        take = U.active[k].take
        B = contract(take(self._contrasts[k]), [take(V) for j, V in enumerate(U.bases) if j != k])
        return B.reshape(B.shape[0], U.bases[k].shape[1], -1)


def fix_signs(U: Tensor) -> Tensor:
    """Choose each column's sign so that its inner product with a rising ramp is positive.

    A plain sum would be zero for re-referenced filters, and the largest entry ties for
    antisymmetric ones.
    """
    ramp = torch.logspace(0, 0.5, U.shape[1], dtype=U.dtype, device=U.device)
    return torch.where(ramp[None] @ U < 0, -U, U)
