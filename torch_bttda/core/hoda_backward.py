"""HODA's backward model: the per-mode projections that separate the classes."""

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, contract, stack
from torch_bttda.core.regularization import KurtosisEstimate, Regularizer
from torch_bttda.core.residual import BackwardFit, ResidualBatch
from torch_bttda.core.settings import Settings
from torch_bttda.core.subspaces import Subspaces, VaryingSubspace


def hoda_backward(X: ResidualBatch, R: BatchRanks, settings: Settings) -> BackwardFit:
    """Algorithm 1 of the paper: the weights that maximise the Fisher ratio `phi`.

    Each problem of the batch stops on its own. The last step of the paper's loop rotates `U_k`
    within its span, which no scatter depends on, so it is taken once, at the end.

    Parameters
    ----------
    X : ResidualBatch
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
    U = Subspaces([VaryingSubspace([E.spectra[k] for E in X.items], X.device) for k in X.modes], R)
    scatters, kurtosis = _ProjectedScatters(X), KurtosisEstimate(X, R, U, settings)
    regularize = {k: Regularizer(X, k, R, settings, kurtosis) for k in U.active_modes}

    n_sweeps, unconverged = [0] * len(R), sorted({b for active in U.active for b in active.indices})
    for i in range(1, settings.max_iter + 1):
        if not unconverged:
            break
        previous = list(U.projectors)
        for k in U.active_modes:
            S_w = regularize[k](scatters.within(k, U), U)
            S_b = scatters.between(k, U)
            phi = U.trace(k, S_b) / U.trace(k, S_w)
            U.move_to_leading_eigenvectors(k, S_b.addcmul_(phi, S_w, value=-1))
        distance = U.distance_to(previous)
        for b in unconverged:
            n_sweeps[b] = i
            kurtosis.end_sweep(b, i, distance[b])
        unconverged = [b for b in unconverged if distance[b] >= settings.tol or kurtosis.is_due[b]]
        U.keep_updating(unconverged)

    weights = [fix_signs(U_k) for U_k in U.principal_bases(X.totals)]
    converged = [b not in unconverged for b in range(len(R))]
    by_mode = {k: regularizer.dropped_toeplitz() for k, regularizer in regularize.items()}
    dropped = [tuple(k for k in by_mode if by_mode[k][b]) for b in range(len(R))]
    return BackwardFit(weights, n_sweeps, converged, kurtosis.measured(), dropped)


class _ProjectedScatters:
    """The active problems' (problems, D_k, D_k) scatters, after projection on the other modes."""

    def __init__(self, X: ResidualBatch) -> None:
        self._X = X
        self._within = [E.within.projected_scatter() for E in X.items]
        contrasts = (X.means - X.means.mean(-1, keepdim=True)) * X.counts.sqrt()
        self._contrasts = [contrasts.movedim(k + 1, -2).contiguous() for k in X.modes]

    def within(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,w}`: the scatter of the trials about their class means."""
        scatters = [self._within[b](k, U.of_problem(b)) for b in U.active[k].indices]
        return stack(scatters, self._X.device)

    def between(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,b}`: that of the class means about their unweighted mean."""
        take = U.active[k].take
        B = contract(take(self._contrasts[k]), [take(U.bases[j]) for j in self._X.modes if j != k])
        B = B.reshape(B.shape[0], self._X.shape[k], -1)
        return B.bmm(B.mT)


def fix_signs(U: Tensor) -> Tensor:
    """Choose each column's sign so that its inner product with a rising ramp is positive.

    A plain sum would be zero for re-referenced filters, and the largest entry ties for
    antisymmetric ones.
    """
    ramp = torch.logspace(0, 0.5, U.shape[1], dtype=U.dtype, device=U.device)
    return torch.where(ramp[None] @ U < 0, -U, U)
