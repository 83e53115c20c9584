"""HODA's backward model: the per-mode projections that separate the classes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bttda.core import shrinkage
from torch_bttda.core.precision import null_level
from torch_bttda.core.residual import Residual, principal_basis
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import Factors, multiply, scatter


def fit_backward(
    residual: Residual, ranks: Sequence[int], settings: Settings
) -> tuple[list[Tensor], int, bool]:
    """Return the (D_k, R_k) weights, the number of sweeps, and whether they converged."""
    spectra, means = residual.spectra, residual.means
    signal = (means - means.mean(-1, keepdim=True)) * residual.counts.sqrt()
    U = [spectrum.axes[:, :rank] for spectrum, rank in zip(spectra, ranks, strict=True)]
    # A mode that keeps all that varies has nothing to choose.
    modes = [
        _Mode(residual, k, ranks, settings)
        for k, rank in enumerate(ranks)
        if rank < spectra[k].n_varying
    ]
    schedule = _Schedule(settings)

    n_sweeps, converged = 0, not modes
    while not converged and n_sweeps < settings.max_iter:
        change = 0.0
        for mode in modes:
            k = mode.number
            Sw = mode.within_scatter(U, schedule.is_due)
            Sb = scatter(multiply(signal, U, skip=k), k)
            new = mode.improve(U[k], Sb, Sw)
            change = max(change, _distance(U[k], new))
            U[k] = new
        n_sweeps += 1
        schedule.advance(n_sweeps, change)
        converged = change < settings.tol and not schedule.is_due
    return [_fix_signs(basis) for basis in _principal_bases(U, residual)], n_sweeps, converged


class _Mode:
    """The update of one mode, inside the subspace in which that mode's trials vary."""

    def __init__(
        self, residual: Residual, k: int, ranks: Sequence[int], settings: Settings
    ) -> None:
        _, axes, self._size = residual.spectra[k]
        trials, total = residual.noise.trials, residual.totals[k]
        self.number = k
        self._residual = residual
        self._basis = axes[:, : self._size] if self._size < len(axes) else None
        self._shrinkage = settings.shrinkage
        self._toeplitz = k in settings.toeplitz_modes(len(ranks))
        self._n_fibres = trials.n_trials * math.prod(
            min(rank, residual.spectra[j].n_varying) for j, rank in enumerate(ranks) if j != k
        )
        self._kurtosis: float | None = None
        self._level = 1.0
        # Where the criterion cannot tell directions apart, total scatter decides, not rounding.
        self._tiebreak = total * (100 * null_level(trials.example.dtype) / float(total.trace()))

    def within_scatter(self, U: Factors, measure: bool) -> Tensor:
        """Return the regularised within-class scatter, given the other modes' weights."""
        S = self._residual.noise.scatter(self.number, U)
        trace = float(S.trace())
        if trace <= 1e-6 * self._residual.floors[self.number]:  # noiseless classes
            self._level = 1.0
            return shrinkage.shrink(S, 1.0, self._level)
        weight, self._level = self._weight(S, trace, U, measure), trace / self._size
        if not self._toeplitz:
            return shrinkage.shrink(S, weight, self._level)
        S = shrinkage.toeplitz(S)
        Sw = shrinkage.shrink(S, weight, self._level)
        # Averaged diagonals can promise negative noise, on which the ratio would diverge.
        if torch.linalg.cholesky_ex(Sw).info:
            Sw = shrinkage.shrink(shrinkage.nearest_semidefinite(S), weight, self._level)
        return Sw

    def improve(self, U: Tensor, Sb: Tensor, Sw: Tensor) -> Tensor:
        """Take one step on the trace ratio: the leading eigenvectors of `Sb - phi Sw`."""
        projector = (U @ U.T).view(-1)
        between, within = float(projector @ Sb.view(-1)), float(projector @ Sw.view(-1))
        phi = between / max(within, 1e-12 * self._level)
        M = torch.add(Sb, Sw, alpha=-phi).add_(self._tiebreak, alpha=phi * self._level)
        if self._basis is not None:
            M = self._basis.T @ M @ self._basis
        V = torch.linalg.eigh(M).eigenvectors[:, -U.shape[1] :]
        return V if self._basis is None else self._basis @ V

    def _weight(self, S: Tensor, trace: float, U: Factors, measure: bool) -> float:
        if not isinstance(self._shrinkage, str):
            return float(self._shrinkage)
        flat, n = S.view(-1), self._n_fibres
        norm2 = float(flat @ flat)
        if self._shrinkage == "oas":
            return shrinkage.oas(trace, norm2, n, self._size)
        gaussian = (trace**2 + 2 * norm2) / n
        if measure:
            # Fibres, unlike their scatter, depend on the basis within each subspace.
            bases = _principal_bases(U, self._residual, skip=self.number)
            self._kurtosis = self._residual.noise.fourth_moment(self.number, bases) / gaussian
        fourth = gaussian if self._kurtosis is None else gaussian * self._kurtosis
        return shrinkage.ledoit_wolf(trace, norm2, fourth, n, self._size)


class _Schedule:
    """When to measure the fourth moments for Ledoit-Wolf, which costs a pass over the trials.

    In between, their ratio to those of a Gaussian is taken to hold. A fit ends only near the
    subspaces at which they were measured. Under a tight tolerance they are also followed on the
    way there, since the path decides which of several optima is found.
    """

    def __init__(self, settings: Settings) -> None:
        self._needed = settings.shrinkage == "lw"
        self._tol = settings.tol
        self._stride = math.sqrt(settings.tol) if settings.tol < 1e-3 else math.inf
        self._drift = 1.0
        self.is_due = self._needed and self._drift > self._stride

    def advance(self, n_sweeps: int, change: float) -> None:
        """Take note of a sweep, and decide about the next."""
        self._drift = change if self.is_due else self._drift + change
        settling = change < 2 * self._tol or n_sweeps % 32 == 0
        self.is_due = self._needed and self._drift > (10 * self._tol if settling else self._stride)


def _principal_bases(U: Factors, residual: Residual, skip: int | None = None) -> list[Tensor]:
    return [
        basis if k == skip else principal_basis(basis, residual.totals[k])
        for k, basis in enumerate(U)
    ]


def _distance(U: Tensor, V: Tensor) -> float:
    """Return the root mean square sine of the angles between two subspaces."""
    outside = torch.addmm(V, U, U.T @ V, alpha=-1)
    return float(torch.linalg.vector_norm(outside)) / math.sqrt(V.shape[1])


def _fix_signs(U: Tensor) -> Tensor:
    # A plain sum is zero for re-referenced filters, and the largest entry ties for odd ones.
    ramp = torch.linspace(0, 1, len(U), dtype=U.dtype, device=U.device).exp()
    return torch.where(ramp @ U < 0, -U, U)
