"""Within-class scatters, and the other sums over trials that the solver needs.

The solver never sees a trial: it asks `WithinClassStatistics`, which passes over the trials, or its
subclass `SecondMoments`. Both give the same results up to rounding.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_bttda.core.tensor import (
    Factors,
    gram,
    mode_product,
    multiply,
    multiply_pairs,
    pair_modes,
    reduce_pairs,
    scatter,
)
from torch_bttda.data.devices import chunk_size, free_bytes, to_device
from torch_bttda.data.trials import Trials, regroup

# The bytes that a batch may read in one update on a CPU, hold on a CPU, and hold on a device.
HOST_CACHE, HOST_MEMORY, DEVICE_MEMORY = 2**24, 2**28, 2**32
# Mode products are slow on chunks of fewer trials, since the trial axis is their inner loop.
MIN_CHUNK = 16
# The most entries that second moments may have: 128 MB.
MAX_MOMENTS = 2**24


def batch_bytes(device: torch.device) -> float:
    """Return how much memory the problems of one batch may take on a device."""
    return HOST_MEMORY if device.type == "cpu" else min(free_bytes(device) / 2, DEVICE_MEMORY)


class Projection(NamedTuple):
    """The subspaces of one problem, as a position in the batch's tensors."""

    bases: Factors  # (batch, D_k, R_k)
    projectors: Factors  # (batch, D_k, D_k)
    problem: int
    ranks: Sequence[int]

    def basis(self, mode: int) -> Tensor:
        """Return the problem's (D, R) basis of a mode, without the padding."""
        return self.bases[mode][self.problem, :, -self.ranks[mode] :]


