"""Regularisation of the within-class scatter: shrinkage and Toeplitz structure.

Everything here affects the result. Two parts depart from the paper and from its authors' code:
`KurtosisEstimate` approximates the Ledoit-Wolf weight, and `is_nonstationary` makes a block drop
the Toeplitz form where the data contradict it.
"""

import math
from typing import TypeVar

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, BatchSubset, are_definite, column
from torch_bttda.core.residual import Residual
from torch_bttda.core.settings import Settings
from torch_bttda.core.subspaces import Subspaces

Number = TypeVar("Number", float, Tensor)

# Below this `tol`, the kurtosis is measured in every block, and every step is the paper's.
TIGHT_TOL = 1e-2
# Toeplitz is dropped if a direction has this many times the variance that it predicts.
MAX_VARIANCE_RATIO = 4.0


class Regularizer:
    """Shrinks the within-class scatters `S` of mode `k` to `(1 - alpha) S + alpha mu I`.

    `alpha` is the paper's shrinkage factor and `mu` the mean eigenvalue. In a mode that
    `settings.toeplitz` lists, the Toeplitz form of `S` takes its place, until `is_nonstationary`
    rejects that form for the rest of the block. One object serves the sweeps of one block.

    Each problem's few scalars are Python numbers, since every torch call on them would cost as much
    as one on the matrices.

    Attributes
    ----------
    is_dropped : list of bool
        For each problem, whether the Toeplitz form was asked for, but rejected.
    """

    def __init__(
        self, X: Residual, k: int, R: BatchRanks, settings: Settings, kurtosis: "KurtosisEstimate"
    ) -> None:
        self._k, self._shrinkage, self._kurtosis = k, settings.shrinkage, kurtosis
        self._total, self._sizes = X.totals[k], X.spectra[k].n_varying
        self._energies = list(map(sum, X.spectra[k].values))
        self._floors = X.floors[k].flatten().tolist()
        others = [(j, X.spectra[j].n_varying) for j in X.modes if j != k]
        self._n_fibres = [
            problem.n_trials * math.prod(min(R[b][j], sizes[b]) for j, sizes in others)
            for b, problem in enumerate(X.problems)
        ]
        self._identity = torch.eye(X.shape[k], dtype=X.means.dtype, device=X.means.device)
        # The shrinkage must outweigh rounding error. It is clamped and not added to, since even
        # 1e-4 more in float32 than in float64 would grow from block to block.
        self._min_alpha = 100 * X.rounding
        is_stationary = k in settings.toeplitz_modes(len(X.shape))
        self._toeplitz = Toeplitz(self._total) if is_stationary else None
        self.is_dropped, self._n_calls = [False] * len(R), 0

    def __call__(self, S: Tensor, U: Subspaces) -> Tensor:
        """Return the regularised form of the active problems' (problems, D, D) scatters."""
        active = U.active[self._k]
        fourths = self._kurtosis.measure(self._k, U)
        sums = torch.stack([S.diagonal(0, 1, 2).sum(1), torch.linalg.vector_norm(S, dim=(1, 2))], 1)
        by_problem = [
            self._weights(b, trace, norm**2, fourths.get(b))
            for b, (trace, norm) in zip(active.indices, sums.tolist(), strict=True)
        ]
        weights = column(by_problem, S).view(-1, 3, 1, 1)
        kept, target = weights[:, 0], weights[:, 1] * self._identity
        target.addcmul_(weights[:, 2], active.take(self._total))
        if self._toeplitz is None:
            return target.addcmul_(kept, S)

        stationary = target.addcmul(kept, self._toeplitz(S))
        if self._n_calls % 4 == 0:  # testing every fourth sweep is enough: subspaces move slowly
            aspects = [self._sizes[b] / self._n_fibres[b] for b in active.indices]
            for b, fails in zip(
                active.indices, is_nonstationary(S, stationary, aspects), strict=True
            ):
                self.is_dropped[b] |= fails
        self._n_calls += 1
        if any(is_dropped := [self.is_dropped[b] for b in active.indices]):
            return target.addcmul_(kept, S).where(column(is_dropped, S) > 0, stationary)
        return stationary

    def _weights(self, b: int, trace: float, norm2: float, fourth: float | None) -> list[float]:
        """Return problem `b`'s weights of its scatter, of the identity and of the total scatter."""
        n, size = self._n_fibres[b], self._sizes[b]
        if not isinstance(self._shrinkage, str):
            alpha = float(self._shrinkage)
        elif self._shrinkage == "oas":
            alpha = oas(trace, norm2, n, size)
        else:
            gaussian = (trace * trace + 2 * norm2) / n
            fourth = self._kurtosis.fourth_moment(self._k, b, gaussian, fourth)
            alpha = ledoit_wolf(trace, norm2, fourth, n, size)
        # A scatter of zero becomes a multiple of the identity that no other would notice.
        min_trace = 1e-6 * self._floors[b]
        alpha = 1.0 if trace <= min_trace else max(alpha, self._min_alpha)
        mu = max(trace, min_trace) / size
        # Between directions that the criterion cannot tell apart, total scatter decides. Only
        # in the null space of a scatter of few fibres does it have to outweigh rounding.
        tiebreak = self._min_alpha if n < 2 * size else 1e-8
        return [1 - alpha, alpha * mu, -tiebreak * mu / self._energies[b]]


