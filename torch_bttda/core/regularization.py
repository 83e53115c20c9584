"""Regularisation of the within-class scatter: shrinkage and Toeplitz structure.

Everything here affects the result. Two parts depart from the paper and from its authors' code:
`KurtosisEstimate` approximates the Ledoit-Wolf weight, and `is_nonstationary` makes a block drop
the Toeplitz form where the data contradict it.
"""

import math

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, BatchSubset, column, inner, stack
from torch_bttda.core.residual import ResidualBatch
from torch_bttda.core.scatter import Projection
from torch_bttda.core.settings import Settings
from torch_bttda.core.subspaces import Subspaces

# Below this `tol`, the kurtosis is measured in every block.
TIGHT_TOL = 1e-2
# Toeplitz is dropped if a direction has this many times the variance that it predicts.
MAX_VARIANCE_RATIO = 4.0


class Regularizer:
    """Shrinks the within-class scatters `S` of mode `k` to `(1 - alpha) S + alpha mu I`.

    `alpha` is the paper's shrinkage factor and `mu` the mean eigenvalue. In a mode that
    `settings.toeplitz` lists, the Toeplitz form of `S` takes its place, until `is_nonstationary`
    rejects that form for the rest of the block. One object serves the sweeps of one block.
    """

    def __init__(
        self,
        X: ResidualBatch,
        k: int,
        R: BatchRanks,
        settings: Settings,
        kurtosis: "KurtosisEstimate",
    ) -> None:
        total = X.totals[k]
        self._k, self._shrinkage, self._kurtosis = k, settings.shrinkage, kurtosis
        self._size = column([E.spectra[k].n_varying for E in X.items], total)
        ranks = [
            [min(R_j, E.spectra[j].n_varying) for j, R_j in enumerate(of_problem) if j != k]
            for E, of_problem in zip(X.items, R, strict=True)
        ]
        n_trials = X.counts.sum(-1).view(-1, 1, 1)
        self._n_fibres = n_trials * column([math.prod(others) for others in ranks], total)
        self._identity = torch.eye(X.shape[k], dtype=total.dtype, device=total.device)
        # A scatter of zero becomes this multiple of the identity, which no other would notice.
        self._min_mu = 1e-6 * X.floors[k] / self._size
        # The shrinkage must outweigh rounding error. It is clamped and not added to, since even
        # 1e-4 more in float32 than in float64 would grow from block to block.
        self._min_alpha = 100 * X.rounding
        # Between directions that the criterion cannot tell apart, total scatter decides. Only
        # in the null space of a scatter of few fibres does it have to outweigh rounding.
        strength = torch.where(self._n_fibres < 2 * self._size, self._min_alpha, 1e-8)
        self._tiebreak = total * (-strength / inner(total, self._identity))
        is_stationary = k in settings.toeplitz_modes(len(X.shape))
        self._toeplitz = Toeplitz(total) if is_stationary else None
        self._is_dropped, self._n_calls = torch.zeros_like(self._size, dtype=torch.bool), 0

    def __call__(self, S: Tensor, U: Subspaces) -> Tensor:
        """Return the regularised form of the active problems' (problems, D, D) scatters."""
        active = U.active[self._k]
        size, n, min_mu = map(active.take, (self._size, self._n_fibres, self._min_mu))
        trace = inner(S, self._identity)
        mu = (trace / size).clamp_(min=min_mu)
        alpha = self._alpha(S, trace, n, size, U).masked_fill_(mu == min_mu, 1.0)
        alpha = alpha.clamp_(min=self._min_alpha)
        target = active.take(self._tiebreak).addcmul(alpha, self._identity).mul_(mu)

        def shrunk(S: Tensor) -> Tensor:
            return target.add(S).addcmul_(alpha, S, value=-1)

        if self._toeplitz is None:
            return shrunk(S)
        stationary, is_dropped = self._toeplitz(S), active.take(self._is_dropped)
        if self._n_calls % 4 == 0:  # testing every fourth sweep is enough: subspaces move slowly
            is_dropped = is_dropped | is_nonstationary(S, shrunk(stationary), size, n)
            self._is_dropped = active.put(self._is_dropped, is_dropped)
        self._n_calls += 1
        return shrunk(torch.where(is_dropped, S, stationary))

    def dropped_toeplitz(self) -> list[bool]:
        """Return for each problem whether the Toeplitz form was asked for, but dropped."""
        if self._toeplitz is None:
            return [False] * len(self._size)
        return self._is_dropped.flatten().tolist()

    def _alpha(self, S: Tensor, trace: Tensor, n: Tensor, size: Tensor, U: Subspaces) -> Tensor:
        """Return the shrinkage factor, for `n` fibres that vary in `size` directions."""
        if not isinstance(self._shrinkage, str):
            return torch.full_like(trace, self._shrinkage)
        norm2 = inner(S, S)
        if self._shrinkage == "oas":
            return oas(trace, norm2, n, size)
        gaussian = (trace * trace).add_(norm2, alpha=2).div_(n)
        fourth = self._kurtosis.fourth_moment(self._k, U, gaussian)
        return ledoit_wolf(trace, norm2, fourth, n, size)


def ledoit_wolf(trace: Tensor, norm2: Tensor, fourth: Tensor, n: Tensor, size: Tensor) -> Tensor:
    """Return the Ledoit-Wolf weight of the identity, for `n` samples of some size.

    `trace` and `norm2` are the trace and the squared norm of the samples' scatter, and `fourth`
    is the sum of the fourth powers of their norms.
    """
    return _shrinkage_weight(fourth.addcdiv(norm2, n, value=-1), trace, norm2, size)


