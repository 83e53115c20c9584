"""HODA's backward model: the per-mode projections that separate the classes.

Small problems are bound by the number of torch calls, so scalars are Python floats.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core import regularization as shrinkage
from torch_bttda.core.precision import null_level
from torch_bttda.core.residual import Residual, principal_basis
from torch_bttda.core.scatter import Subspaces
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import Factors, mode_product

# Under this tolerance, Ledoit-Wolf's fourth moments are followed through every block.
TIGHT = 1e-2
# A direction with this many times the noise that the Toeplitz scatter promises refutes it.
NONSTATIONARY = 4.0


class Backward(NamedTuple):
    """The (D_k, R_k) weights, how their fit went, and the kurtosis that it ended with."""

    weights: list[Tensor]
    n_sweeps: int
    converged: bool
    kurtosis: dict[int, float]


def fit_backward(residual: Residual, ranks: Sequence[int], settings: Settings) -> Backward:
    """Sweep over the modes, from the leading axes of their total scatter, until they settle."""
    spectra, means = residual.spectra, residual.means
    signal = (means - means.mean(-1, keepdim=True)) * residual.counts.sqrt()
    subspaces = Subspaces.of([s.axes[:, :rank] for s, rank in zip(spectra, ranks, strict=True)])
    # A mode that keeps all that varies has nothing to choose.
    modes = [
        _Mode(residual, signal, k, ranks, settings)
        for k, rank in enumerate(ranks)
        if rank < spectra[k].n_varying
    ]
    known = residual.n_blocks >= 2 and all(mode.kurtosis is not None for mode in modes)
    schedule = _Schedule(settings, known=known)

    n_sweeps, converged = 0, not modes
    while not converged and n_sweeps < settings.max_iter:
        change = max(mode.update(subspaces, schedule.is_due) for mode in modes)
        n_sweeps += 1
        schedule.advance(n_sweeps, change)
        converged = change < settings.tol and not schedule.is_due

    weights = [_fix_signs(U) for U in _principal_bases(subspaces.bases, residual)]
    measured = {mode.number: mode.kurtosis for mode in modes if mode.kurtosis is not None}
    return Backward(weights, n_sweeps, converged, residual.kurtosis | measured)


class _Mode:
    """The update of one mode, inside the subspace in which that mode's trials vary."""

    def __init__(
        self, residual: Residual, signal: Tensor, k: int, ranks: Sequence[int], settings: Settings
    ) -> None:
        _, axes, self._size = residual.spectra[k]
        trials, total = residual.noise.trials, residual.totals[k]
        self.number = k
        self.kurtosis = residual.kurtosis.get(k)
        self._residual, self._rank, self._length = residual, ranks[k], len(axes)
        self._basis = axes[:, : self._size] if self._size < len(axes) else None
        self._others = [j for j in range(len(ranks)) if j != k]
        self._signal = signal.permute(k, -1, *self._others).contiguous()
        self._shrinkage = settings.shrinkage
        self._toeplitz = k in settings.toeplitz_modes(len(ranks))
        self._n_updates = 0
        self._n_fibres = trials.n_trials * math.prod(
            min(ranks[j], residual.spectra[j].n_varying) for j in self._others
        )
        # Where the criterion cannot tell directions apart, total scatter decides, not rounding.
        self._tiebreak = total * (100 * null_level(trials.example.dtype) / float(total.trace()))

    def update(self, subspaces: Subspaces, measure: bool) -> float:
        """Move to the leading eigenvectors of `Sb - phi Sw`, and return the angle turned."""
        k = self.number
        U, projector = subspaces.bases[k], subspaces.projectors[k]
        B = self._between_root(subspaces.bases)
        S = self._residual.noise.scatter(k, subspaces)
        weight, level = self._shrink(S, subspaces.bases, measure)
        if self._toeplitz:
            S = self._stationary(S, weight, level)

        # Sw is (1 - weight) S + weight level I. The identity turns no eigenvector, so only phi
        # has to know of it.
        within = (1 - weight) * projector.dot(S.view(-1)).item() + weight * level * self._rank
        Bt = B.T
        phi = torch.linalg.vector_norm(Bt.mm(U)).item() ** 2 / max(within, 1e-12 * level)
        M = S.addmm(B, Bt, beta=-phi * (1 - weight)).add_(self._tiebreak, alpha=phi * level)

        if self._basis is not None:
            M = self._basis.T @ M @ self._basis
        V = torch.linalg.eigh(M)[1].narrow(1, -self._rank, self._rank)
        if self._basis is not None:
            V = self._basis @ V
        subspaces.bases[k], subspaces.projectors[k] = V, V.mm(V.T).view(-1)
        # This is the root mean square sine of the angles between the two subspaces.
        return projector.dist(subspaces.projectors[k]).item() / math.sqrt(2 * self._rank)

    def _between_root(self, U: Factors) -> Tensor:
        """Return B such that the between-class scatter is B B'."""
        B = self._signal
        for axis, j in enumerate(self._others[:-1], 2):
            B = mode_product(B, U[j], axis)
        if self._others:
            B = B.view(-1, B.shape[-1]).mm(U[self._others[-1]])
        return B.view(self._length, -1)

    def _stationary(self, S: Tensor, weight: float, level: float) -> Tensor:
        """Return the Toeplitz scatter, or from now on `S` itself if it refutes that one.

        Filtering cut epochs leaves noise at their edges that averaged diagonals hide. The
        filters would go just there.
        """
        T = shrinkage.toeplitz(S)
        if self._n_updates % 4 == 0:
            chance = (1 + math.sqrt(self._size / self._n_fibres)) ** 2
            margin = T.mul(1 - weight).sub_(S, alpha=1 / (NONSTATIONARY * chance))
            margin.diagonal().add_(max(weight, 1e-6) * level)
            self._toeplitz = not torch.linalg.cholesky_ex(margin)[1]
        self._n_updates += 1
        return T if self._toeplitz else S

    def _shrink(self, S: Tensor, U: Factors, measure: bool) -> tuple[float, float]:
        """Return the within-class scatter's shrinkage weight and its mean eigenvalue."""
        trace = S.trace().item()
        if trace <= 1e-6 * self._residual.floors[self.number]:  # noiseless classes
            return 1.0, 1.0
        return self._weight(S, trace, U, measure), trace / self._size

    def _weight(self, S: Tensor, trace: float, U: Factors, measure: bool) -> float:
        if not isinstance(self._shrinkage, str):
            return float(self._shrinkage)
        norm2, n = torch.linalg.vector_norm(S).item() ** 2, self._n_fibres
        if self._shrinkage == "oas":
            return shrinkage.oas(trace, norm2, n, self._size)
        gaussian = (trace**2 + 2 * norm2) / n
        if measure:
            # Fibres, unlike their scatter, depend on the basis within each subspace.
            bases = _principal_bases(U, self._residual)
            self.kurtosis = self._residual.noise.fourth_moment(self.number, bases) / gaussian
        fourth = gaussian if self.kurtosis is None else gaussian * self.kurtosis
        return shrinkage.ledoit_wolf(trace, norm2, fourth, n, self._size)