def ledoit_wolf(trace: Number, norm2: Number, fourth: Number, n: Number, size: Number) -> Number:
    """Return the Ledoit-Wolf weight of the identity, for `n` samples of some size.

    `trace` and `norm2` are the trace and the squared norm of the samples' scatter, and `fourth`
    is the sum of the fourth powers of their norms.
    """
    return _shrinkage_weight(fourth - norm2 / n, trace, norm2, size)


def oas(trace: Number, norm2: Number, n: Number, size: Number) -> Number:
    """Return the weight of the oracle approximating shrinkage, as scikit-learn defines it."""
    return _shrinkage_weight((norm2 + trace * trace) / (n + 1), trace, norm2, size)


def _shrinkage_weight(error: Number, trace: Number, norm2: Number, size: Number) -> Number:
    """Return the estimate's error over its distance from the target, within [0, 1]."""
    error = (error + abs(error)) / 2 + 1e-300  # the positive part, of a number or a tensor
    excess = norm2 - trace * trace / size - error
    return error / (error + (excess + abs(excess)) / 2)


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
    values : list of dict
        For each problem, the kurtosis of the modes in which it has been measured.
    is_due : list of bool
        For each problem, whether its next sweep measures the kurtosis.
    """

    def __init__(self, X: Residual, R: BatchRanks, U: Subspaces, settings: Settings) -> None:
        tight = settings.tol < TIGHT_TOL
        self._X, self._tol = X, settings.tol
        self._max_distance = math.sqrt(settings.tol) if tight else math.inf
        self.values = [dict(problem.kurtosis) for problem in X.problems]
        self._needed = []
        for b, problem in enumerate(X.problems):
            modes = {k for k in X.modes if b in U.active[k].indices}
            is_inherited = len(problem.blocks) >= 2 and modes <= problem.kurtosis.keys()
            self._needed.append(settings.shrinkage == "lw" and (tight or not is_inherited))
        self._distance = [math.inf] * len(R)  # how far the subspaces moved since measuring
        self.is_due = [needed and tight for needed in self._needed]

    def measure(self, k: int, U: Subspaces) -> dict[int, float]:
        """Return the exact fourth moments of mode `k`, for the active problems that are due."""
        X = self._X
        if not (due := [b for b in U.active[k].indices if self.is_due[b]]):
            return {}
        # Fibres, unlike their scatter, depend on the basis within each subspace.
        sums = X.within.fourth_moment(k, U.principal_bases(X.totals), BatchSubset.of(due, X.means))
        return dict(zip(due, sums.tolist(), strict=True))

    def fourth_moment(self, k: int, b: int, gaussian: float, measured: float | None) -> float:
        """Return problem `b`'s fourth moment, given what it would be for Gaussian fibres."""
        if measured is not None:
            self.values[b][k] = measured / max(gaussian, 1e-300)
        return gaussian * self.values[b].get(k, 1.0)

    def end_sweep(self, b: int, n_sweeps: int, change: float) -> None:
        """Record the subspace distance of problem `b`'s sweep, and set `is_due` for the next."""
        self._distance[b] = change if self.is_due[b] else self._distance[b] + change
        settling = change < 2 * self._tol or n_sweeps % 32 == 0
        limit = 10 * self._tol if settling else self._max_distance
        self.is_due[b] = self._needed[b] and self._distance[b] > limit


def is_nonstationary(S: Tensor, predicted: Tensor, aspects: list[float]) -> list[bool]:
    """Test (batch, D, D) scatters `S` against their shrunk Toeplitz forms, `predicted`.

    Filtering cut epochs leaves extra variance at their edges. Averaging the diagonals hides it, and
    the weights would then concentrate there. A result is true if some direction `u` has
    `u'S u > MAX_VARIANCE_RATIO * chance * u'predicted u`. `chance` is the largest such ratio that
    sampling alone gives at the problem's aspect ratio, its size over its number of fibres
    (Marchenko and Pastur).
    """
    limits = column([MAX_VARIANCE_RATIO * (1 + math.sqrt(aspect)) ** 2 for aspect in aspects], S)
    return [not is_definite for is_definite in are_definite(predicted.addcdiv(S, limits, value=-1))]