class CentredTrials:
    """The trials less their class means, and less what the blocks so far reconstruct.

    Iterating yields chunks of shape (D1, ..., DK, trials). Each trial is divided by `scale` and
    multiplied by the square root of its weight.

    Trials from a loader are read, centred and deflated again in every pass, so that memory does not
    grow with their number. Trials in memory are copied once, and a block is subtracted from that
    copy in place when it is next read, which for the last block of a fit is never.
    """

    def __init__(self, trials: Trials, scale: float) -> None:
        self.trials, self._scale = trials, scale
        (self._means,) = self.on_device([trials.summary.means.flatten(1).T])
        self._copy: list[Tensor] | None = None
        self._to_subtract: list[tuple[Factors, Factors]] = []  # each block's weights and patterns
        self._is_shared = False  # whether other problems read `_copy` too

    def __iter__(self) -> Iterator[Tensor]:
        if not self.trials.resident:
            return map(self._subtract_blocks, self._read())
        if self._copy is None:
            self._copy, self._is_shared = self._read_into_memory(), False
        if self._to_subtract:
            if self._is_shared:
                self._copy, self._is_shared = [E.clone() for E in self._copy], False
            self._copy, self._to_subtract = list(map(self._subtract_blocks, self._copy)), []
        return iter(self._copy)

    def on_device(self, factors: Factors) -> Factors:
        """Return factors in the type and on the device of the chunks."""
        example = self.trials.example
        return [to_device(U, example.device, example.dtype) for U in factors]

    def shared(self) -> Self:
        """Return the same trials for another problem. Each copies them before it changes them."""
        self._is_shared = True
        return copy.copy(self)

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        """Return the trials less one more block. This object must not be read afterwards."""
        rest = copy.copy(self)
        rest._to_subtract = [
            *self._to_subtract,
            (self.on_device(weights), self.on_device(patterns)),
        ]
        return rest

    def _read(self) -> Iterator[Tensor]:
        """Yield the centred chunks before any deflation."""
        weigh, chunks = self.trials.weigher(1 / 2, axis=-1), self.trials.read()
        if self.trials.resident and chunk_size(self.trials.example) < MIN_CHUNK:
            chunks = regroup(chunks, min(MIN_CHUNK, self.trials.n_trials // 16 + 1))
        for X, y in chunks:
            one_hot, gain = self.trials.members(y).to(X.dtype), 1 / self._scale
            # One call centres the trials, scales them and moves them to the last axis.
            E = torch.addmm(X.flatten(1).T, self._means, one_hot, beta=gain, alpha=-gain)
            yield weigh(E).reshape(*X.shape[1:], -1)

    def _read_into_memory(self) -> list[Tensor]:
        """Return the centred chunks as a copy that may be changed in place."""
        if not self.trials.example.is_cpu:
            return list(self._read())
        # Chunks that are allocated between temporaries fragment the heap to twice their size.
        free = self.trials.example.new_empty(self.trials.n_trials * math.prod(self.trials.shape))
        chunks = []
        for E in self._read():
            chunks.append(free[: E.numel()].view(E.shape).copy_(E))
            free = free[E.numel() :]
        return chunks

    def _subtract_blocks(self, E: Tensor) -> Tensor:
        """Subtract the reconstructions of `_to_subtract` from a chunk, in place."""
        for weights, patterns in self._to_subtract:
            # The last product goes straight into `E`, with no temporary of its size.
            partial = multiply(multiply(E, weights), [A.T for A in patterns], skip=[0])
            E.view(len(E), -1).addmm_(patterns[0], partial.flatten(1), alpha=-1)
        return E


class SweepProjector:
    """Projects the trials on all modes but one, for the updates of one alternating fit.

    The first mode product is the costly one, since it reads all of the data. So it is taken along
    a mode that is not updated next, and reused until that mode's turn comes. This is right as long
    as a factor changes only straight after the call for its own mode.
    """

    def __init__(self, centred: CentredTrials) -> None:
        self._centred = centred
        self._first_mode: int | None = None
        self._first_product: list[Tensor] = []

    def project(self, mode: int, U: Projection) -> Iterator[Tensor]:
        """Yield the chunks, multiplied by the factors of all modes except `mode`."""
        if self._first_mode in (None, mode):
            self._take_first_product(mode, U)
        skip = mode, self._first_mode
        factors = [
            U.basis(k) if k in skip else self._centred.on_device([U.basis(k)])[0]
            for k in range(len(U.ranks))
        ]
        chunks = self._centred if self._first_mode is None else self._first_product
        return (multiply(E, factors, skip=skip) for E in chunks)

    def scatter(self, mode: int, U: Projection) -> Tensor:
        """Return the (D, D) scatter of a mode, after projection on the other modes."""
        return self._centred.trials.total([scatter(Z, mode)] for Z in self.project(mode, U))[0]

    def _take_first_product(self, mode: int, U: Projection) -> None:
        """Keep the smallest product that can be reused, if it is at most a third of the data."""
        trials = self._centred.trials
        self._first_mode, self._first_product = None, []
        this_and_next = mode, (mode + 1) % len(U.ranks)
        sizes = {k: U.ranks[k] / D for k, D in enumerate(trials.shape) if k not in this_and_next}
        if trials.resident and sizes and min(sizes.values()) <= 1 / 3:
            self._first_mode = first = min(sizes, key=sizes.__getitem__)
            (factor,) = self._centred.on_device([U.basis(first)])
            self._first_product = [mode_product(E, factor, first) for E in self._centred]


@dataclass(frozen=True, eq=False)
class WithinClassStatistics:
    """The sums that the solver needs of the centred trials, each by one pass over them.

    They are summed over all processes, and returned in float64 on the trials' device.
    """

    centred: CentredTrials

    @property
    def trials(self) -> Trials:
        """The trials as they were given."""
        return self.centred.trials

    @property
    def is_small(self) -> bool:
        """Whether a sweep is too little work to share between threads."""
        return self.trials.n_trials * math.prod(self.trials.shape) < 2**19

    @property
    def bytes_per_update(self) -> int:
        """How much memory the scatter of one update reads."""
        return self.trials.n_trials * self.trials.example.nbytes

    @property
    def batch_capacity(self) -> int:
        """How many such problems a batch may hold: within the CPU's cache, or a device's memory."""
        example = self.trials.example
        n_bytes = self.trials.n_trials * example.nbytes
        if self.trials.distributed:  # the processes must agree, whatever memory each has free
            return 1
        if example.is_cpu:
            return max(1, min(HOST_CACHE // self.bytes_per_update, HOST_MEMORY // n_bytes))
        room = min(free_bytes(example.device) / 4, DEVICE_MEMORY)
        return max(1, int(room // (n_bytes + self.bytes_per_update)))

    def mode_scatters(self) -> list[Tensor]:
        """Return each mode's (D, D) within-class scatter, without any projection."""
        return self.trials.total([scatter(E, k) for k in range(E.ndim - 1)] for E in self.centred)

    def projected_scatter(self) -> Callable[[int, Projection], Tensor]:
        """Return a function like `SweepProjector.scatter`, for the sweeps of one block."""
        return SweepProjector(self.centred).scatter

    def fourth_moment(self, mode: int, U: Projection) -> Tensor:
        """Return the sum of `norm(fibre) ** 4` along a mode, after projection on the others."""
        weigh = self.trials.weigher(-1, axis=-1)  # a fourth power has its trial's weight twice
        projected = SweepProjector(self.centred).project(mode, U)
        return self.trials.total([weigh(Z.square().sum(mode).square()).sum()] for Z in projected)[0]

    def cross_products(self, weights: Factors) -> Tensor:
        """Return the sum of each trial's outer product with its core, (D1, R1, ..., DK, RK)."""
        weights = self.centred.on_device(weights)
        (total,) = self.trials.total(
            [E.flatten(0, -2) @ multiply(E, weights).flatten(0, -2).T] for E in self.centred
        )
        return pair_modes(total, self.trials.shape, [U.shape[1] for U in weights])

    def for_solver(self, device: torch.device) -> Self:
        """Return the statistics as they best serve a solver on some device."""
        return self

    def shared(self) -> Self:
        """Return the same statistics for another problem, which will subtract other blocks."""
        return replace(self, centred=self.centred.shared())

    def deflated(self, weights: Factors, patterns: Factors, cross: Tensor | None) -> Self:
        """Return the statistics after one more block. `cross` is `cross_products`, if known."""
        return replace(self, centred=self.centred.deflated(weights, patterns))


@dataclass(frozen=True, eq=False)
class SecondMoments(WithinClassStatistics):
    """The same sums from the trials' second moments, which is quicker for small tensors.

    `moments` is the scatter of the flattened trials, with axes (D1, D1, ..., DK, DK). Only the
    fourth moments, and a forward fit of very many features, still read the trials.
    """

    moments: Tensor

    @property
    def is_small(self) -> bool:
        return self.moments.numel() < 2**20

    @property
    def bytes_per_update(self) -> int:
        return self.moments.nbytes

    def mode_scatters(self) -> list[Tensor]:
        identities = [
            torch.eye(size, dtype=torch.float64, device=self.moments.device).view(-1)
            for size in self.trials.shape
        ]
        return [reduce_pairs(self.moments, identities, k) for k in range(len(identities))]

    def for_solver(self, device: torch.device) -> Self:
        # A transfer in every update would cost more than the sum over small moments.
        moves = self.is_small and device != self.moments.device
        return replace(self, moments=self.moments.to(device)) if moves else self

    def projected_scatter(self) -> Callable[[int, Projection], Tensor]:
        def from_moments(mode: int, U: Projection) -> Tensor:
            projectors = [
                P if k == mode else P[U.problem].view(-1).to(self.moments.device)
                for k, P in enumerate(U.projectors)
            ]
            return reduce_pairs(self.moments, projectors, mode)

        return from_moments

    def cross_products(self, weights: Factors) -> Tensor:
        weights = [U.to(self.moments.device) for U in weights]
        return _transpose_pairs(multiply_pairs(self.moments, weights, 0))

    def deflated(self, weights: Factors, patterns: Factors, cross: Tensor | None) -> Self:
        # With C = E'G and the reconstruction G A', the moments lose H + H', H = (C - A G'G / 2) A'.
        C, device = self.cross_products(weights) if cross is None else cross, self.moments.device
        U, transposed = [U_k.to(device) for U_k in weights], [A.T.to(device) for A in patterns]
        C = C.sub(multiply_pairs(multiply_pairs(C, U, 0), transposed, 0), alpha=0.5)
        H = multiply_pairs(_transpose_pairs(C), transposed, 0)
        moments = (self.moments - H).sub_(_transpose_pairs(H))
        return replace(self, centred=self.centred.deflated(weights, patterns), moments=moments)


def within_class_statistics(trials: Trials, scale: float, n_blocks: int) -> WithinClassStatistics:
    """Return the statistics of `trials / scale`, in the form that is fastest for `n_blocks`."""
    centred = CentredTrials(trials, scale)
    if not _moments_are_cheaper(trials, n_blocks):
        return WithinClassStatistics(centred)
    (moments,) = trials.total([gram(E.flatten(0, -2))] for E in centred)
    return SecondMoments(centred, pair_modes(moments, trials.shape, trials.shape))


def _moments_are_cheaper(trials: Trials, n_blocks: int) -> bool:
    """Compare the costs of second moments and of passes over the trials, from the sizes alone."""
    size = math.prod(trials.shape)
    # Costs per entry of a trial, in reads of one value. A block takes some ten sweeps; the one
    # product that forms the moments does about eight multiplications in the time of a read.
    updates = 10 * n_blocks * len(trials.shape)
    by_moments = trials.n_trials * size / 8 + (updates + 20 * n_blocks) * size
    # Reading a loader or uploading costs far more than the arithmetic, and the calls of any pass
    # cost as much as some 50,000 reads.
    slowness = 2 if trials.resident else 40
    by_passes = updates * slowness * (trials.n_trials + 50_000 / size)
    return size**2 <= MAX_MOMENTS and by_moments < by_passes


def _transpose_pairs(T: Tensor) -> Tensor:
    """Turn axes (a1, b1, ..., aK, bK) into (b1, a1, ..., bK, aK)."""
    return T.permute([axis ^ 1 for axis in range(T.ndim)])