class _Schedule:
    """When to measure the fourth moments for Ledoit-Wolf, which costs a pass over the trials.

    In between, their ratio to those of a Gaussian is taken to hold. At a loose tolerance they
    are measured as each of the first two blocks settles, and the second's serve the later ones.
    At a tight one, each block ends where they were measured, and they are followed on the way
    there too, since the path decides which of several optima is found.
    """

    def __init__(self, settings: Settings, *, known: bool) -> None:
        tight = settings.tol < TIGHT
        self._needed = settings.shrinkage == "lw" and (tight or not known)
        self._tol = settings.tol
        self._stride = math.sqrt(settings.tol) if tight else math.inf
        self._drift = math.inf
        self.is_due = self._needed and tight

    def advance(self, n_sweeps: int, change: float) -> None:
        """Take note of a sweep, and decide about the next."""
        self._drift = change if self.is_due else self._drift + change
        settling = change < 2 * self._tol or n_sweeps % 32 == 0
        self.is_due = self._needed and self._drift > (10 * self._tol if settling else self._stride)


def _principal_bases(U: Factors, residual: Residual) -> list[Tensor]:
    return [principal_basis(*pair) for pair in zip(U, residual.totals, strict=True)]


def _fix_signs(U: Tensor) -> Tensor:
    # A plain sum is zero for re-referenced filters, and the largest entry ties for odd ones.
    ramp = torch.logspace(0, 0.5, len(U), dtype=U.dtype, device=U.device)
    return torch.where(ramp @ U < 0, -U, U)