def oas(trace: Tensor, norm2: Tensor, n: Tensor, size: Tensor) -> Tensor:
    """Return the weight of the oracle approximating shrinkage, as scikit-learn defines it."""
    return _shrinkage_weight(norm2.addcmul(trace, trace) / (n + 1), trace, norm2, size)


class Toeplitz:
    """Replaces each diagonal of a batch of symmetric matrices by its mean."""

    def __init__(self, like: Tensor) -> None:
        size = like.shape[-1]
        steps = torch.arange(size, device=like.device)
        self._lags = (steps[:, None] - steps).abs_().view(-1)
        self._counts = (size - steps).to(like.dtype)

    def __call__(self, S: Tensor) -> Tensor:
        # In the upper triangle, rows that are cut one entry longer have each lag in one column.
        # Unlike adding by index, a plain sum gives the same bits on every run of a GPU.
        size = S.shape[-1]
        skewed = torch.constant_pad_nd(S.triu().flatten(1), (0, size)).view(-1, size, size + 1)
        return (skewed.sum(1)[:, :size] / self._counts).index_select(1, self._lags).view_as(S)


def _shrinkage_weight(error: Tensor, trace: Tensor, norm2: Tensor, size: Tensor) -> Tensor:
    """Return the estimate's error over its distance from the target, within [0, 1]."""
    distance, error = norm2.addcdiv(trace * trace, size, value=-1), error.clamp(min=1e-300)
    return error / distance.clamp_(min=error)


class KurtosisEstimate:
    """Approximates Ledoit-Wolf's fourth moments, to avoid a pass over the trials per update.

    A mode's kurtosis is here the fourth moment of its fibres, over that of Gaussian fibres with the
    same scatter. It changes slowly, so it is measured in some sweeps and held fixed in between. The
    shrinkage therefore differs a little from that of an exact Ledoit-Wolf estimate.

    With `tol >= TIGHT_TOL`, it starts at 1 and is measured when each of the first two blocks has
    nearly converged; later blocks reuse the second's. With a smaller `tol`, every block measures it
    near convergence, and along the way too, since the path decides which local optimum is found.

    Attributes
    ----------
    is_due : list of bool
        For each problem, whether its next sweep measures the kurtosis.
    """

    def __init__(self, X: ResidualBatch, R: BatchRanks, U: Subspaces, settings: Settings) -> None:
        tight = settings.tol < TIGHT_TOL
        self._X, self._R, self._tol = X, R, settings.tol
        self._max_distance = math.sqrt(settings.tol) if tight else math.inf
        self._values = [column([E.kurtosis.get(k, 1.0) for E in X.items], X.means) for k in X.modes]
        self._measured = [set(E.kurtosis) for E in X.items]
        self._needed = []
        for b, E in enumerate(X.items):
            modes = {k for k in X.modes if b in U.active[k].indices}
            is_inherited = len(E.blocks) >= 2 and modes <= self._measured[b]
            self._needed.append(settings.shrinkage == "lw" and (tight or not is_inherited))
        self._distance = [math.inf] * len(R)  # how far the subspaces moved since measuring
        self.is_due = [needed and tight for needed in self._needed]

    def fourth_moment(self, k: int, U: Subspaces, gaussian: Tensor) -> Tensor:
        """Return the fourth moments of mode `k`, given what they would be for Gaussian fibres."""
        X, active = self._X, U.active[k]
        if due := [b for b in active.indices if self.is_due[b]]:
            # Fibres, unlike their scatter, depend on the basis within each subspace.
            bases = U.principal_bases(X.totals)
            sums = [
                X.items[b].within.fourth_moment(k, Projection(bases, [], b, self._R[b]))
                for b in due
            ]
            expected = BatchSubset.of([active.indices.index(b) for b in due], gaussian).take(
                gaussian
            )
            found = stack(sums, X.device).view(-1, 1, 1) / expected.clamp(min=1e-300)
            self._values[k] = BatchSubset.of(due, X.means).put(self._values[k], found)
            for b in due:
                self._measured[b].add(k)
        return gaussian * active.take(self._values[k])

    def end_sweep(self, b: int, n_sweeps: int, change: float) -> None:
        """Record the subspace distance of problem `b`'s sweep, and set `is_due` for the next."""
        self._distance[b] = change if self.is_due[b] else self._distance[b] + change
        settling = change < 2 * self._tol or n_sweeps % 32 == 0
        limit = 10 * self._tol if settling else self._max_distance
        self.is_due[b] = self._needed[b] and self._distance[b] > limit

    def measured(self) -> list[dict[int, float]]:
        """Return each problem's kurtosis, for the modes in which it has been measured."""
        values = torch.cat(self._values, 1).flatten(1).tolist()
        return [
            {k: row[k] for k in modes} for row, modes in zip(values, self._measured, strict=True)
        ]


def is_nonstationary(S: Tensor, predicted: Tensor, size: Tensor, n_fibres: Tensor) -> Tensor:
    """Test (batch, D, D) scatters `S` against their shrunk Toeplitz forms, `predicted`.

    Filtering cut epochs leaves extra variance at their edges. Averaging the diagonals hides it, and
    the weights would then concentrate there. The result, (batch, 1, 1), is true if some direction
    `u` has `u'S u > MAX_VARIANCE_RATIO * chance * u'predicted u`, where `chance` is the largest
    such ratio that sampling alone gives (Marchenko and Pastur).
    """
    chance = (size / n_fibres).sqrt_().add_(1).square_()
    margin = predicted.addcdiv(S, chance, value=-1 / MAX_VARIANCE_RATIO)
    return torch.linalg.cholesky_ex(margin).info.bool().view(-1, 1, 1)
