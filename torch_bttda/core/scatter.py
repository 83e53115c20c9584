"""Within-class scatters and other sums over the noise: each trial less its class mean.

The solvers see trials only through `Noise`, which gets each sum by a pass over them.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_bttda.core.tensor import (
    Factors,
    expand,
    mode_product,
    multiply,
    pair_modes,
    scatter,
)
from torch_bttda.inputs.trials import Trials


class Subspaces(NamedTuple):
    """Each mode's orthonormal (D, R) basis, and its projector, flattened."""

    bases: list[Tensor]
    projectors: list[Tensor]

    @classmethod
    def of(cls, bases: Factors) -> "Subspaces":
        """Return the spans of some bases."""
        return cls(list(bases), [U.mm(U.T).view(-1) for U in bases])

    def trace(self, k: int, S: Tensor) -> float:
        """Return `tr(U_k' S U_k)`."""
        return self.projectors[k].dot(S.view(-1)).item()

    def move(self, k: int, V: Tensor) -> float:
        """Replace a basis. Returns the root mean square sine of the angles between the spans."""
        before, self.bases[k], self.projectors[k] = self.projectors[k], V, V.mm(V.T).view(-1)
        return before.dist(self.projectors[k]).item() / math.sqrt(2 * V.shape[1])


class _Partial(NamedTuple):
    """The chunks, projected on one mode's weights."""

    mode: int
    weights: Tensor
    chunks: list[Tensor]


class Noise:
    """Sums by passes over the trials. They come back in float64, on the host.

    Resident trials are copied once and then deflated chunk by chunk. Others are read and deflated
    anew in each pass, so that memory does not grow with their number.
    """

    def __init__(self, trials: Trials, scale: float) -> None:
        self.trials = trials
        self._scale = scale
        self._means = trials.summary.means.flatten(1).T.to(trials.example)
        self._kept: list[Tensor] | None = None
        self._is_shared = False
        self._partial: _Partial | None = None
        self._pending: list[tuple[Factors, Factors]] = []

    @property
    def is_small(self) -> bool:
        """Whether a sweep is too little work to share between threads."""
        return self.trials.n_trials * math.prod(self.trials.shape) < 2**19

    def sum(self, statistic: Callable[[Tensor], list[Tensor]]) -> list[Tensor]:
        """Add up a statistic of chunks of shape (D1, ..., DK, trials), in one pass."""
        return self.trials.total(map(statistic, self._chunks()))

    def on_device(self, factors: Factors) -> Factors:
        """Give factors the type and the device of the chunks."""
        return [factor.to(self.trials.example) for factor in factors]

    def mode_scatters(self) -> list[Tensor]:
        """Return each mode's scatter, with no projection."""
        return self.sum(lambda E: [scatter(E, mode) for mode in range(E.ndim - 1)])

    def scatter(self, mode: int, subspaces: Subspaces) -> Tensor:
        """Return a mode's scatter after projection on the other modes' subspaces."""
        fibres = self._projected(mode, subspaces.bases)
        return self.trials.total([scatter(Z, mode)] for Z in fibres)[0]

    def fourth_moment(self, mode: int, weights: Factors) -> float:
        """Sum the fourth powers of the norms of the fibres that make up `scatter`."""
        fibres = self._projected(mode, weights)
        return float(self.trials.total([Z.square().sum(mode).square().sum()] for Z in fibres)[0])

    def cross(self, weights: Factors) -> Tensor:
        """Return the products of the trials with their cores, (D1, R1, ..., DK, RK)."""
        weights = self.on_device(weights)

        def statistic(E: Tensor) -> list[Tensor]:
            return [E.flatten(0, -2) @ multiply(E, weights).flatten(0, -2).T]

        return pair_modes(self.sum(statistic)[0], self.trials.shape, [U.shape[1] for U in weights])

    def shared(self) -> Self:
        """Return the same noise for another branch. Each copies the chunks before it writes."""
        self._is_shared = True
        return copy.copy(self)

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        """Return the noise that a block leaves. This one is spent, unless it has been shared.

        The chunks follow when they are next read.
        """
        rest = copy.copy(self)
        rest._partial = self._partial = None
        rest._pending = [*self._pending, (self.on_device(weights), self.on_device(patterns))]
        return rest

    def _projected(self, mode: int, weights: Factors) -> Iterator[Tensor]:
        """Yield the chunks, projected on every mode but one."""
        there, partial = self.on_device(weights), self._partial
        if not partial or partial.mode == mode or partial.weights is not weights[partial.mode]:
            partial = self._partial = None
            # The first product is the costly one. Along a mode whose turn is not next, it
            # serves the next update too, so it is kept if it is small.
            later = [k for k in range(len(weights)) if k not in (mode, (mode + 1) % len(weights))]
            shares = {k: weights[k].shape[1] / weights[k].shape[0] for k in later}
            if self.trials.resident and shares and min(shares.values()) <= 1 / 3:
                first = min(shares, key=shares.__getitem__)
                chunks = [mode_product(E, there[first], first) for E in self._chunks()]
                partial = self._partial = _Partial(first, weights[first], chunks)
        if partial:
            return (multiply(Z, there, skip=[mode, partial.mode]) for Z in partial.chunks)
        return (multiply(E, there, skip=[mode]) for E in self._chunks())

    def _chunks(self) -> Iterator[Tensor]:
        if not self.trials.resident:
            yield from map(self._deflate, self._read())
            return
        if self._kept is None:
            self._kept = self._keep()
        if self._pending:
            if self._is_shared:
                self._kept, self._is_shared = [E.clone() for E in self._kept], False
            self._kept, self._pending = [self._deflate(E) for E in self._kept], []
        yield from self._kept

    def _keep(self) -> list[Tensor]:
        self._is_shared = False
        if not self.trials.example.is_cpu:
            return list(self._read())
        # Chunks that are allocated between temporaries fragment the heap to twice their size.
        free = self.trials.example.new_empty(self.trials.n_trials * math.prod(self.trials.shape))
        kept = []
        for E in self._read():
            kept.append(free[: E.numel()].view(E.shape).copy_(E))
            free = free[E.numel() :]
        return kept

    def _read(self) -> Iterator[Tensor]:
        for X, index in self.trials.read():
            members, gain = self.trials.members(index).to(X.dtype), 1 / self._scale
            # One call centres the trials, scales them and moves them to the last axis.
            E = torch.addmm(X.flatten(1).T, self._means, members, beta=gain, alpha=-gain)
            yield E.reshape(*X.shape[1:], -1)

    def _deflate(self, E: Tensor) -> Tensor:
        for weights, patterns in self._pending:
            E.sub_(expand(multiply(E, weights), patterns))
        return E
