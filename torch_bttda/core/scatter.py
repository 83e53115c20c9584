"""Within-class scatters and other sums over the noise: each trial less its class mean.

The solvers see trials only through `Noise`, which gets each sum by a pass over them. It multiplies
each trial by the root of its weight.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_bttda.core.tensor import (
    Factors,
    mode_product,
    multiply,
    pair_modes,
    scatter,
)
from torch_bttda.data.devices import chunk_size, free_bytes, to_device
from torch_bttda.data.trials import Trials, regroup

# Bytes that a batch of problems may read in each update on a CPU, and may hold.
HOST_CACHE, HOST_MEMORY, DEVICE_MEMORY = 2**24, 2**28, 2**32
# The trials are the rows' length in a mode product, so kept chunks hold at least so many.
MIN_CHUNK = 16


class Projection(NamedTuple):
    """One problem's subspaces among a batch's (batch, D, R) bases and (batch, D, D) projectors."""

    bases: Factors
    projectors: Factors
    number: int
    ranks: Sequence[int]

    def basis(self, mode: int) -> Tensor:
        """Return a mode's (D, R) basis."""
        return self.bases[mode][self.number, :, -self.ranks[mode] :]


class _Partial(NamedTuple):
    """The chunks, projected on one mode's weights."""

    mode: int
    bases: Tensor
    chunks: list[Tensor]


