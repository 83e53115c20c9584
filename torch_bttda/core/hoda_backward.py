"""HODA's backward model: the per-mode projections that separate the classes."""

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks
from torch_bttda.core.regularization import Regularizer
from torch_bttda.core.residual import Backward, Residuals
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.kurtosis import Kurtosis
from torch_bttda.core.shortcuts.spectrum import VaryingSubspace
from torch_bttda.core.subspaces import Subspaces


def hoda_backward(X: Residuals, R: BatchRanks, settings: Settings) -> Backward:
    """Algorithm 1 of the paper: the weights of ranks `R` that maximise the Fisher ratio `phi`.

    Each problem of the batch stops on its own. The last step of the paper's loop turns `U_k`
    within its span, which no scatter depends on, so it is taken once, at the end.
    """
    U = Subspaces([VaryingSubspace([E.spectra[k] for E in X.items], X.device) for k in X.modes], R)
    kurtosis = Kurtosis(X, R, U, settings)
    regularize = {k: Regularizer(X, k, R, settings, kurtosis) for k in U.open_modes}

    n_sweeps, moving = [0] * len(R), sorted({b for rows in U.rows for b in rows.numbers})
    for i in range(1, settings.max_iter + 1):
        if not moving:
            break
        for k in U.open_modes:
            S_w = regularize[k](X.within_scatter(k, U), U)
            S_b = X.between_scatter(k, U)
            phi = U.trace(k, S_b) / U.trace(k, S_w)
            U.move_to_leading_eigenvectors(k, S_b.addcmul_(phi, S_w, value=-1))
        change = U.turned()
        for b in moving:
            n_sweeps[b] = i
            kurtosis.end_sweep(b, i, change[b])
        moving = [b for b in moving if change[b] >= settings.tol or kurtosis.is_due[b]]
        U.keep_updating(moving)

    weights = [_fix_signs(U_k) for U_k in U.principal_bases(X.totals)]
    return Backward(weights, n_sweeps, [b not in moving for b in range(len(R))], kurtosis.known())


def _fix_signs(U: Tensor) -> Tensor:
    """Give each column a positive sum under weights that rise along it.

    A plain sum is zero for re-referenced filters, and the largest entry ties for odd ones.
    """
    ramp = torch.logspace(0, 0.5, U.shape[1], dtype=U.dtype, device=U.device)
    return torch.where(ramp[None] @ U < 0, -U, U)
