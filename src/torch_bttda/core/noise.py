"""Sums over the residual's noise: each trial less its class mean.

The solvers see trials only through `Noise`. It gets each sum by a pass over the trials;
`CachedNoise` gets the same sums from second moments, which is quicker for small tensors.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from torch_bttda.core.tensor import Factors, expand, mode_product, multiply, scatter, trials_last
from torch_bttda.core.trials import Trials

# The most entries that second moments may have: 128 MB.
MAX_MOMENTS = 2**24


class Noise:
    """Sums by passes over the trials. They come back in float64, on the host.

    Resident trials are copied once and then deflated chunk by chunk. Others are read and deflated
    anew in each pass, so that memory does not grow with their number.
    """

    def __init__(self, trials: Trials, scale: float) -> None:
        self.trials = trials
        self._scale = scale
        self._means = trials.summary.means.to(trials.example)
        self._kept: list[Tensor] | None = None
        self._pending: list[tuple[Factors, Factors]] = []

    def sum(self, statistic: Callable[[Tensor], list[Tensor]]) -> list[Tensor]:
        """Add up a statistic of chunks of shape (D1, ..., DK, trials), in one pass."""
        return self.trials.total(map(statistic, self._chunks()))

    def on_device(self, factors: Factors) -> Factors:
        """Give factors the type and the device of the chunks."""
        return [factor.to(self.trials.example) for factor in factors]

    def mode_scatters(self) -> list[Tensor]:
        """Return each mode's scatter, with no projection."""
        return self.sum(lambda E: [scatter(E, mode) for mode in range(E.ndim - 1)])

    def scatter(self, mode: int, weights: Factors) -> Tensor:
        """Return a mode's scatter after projection on the other modes' weights."""
        weights = self.on_device(weights)
        return self.sum(lambda E: [scatter(multiply(E, weights, skip=mode), mode)])[0]

    def fourth_moment(self, mode: int, weights: Factors) -> float:
        """Sum the fourth powers of the norms of the fibres that make up `scatter`."""
        weights = self.on_device(weights)

        def statistic(E: Tensor) -> list[Tensor]:
            return [multiply(E, weights, skip=mode).square().sum(mode).square().sum()]

        return float(self.sum(statistic)[0])

    def cross(self, weights: Factors) -> Tensor:
        """Return the products of the trials with their cores, (D1, ..., DK, R1 * ... * RK)."""
        weights = self.on_device(weights)

        def statistic(E: Tensor) -> list[Tensor]:
            return [E.flatten(0, -2) @ multiply(E, weights).flatten(0, -2).T]

        return self.sum(statistic)[0].reshape(*self.trials.shape, -1)

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        """Return the noise that a block leaves. The chunks follow when they are next read."""
        rest = copy.copy(self)
        rest._kept = self._kept and list(self._kept)
        rest._pending = [*self._pending, (self.on_device(weights), self.on_device(patterns))]
        return rest

    def _chunks(self) -> Iterator[Tensor]:
        if not self.trials.resident:
            yield from map(self._deflate, self._read())
            return
        if self._kept is None:
            self._kept = list(self._read())
        if self._pending:
            # Replaced one by one, so that two whole copies never exist; and not in place,
            # because a search shares them between its branches.
            for number, E in enumerate(self._kept):
                self._kept[number] = self._deflate(E)
            self._pending = []
        yield from self._kept

    def _read(self) -> Iterator[Tensor]:
        for X, index in self.trials.read():
            yield trials_last(X - self._means.index_select(0, index)).div_(self._scale)

    def _deflate(self, E: Tensor) -> Tensor:
        for weights, patterns in self._pending:
            E = expand(multiply(E, weights), [-patterns[0], *patterns[1:]]).add_(E)
        return E


class CachedNoise(Noise):
    """Sums from the second moments, held on the host with axes (D1, D1, ..., DK, DK).

    In that order, a mode's scatter is one product with the other modes' flattened projectors.
    Only the fourth moments still need the trials.
    """

    def __init__(self, trials: Trials, scale: float) -> None:
        super().__init__(trials, scale)
        self._shape = trials.shape
        (moments,) = self.sum(lambda E: [scatter(E.flatten(0, -2), 0)])
        self._moments = _interleave(moments.reshape(self._shape * 2)).contiguous()

    def mode_scatters(self) -> list[Tensor]:
        units = [torch.eye(size, dtype=torch.float64, device="cpu") for size in self._shape]
        return [self.scatter(mode, units) for mode in range(len(units))]

    def scatter(self, mode: int, weights: Factors) -> Tensor:
        S = self._moments
        for U in weights[:mode]:
            S = (U @ U.T).view(-1) @ S.view(len(U) ** 2, -1)
        for U in reversed(weights[mode + 1 :]):
            S = S.view(-1, len(U) ** 2) @ (U @ U.T).view(-1)
        return S.view(self._shape[mode], -1)

    def cross(self, weights: Factors) -> Tensor:
        C = self._moments
        for mode, U in enumerate(weights):
            C = mode_product(C, U, 2 * mode)
        return C.permute(*range(1, C.ndim, 2), *range(0, C.ndim, 2)).reshape(*self._shape, -1)

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        # With C = E'G and the reconstruction G A', the moments lose H + H', H = (C - A G'G / 2) A'.
        C = self.cross(weights)
        C = C - expand(multiply(C, weights), patterns) / 2
        H = _interleave(C.reshape(*self._shape, *(U.shape[1] for U in weights)), swap=True)
        for mode in reversed(range(len(patterns))):
            H = mode_product(H, patterns[mode].T, 2 * mode)
        rest = super().deflated(weights, patterns)
        rest._moments = (self._moments - H).sub_(H.permute([axis ^ 1 for axis in range(H.ndim)]))
        return rest


def choose_noise(trials: Trials, scale: float, n_blocks: int) -> Noise:
    """Pick the cheaper way to the sums, from the sizes alone."""
    size = math.prod(trials.shape)
    # Costs per entry of a trial, in reads of one value. A block takes some ten sweeps; the one
    # product that forms the moments does about eight multiplications in the time of a read.
    updates = 10 * n_blocks * len(trials.shape)
    cached = trials.n_trials * size / 8 + (updates + 20 * n_blocks) * size
    # Reading a loader or waiting for a device costs far more than the arithmetic.
    passes = updates * trials.n_trials * (2 if trials.resident and trials.example.is_cpu else 40)
    strategy = CachedNoise if size**2 <= MAX_MOMENTS and cached < passes else Noise
    return strategy(trials, scale)


def _interleave(X: Tensor, *, swap: bool = False) -> Tensor:
    """Reorder axes (a1, ..., aK, b1, ..., bK) to (a1, b1, ..., aK, bK), or with each b first."""
    order = X.ndim // 2
    pairs = [(order + k, k) if swap else (k, order + k) for k in range(order)]
    return X.permute([axis for pair in pairs for axis in pair])