class Noise:
    """Sums by passes over the trials. They come back in float64, on the trials' device.

    Resident trials are copied once and then deflated chunk by chunk. Others are read and deflated
    anew in each pass, so that memory does not grow with their number.
    """

    def __init__(self, trials: Trials, scale: float) -> None:
        self.trials = trials
        self._scale = scale
        (self._means,) = self.on_device([trials.summary.means.flatten(1).T])
        self._kept: list[Tensor] | None = None
        self._is_shared = False
        self._partial: _Partial | None = None
        self._cores: tuple[Factors, list[Tensor]] | None = None
        self._pending: list[tuple[Factors, Factors]] = []

    @property
    def is_small(self) -> bool:
        """Whether a sweep is too little work to share between threads."""
        return self.trials.n_trials * math.prod(self.trials.shape) < 2**19

    @property
    def batch_capacity(self) -> int:
        """How many such problems a batch may hold: within the CPU's cache, or a device's memory."""
        example = self.trials.example
        held = self.trials.n_trials * example.nbytes
        if self.trials.distributed:  # the ranks must agree, whatever memory each has free
            return 1
        if example.is_cpu:
            return max(1, min(HOST_CACHE // self.bytes_per_update, HOST_MEMORY // held))
        room = min(free_bytes(example.device) / 4, DEVICE_MEMORY)
        return max(1, int(room // (held + self.bytes_per_update)))

    @property
    def bytes_per_update(self) -> int:
        """How much one `scatter` reads."""
        return self.trials.n_trials * self.trials.example.nbytes

    def sum(self, statistic: Callable[[Tensor], list[Tensor]]) -> list[Tensor]:
        """Add up a statistic of chunks of shape (D1, ..., DK, trials), in one pass."""
        return self.trials.total(map(statistic, self._chunks()))

    def on_device(self, factors: Factors) -> Factors:
        """Give factors the type and the device of the chunks."""
        example = self.trials.example
        return [to_device(U, example.device, example.dtype) for U in factors]

    def mode_scatters(self) -> list[Tensor]:
        """Return each mode's scatter, with no projection."""
        return self.sum(lambda E: [scatter(E, mode) for mode in range(E.ndim - 1)])

    def scatter(self, mode: int, U: Projection) -> Tensor:
        """Return a mode's scatter after projection on the other modes' subspaces."""
        return self.trials.total([scatter(Z, mode)] for Z in self._projected(mode, U))[0]

    def fourth_moment(self, mode: int, U: Projection) -> Tensor:
        """Sum the fourth powers of the norms of the fibres that make up `scatter`."""
        weigh = self.trials.weigher(-1, axis=-1)  # a fourth power has its trial's weight twice
        powers = (weigh(Z.square().sum(mode).square()) for Z in self._projected(mode, U))
        return self.trials.total([power.sum()] for power in powers)[0]

    def cross(self, weights: Factors) -> Tensor:
        """Return the products of the trials with their cores, (D1, R1, ..., DK, RK)."""
        weights = self.on_device(weights)

        def statistic(E: Tensor) -> list[Tensor]:
            return [E.flatten(0, -2) @ multiply(E, weights).flatten(0, -2).T]

        return pair_modes(self.sum(statistic)[0], self.trials.shape, [U.shape[1] for U in weights])

    def with_cores(
        self, mode: int, A: Projection, U: Projection
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each chunk, projected on the other modes' patterns, with its cores under `U`."""
        if not self.trials.resident:  # a loader may shuffle, so both must come from one reading
            patterns, weights = self._bases(A), self._bases(U)
            return (
                (multiply(E, patterns, skip=[mode]), multiply(E, weights)) for E in self._chunks()
            )
        if self._cores is None or self._cores[0] is not U.bases:
            weights = self._bases(U)
            self._cores = U.bases, [multiply(E, weights) for E in self._chunks()]
        return zip(self._projected(mode, A), self._cores[1], strict=True)

    def shared(self) -> Self:
        """Return the same noise for another branch. Each copies the chunks before it writes."""
        self._is_shared = True
        return copy.copy(self)

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        """Return the noise that a block leaves. This one is spent, unless it has been shared.

        The chunks follow when they are next read.
        """
        rest = copy.copy(self)
        rest._partial = self._partial = rest._cores = self._cores = None
        rest._pending = [*self._pending, (self.on_device(weights), self.on_device(patterns))]
        return rest

    def _bases(self, U: Projection) -> Factors:
        return self.on_device([U.basis(k) for k in range(len(U.ranks))])

    def _projected(self, mode: int, U: Projection) -> Iterator[Tensor]:
        """Yield the chunks, projected on every mode but one."""
        shape, partial = self.trials.shape, self._partial
        if not partial or partial.mode == mode or partial.bases is not U.bases[partial.mode]:
            partial = self._partial = None
            # The first product is the costly one. Along a mode whose turn is not next, it
            # serves the next update too, so it is kept if it is small.
            later = [k for k in range(len(shape)) if k not in (mode, (mode + 1) % len(shape))]
            shares = {k: U.ranks[k] / shape[k] for k in later}
            if self.trials.resident and shares and min(shares.values()) <= 1 / 3:
                first = min(shares, key=shares.__getitem__)
                (weights,) = self.on_device([U.basis(first)])
                chunks = [mode_product(E, weights, first) for E in self._chunks()]
                partial = self._partial = _Partial(first, U.bases[first], chunks)
        skip = [mode, partial.mode] if partial else [mode]
        there = [
            U.basis(k) if k in skip else self.on_device([U.basis(k)])[0] for k in range(len(shape))
        ]
        return (
            multiply(E, there, skip=skip) for E in (partial.chunks if partial else self._chunks())
        )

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
        weigh, chunks = self.trials.weigher(1 / 2, axis=-1), self.trials.read()
        if self.trials.resident and chunk_size(self.trials.example) < MIN_CHUNK:
            chunks = regroup(chunks, min(MIN_CHUNK, self.trials.n_trials // 16 + 1))
        for X, index in chunks:
            members, gain = self.trials.members(index).to(X.dtype), 1 / self._scale
            # One call centres the trials, scales them and moves them to the last axis.
            E = torch.addmm(X.flatten(1).T, self._means, members, beta=gain, alpha=-gain)
            yield weigh(E).reshape(*X.shape[1:], -1)

    def _deflate(self, E: Tensor) -> Tensor:
        for weights, patterns in self._pending:
            # The last product goes straight into `E`, with no temporary of its size.
            rebuilt = multiply(multiply(E, weights), [A.T for A in patterns], skip=[0])
            E.view(len(E), -1).addmm_(patterns[0], rebuilt.flatten(1), alpha=-1)
        return E
