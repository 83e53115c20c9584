"""Within-class scatters, and the other sums over trials that the solver needs.

The solver never sees a trial: it asks `WithinClassStatistics`, which passes over the trials, or its
subclass `SecondMoments`. Both give the same results up to rounding, for a whole batch in each call.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchSubset
from torch_bttda.core.centred import CentredTrials, SweepProjector
from torch_bttda.core.tensor import (
    Factors,
    gram,
    kronecker,
    multiply,
    pair_modes,
    reduce_pairs,
    scatter,
)
from torch_bttda.data.devices import free_bytes
from torch_bttda.data.trials import Trials

# The bytes that a batch may read in one update on a CPU, hold on a CPU, and hold on a device.
HOST_CACHE, HOST_MEMORY, DEVICE_MEMORY = 2**24, 2**28, 2**32
# The most entries that second moments may have: 128 MB.
MAX_MOMENTS = 2**24

# Takes a mode, every mode's bases `U_k` and projectors `U_k U_k'`, and the problems to compute.
ProjectedScatter = Callable[[int, Factors, Factors, BatchSubset], Tensor]


def batch_bytes(device: torch.device) -> float:
    """Return how much memory the problems of one batch may take on a device."""
    return HOST_MEMORY if device.type == "cpu" else min(free_bytes(device) / 2, DEVICE_MEMORY)


@dataclass(frozen=True, eq=False)
class WithinClassStatistics:
    """The sums that the solver needs of the centred trials, each by one pass over them.

    They are summed over all processes, and returned in float64 on the trials' device.
    """

    centred: CentredTrials

    @classmethod
    def of(cls, centred: CentredTrials) -> Self:
        """Return the statistics of a batch of centred trials."""
        return cls(centred)

    @staticmethod
    def bytes_per_update(trials: Trials) -> int:
        """Return how much memory one problem's scatter reads in an update."""
        return trials.n_trials * trials.example.nbytes

    @classmethod
    def batch_capacity(cls, trials: Trials) -> int:
        """Return how many such problems fit in the CPU's cache, or in a device's memory."""
        n_bytes, per_update = trials.n_trials * trials.example.nbytes, cls.bytes_per_update(trials)
        if trials.distributed:  # the processes must agree, whatever memory each has free
            return 1
        if trials.example.is_cpu:
            return max(1, min(HOST_CACHE // per_update, HOST_MEMORY // n_bytes))
        return max(1, int(batch_bytes(trials.example.device) // (2 * (n_bytes + per_update))))

    @property
    def trials(self) -> Trials:
        """The largest of the batch's sets of trials, as it was given."""
        return self.centred.trials

    @property
    def is_small(self) -> bool:
        """Whether a sweep is too little work to share between threads."""
        return (
            len(self.centred.origins) * self.trials.n_trials * self.trials.example.numel() < 2**19
        )

    def mode_scatters(self) -> list[Tensor]:
        """Return each mode's (batch, D, D) within-class scatter, without any projection."""
        axes = range(1, len(self.trials.shape) + 1)
        return self.trials.total([scatter(E, k, start=1) for k in axes] for E in self.centred)

    def projected_scatter(self) -> ProjectedScatter:
        """Return the function that gives a mode's scatters after projection on the other modes.

        It serves the sweeps of one block.
        """

        def statistic(mode: int, chunks: Iterator[Tensor], _: slice) -> Tensor:
            return self.trials.total([scatter(Z, mode + 1, start=1)] for Z in chunks)[0]

        projector = SweepProjector(self.centred)
        return lambda mode, bases, _, active: projector.apply(statistic, mode, bases, active)

    def fourth_moment(self, mode: int, bases: Factors, active: BatchSubset) -> Tensor:
        """Return the sums of `norm(fibre) ** 4` along a mode, after projection on the others."""

        def statistic(mode: int, chunks: Iterator[Tensor], rows: slice) -> Tensor:
            powers = (Z.square().sum(mode + 1).square_() for Z in chunks)
            # A fourth power has its trial's weight twice.
            weighted = self.centred.divided_by_weights(powers, rows)
            return self.trials.total([P.flatten(1).sum(1)] for P in weighted)[0]

        return SweepProjector(self.centred).apply(statistic, mode, bases, active)

    def cross_products(self, weights: Factors) -> Tensor:
        """Return the summed outer products of trials and cores, (batch, entries, features)."""
        weights = self.centred.on_device(weights)
        return self.trials.total(
            [E.flatten(1, -2).bmm(multiply(E, weights, start=1).flatten(1, -2).mT)]
            for E in self.centred
        )[0]

    def for_solver(self, device: torch.device) -> Self:
        """Return the statistics as they best serve a solver on some device."""
        return self

    def take(self, rows: list[int]) -> Self:
        """Return the statistics of some problems, which may repeat, as an independent batch."""
        return replace(self, centred=self.centred.take(rows))

    def deflated(self, weights: Factors, patterns: Factors, cross: Tensor | None) -> Self:
        """Return the statistics after one more block. This object must not be read afterwards.

        `cross` is `cross_products(weights)`, if that is known.
        """
        return replace(self, centred=self.centred.deflated(weights, patterns))


@dataclass(frozen=True, eq=False)
class SecondMoments(WithinClassStatistics):
    """The same sums from the trials' second moments, which is quicker for small tensors.

    `moments` are the scatters of the flattened trials, (batch, entries, entries). Only the fourth
    moments, and a forward fit of very many features, still read the trials.
    """

    moments: Tensor

    @classmethod
    def of(cls, centred: CentredTrials) -> Self:
        return cls(centred, *centred.trials.total([gram(E.flatten(1, -2))] for E in centred))

    @staticmethod
    def bytes_per_update(trials: Trials) -> int:
        return 8 * trials.example.numel() ** 2

    @property
    def is_small(self) -> bool:
        return self.moments.numel() < 2**20

    def mode_scatters(self) -> list[Tensor]:
        shape, scatters = self.trials.shape, []
        for k, size in enumerate(shape):
            sizes = math.prod(shape[:k]), size, math.prod(shape[k + 1 :])
            moments = self.moments.view(-1, *sizes, *sizes)
            scatters.append(moments.diagonal(0, 1, 4).diagonal(0, 2, 4).sum((3, 4)))
        return scatters

    def projected_scatter(self) -> ProjectedScatter:
        shape = self.trials.shape
        paired = pair_modes(self.moments, shape, shape)

        def from_moments(mode: int, _: Factors, projectors: Factors, active: BatchSubset) -> Tensor:
            P = [P_k if k == mode else P_k.to(paired.device) for k, P_k in enumerate(projectors)]

            def of_run(rows: slice) -> Tensor:
                return reduce_pairs(paired[rows], [P_k[rows] for P_k in P], mode)

            if active.selection is None:
                return reduce_pairs(paired, P, mode)
            return active.over_runs(of_run, paired[0].nbytes, paired.device)

        return from_moments

    def cross_products(self, weights: Factors) -> Tensor:
        moments = self.moments.view(len(self.moments), *self.trials.shape, -1)
        weights = [U.to(moments.device) for U in weights]
        return multiply(moments, weights, start=1).flatten(1, -2).mT

    def for_solver(self, device: torch.device) -> Self:
        # A transfer in every update would cost more than the sum over small moments.
        moves = self.is_small and device != self.moments.device
        return replace(self, moments=self.moments.to(device)) if moves else self

    def take(self, rows: list[int]) -> Self:
        moments = self.moments.index_select(0, torch.tensor(rows, device=self.moments.device))
        return replace(self, centred=self.centred.take(rows), moments=moments)

    def deflated(self, weights: Factors, patterns: Factors, cross: Tensor | None) -> Self:
        # With cores G = U' E and C = E G', the moments lose H A' + A H', for H = C - A G G' / 2.
        C = self.cross_products(weights) if cross is None else cross
        U, A = (kronecker([F.to(C.device) for F in factors]) for factors in (weights, patterns))
        H = C.baddbmm(A, U.mT.bmm(C), alpha=-0.5)
        self.moments.baddbmm_(torch.cat([H, A], 2), torch.cat([A, H], 2).mT, alpha=-1)
        return replace(self, centred=self.centred.deflated(weights, patterns))


def statistics_type(trials: Trials, n_blocks: int) -> type[WithinClassStatistics]:
    """Return the form of the statistics that is fastest for a fit of so many blocks."""
    return SecondMoments if _moments_are_cheaper(trials, n_blocks) else WithinClassStatistics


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
