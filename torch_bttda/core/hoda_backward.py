"""HODA's backward model: the per-mode projections that separate the classes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.regularization import Regularizer
from torch_bttda.core.residual import Residual
from torch_bttda.core.scatter import Subspaces
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.kurtosis import Kurtosis


class Backward(NamedTuple):
    """The (D_k, R_k) weights, how their fit went, and the kurtosis that it ended with."""

    U: list[Tensor]
    n_sweeps: int
    converged: bool
    kurtosis: dict[int, float]


def hoda_backward(X: Residual, R: Sequence[int], settings: Settings) -> Backward:
    """Algorithm 1 of the paper: the weights of ranks `R` that maximise the Fisher ratio `phi`.

    The last step of its loop turns `U_k` within its span, which no scatter depends on. So it is
    taken once, at the end.
    """
    U = Subspaces.of([X.spectra[k].axes[:, :R_k] for k, R_k in enumerate(R)])
    # A mode that keeps all that varies has nothing to choose.
    modes = [k for k, R_k in enumerate(R) if R_k < X.spectra[k].n_varying]
    kurtosis = Kurtosis(X, modes, settings)
    regularize = {k: Regularizer(X, k, R, settings, kurtosis) for k in modes}

    i, converged = 0, not modes
    while not converged and i < settings.max_iter:
        change = 0.0
        for k in modes:
            S_w = regularize[k](X.within_scatter(k, U), U)
            S_b = X.between_scatter(k, U)
            phi = U.trace(k, S_b) / U.trace(k, S_w)
            V_k = X.spectra[k].leading_eigenvectors(S_b.sub_(S_w, alpha=phi), R[k])
            change = max(change, U.move(k, V_k))
        i += 1
        kurtosis.end_sweep(i, change)
        converged = change < settings.tol and not kurtosis.is_due
    return Backward([_fix_signs(U_k) for U_k in X.principal_bases(U)], i, converged, kurtosis.known)


def _fix_signs(U: Tensor) -> Tensor:
    """Give each column a positive sum under weights that rise along it.

    A plain sum is zero for re-referenced filters, and the largest entry ties for odd ones.
    """
    ramp = torch.logspace(0, 0.5, len(U), dtype=U.dtype, device=U.device)
    return torch.where(ramp @ U < 0, -U, U)
