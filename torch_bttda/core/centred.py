"""The centred trials of a batch of problems, and their projections during a sweep."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchSubset
from torch_bttda.core.tensor import Factors, mode_product, multiply
from torch_bttda.data.devices import chunk_size
from torch_bttda.data.trials import Trials, regroup

# Mode products are slow on chunks of fewer trials, since the trial axis is their inner loop.
MIN_CHUNK = 16
# They keep gaining from longer rows, so the copy on a CPU joins this many of the usual chunks.
JOINED_CHUNKS = 8


class CentredTrials:
    """Each problem's trials less their class means, and less what its blocks so far reconstruct.

    Iterating yields chunks of shape (batch, D1, ..., DK, trials). Each trial is divided by its
    set's scale and multiplied by the square root of its weight. Several sets form a single chunk,
    in which the smaller ones are padded with trials of zeros: these add nothing to any sum.

    Trials from a loader are read, centred and deflated again in every pass, so that memory does not
    grow with their number. Trials in memory are copied once, and a block is subtracted from that
    copy in place when it is next read, which for the last block of a fit is never.

    Parameters
    ----------
    sources : sequence of Trials
        Sets of one shape and type. If there are several, they must be resident.
    scales : sequence of float
        One for each set.
    means : Tensor, shape (sets, D1, ..., DK, classes)
        The class means, divided by the scales.

    Attributes
    ----------
    trials : Trials
        The largest set.
    origins : list of int
        The index of each problem's set.
    """

    def __init__(self, sources: Sequence[Trials], scales: Sequence[float], means: Tensor) -> None:
        self.trials = max(sources, key=lambda trials: trials.n_trials)
        self.origins = list(range(len(sources)))
        self._sources, self._scales = sources, scales
        self._means = self.trials.like(means).flatten(1, -2)
        self._copy: list[Tensor] | None = None
        # What the next read has to do first: select rows, which copies them, and subtract blocks.
        # Each block has its weights, its patterns, and the rows of those to use.
        self._rows: list[int] | None = None
        self._to_subtract: list[tuple[Factors, Factors, list[int]]] = []

    def __iter__(self) -> Iterator[Tensor]:
        if not self.trials.resident:
            return self._updated(E[None] for E in self._read())
        self._copy = list(self._updated(self._copy or self._read_into_memory()))
        self._rows, self._to_subtract = None, []
        return iter(self._copy)

    def on_device(self, factors: Factors) -> Factors:
        """Return factors in the type and on the device of the chunks."""
        return list(map(self.trials.like, factors))

    def take(self, rows: list[int]) -> Self:
        """Return the trials of some problems. They are copied when they are first read."""
        taken = copy.copy(self)
        taken.origins = [self.origins[b] for b in rows]
        taken._rows = rows if self._rows is None else [self._rows[b] for b in rows]
        taken._to_subtract = [(U, A, [own[b] for b in rows]) for U, A, own in self._to_subtract]
        return taken

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        """Return the trials less one more block. This object must not be read afterwards."""
        rest = copy.copy(self)
        rest._to_subtract = [*self._to_subtract, (weights, patterns, [*range(len(self.origins))])]
        return rest

    def divided_by_weights(self, chunks: Iterable[Tensor], rows: slice) -> Iterator[Tensor]:
        """Divide the (problems, ..., trials) chunks of one pass by the weights of their trials."""
        start = 0
        for chunk in chunks:
            if (weights := self._weights) is not None:
                part = weights[self.origins[rows], start : (start := start + chunk.shape[-1])]
                chunk = (
                    chunk.reshape(len(part), -1, part.shape[1]) / self.trials.like(part)[:, None]
                )
            yield chunk

    @cached_property
    def _weights(self) -> Tensor | None:
        """The sets' sample weights, (sets, trials), or None if no set has any."""
        if all(trials.weights is None for trials in self._sources):
            return None
        weights = torch.ones(len(self._sources), self.trials.n_trials, dtype=torch.float64)
        for b, trials in enumerate(self._sources):
            if trials.weights is not None:
                weights[b, : len(trials.weights)] = trials.weights
        return weights

    def _read(self, source: int = 0) -> Iterator[Tensor]:
        """Yield one set's centred chunks, (D1, ..., DK, trials), before any deflation."""
        trials, gain = self._sources[source], 1 / self._scales[source]
        weigh, chunks = trials.weigher(1 / 2, axis=-1), trials.read()
        if trials.resident and chunk_size(trials.example) < MIN_CHUNK:
            chunks = regroup(chunks, min(MIN_CHUNK, trials.n_trials // 16 + 1))
        for X, y in chunks:
            one_hot = trials.one_hot(y).to(X.dtype)
            # One call centres the trials, scales them and moves them to the last axis.
            E = torch.addmm(X.flatten(1).T, self._means[source], one_hot, beta=gain, alpha=-1)
            yield weigh(E).reshape(*X.shape[1:], -1)

    def _read_into_memory(self) -> list[Tensor]:
        """Return the centred chunks as a copy that may be changed in place."""
        example, shape, n_trials = self.trials.example, self.trials.shape, self.trials.n_trials
        n_sets, size = len(self._sources), chunk_size(example)
        if n_sets == 1 and (n_trials <= size or self.trials.distributed or not example.is_cpu):
            return [E[None] for E in self._read()]
        # Chunks that are allocated between temporaries would fragment the heap to twice their size.
        size = n_trials if n_sets > 1 else max(JOINED_CHUNKS * size, MIN_CHUNK)
        lengths = [min(size, n_trials - start) for start in range(0, n_trials, size)]
        chunks = [example.new_empty(n_sets, *shape, length) for length in lengths]
        for b in range(n_sets):
            start = 0
            for E in self._read(b):
                while E.shape[-1]:
                    free = chunks[start // size][b, ..., start % size :]
                    n = min(E.shape[-1], free.shape[-1])
                    free[..., :n] = E[..., :n]
                    E, start = E[..., n:], start + n
            if start < n_trials:
                chunks[0][b, ..., start:] = 0
        return chunks

    def _updated(self, chunks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Select `_rows` of the chunks, and subtract the blocks of `_to_subtract` in place."""
        blocks = [
            [
                self.on_device([F if rows == [*range(len(F))] else F[rows] for F in f])
                for f in (U, A)
            ]
            for U, A, rows in self._to_subtract
        ]
        for E in chunks:
            if self._rows is not None:
                E = E.index_select(0, torch.tensor(self._rows, device=E.device))
            for U, A in blocks:
                # The last product goes straight into `E`, with no temporary of its size.
                G = multiply(E, U, start=1)
                partial = multiply(G, [A_k.mT for A_k in A], skip=[0], start=1)
                E.view(*E.shape[:2], -1).baddbmm_(A[0], partial.flatten(2), alpha=-1)
            yield E


class SweepProjector:
    """Projects the trials on all modes but one, for the updates of one alternating fit.

    The first mode product is the costly one, since it reads all of the data. So it is taken along
    a mode that is not updated next, and reused until that mode's turn comes. A factor must be
    replaced by a new tensor when it changes, and not be changed in place.
    """

    def __init__(self, centred: CentredTrials) -> None:
        self._centred = centred
        self._factors: dict[int, tuple[Tensor, Tensor]] = {}  # as given, and on the device
        self._first_mode: int | None = None
        # The chunks of each run of rows that the last update computed.
        self._first_products: dict[tuple[int, int], list[Tensor]] = {}

    def apply(
        self,
        statistic: Callable[[int, Iterator[Tensor], slice], Tensor],
        mode: int,
        factors: Factors,
        active: BatchSubset,
    ) -> Tensor:
        """Return `statistic(mode, chunks, rows)` for the active problems.

        The chunks hold some rows of the batch, multiplied by the factors of all other modes.
        """
        trials = self._centred.trials
        if self._first_mode in (None, mode):
            self._choose_first_mode(mode, factors)
        for k, U in enumerate(factors):
            if k != mode and (k not in self._factors or self._factors[k][0] is not U):
                self._factors[k] = U, trials.like(U)
                if k == self._first_mode:
                    self._first_products = {}
        there = [U if k == mode else self._factors[k][1] for k, U in enumerate(factors)]
        first, kept, self._first_products = self._first_mode, self._first_products, {}

        def of_run(rows: slice) -> Tensor:
            U = [U_k[rows] for U_k in there]
            chunks: Iterable[Tensor] = (E[rows] for E in self._centred)
            if first is not None:
                key = rows.start, rows.stop
                chunks = kept.get(key) or [mode_product(E, U[first], first + 1) for E in chunks]
                self._first_products[key] = chunks
            projected = (multiply(E, U, skip=(mode, first), start=1) for E in chunks)
            return statistic(mode, projected, rows)

        # Each pass over streamed trials reads them all, so one pass must serve all problems.
        n_bytes = trials.n_trials * trials.example.nbytes if trials.resident else 0
        return active.over_runs(of_run, n_bytes, trials.example.device)

    def _choose_first_mode(self, mode: int, factors: Factors) -> None:
        """Choose the smallest product that can be reused, if it is at most a third of the data."""
        this_and_next = mode, (mode + 1) % len(factors)
        sizes = {
            k: U.shape[2] / U.shape[1] for k, U in enumerate(factors) if k not in this_and_next
        }
        pays = self._centred.trials.resident and sizes and min(sizes.values()) <= 1 / 3
        self._first_mode = min(sizes, key=sizes.__getitem__) if pays else None
        self._first_products = {}
