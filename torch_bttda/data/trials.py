"""`Trials`: what a fit reads, whether it is in memory, in a loader or in several processes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bttda.data import devices
from torch_bttda.data.devices import HOST, Device, chunk_size, split, to_device, widen
from torch_bttda.data.distributed import all_gather

Chunk = tuple[Tensor, Tensor]
Step = Callable[[Tensor], Tensor]

# On the CPU, a step's outputs are kept if they have at most this many values.
CACHED_VALUES = 2**25
# A fit's peak memory in copies of its trials: by sums over chunks, and on all of them in float64.
COPIES, WIDE_COPIES = 4, 6


class Summary(NamedTuple):
    """What one pass tells: class means (classes, *shape) and the largest magnitudes (*shape)."""

    means: Tensor
    peak: Tensor


@dataclass(frozen=True, eq=False)
class Trials:
    """A source of trials with their class indices, which can be read any number of times.

    Attributes
    ----------
    read : callable
        Yields this process's `(X, class indices)` in chunks, on the device.
    classes : ndarray, shape (classes,)
        The sorted labels.
    sizes : list of int
        Trials per class over all processes.
    example : Tensor, shape (1, *shape)
        Any one trial, on the device.
    resident : bool
        Whether the trials all lie on the device already, so that a fit may keep a copy there.
    distributed : bool
        Whether other processes hold the rest.
    weights, groups : Tensor of shape (trials,), or None
        The weights, all above 0, and the group indices of this process's trials, on the host.
        Only trials that are always read in one order have them.
    group_labels : ndarray of shape (groups,), or None
        The sorted groups of all processes, which `groups` index.
    """

    read: Callable[[], Iterable[Chunk]]
    classes: np.ndarray
    sizes: list[int]
    example: Tensor
    resident: bool
    distributed: bool = False
    weights: Tensor | None = None
    groups: Tensor | None = None
    group_labels: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one trial."""
        return tuple(self.example.shape[1:])

    @cached_property
    def n_trials(self) -> int:
        """The number of trials over all processes."""
        return sum(self.sizes)

    @cached_property
    def counts(self) -> Tensor:
        """The sum of the sample weights in each class, in float64 on the host."""
        if self.weights is None:
            return torch.tensor(self.sizes, dtype=torch.float64, device="cpu")
        own = torch.cat([index.cpu() for _, index in self.read()])
        index = torch.cat(all_gather(lambda: own, self.distributed))
        return index.bincount(self.gather_weights(), len(self.sizes))

    @property
    def priors(self) -> Tensor:
        """Each class's share of `counts`."""
        return self.counts / self.counts.sum()

    @cached_property
    def summary(self) -> Summary:
        """The class means and the largest magnitudes, in float64 on the host."""
        weigh, device = self.weigher(axis=1), self.sums_device

        def measure() -> Iterator[list[Tensor]]:
            # In place: with large trials, a chunk is smaller than these sums.
            sums = torch.zeros(
                len(self.sizes), self.example.numel(), dtype=torch.float64, device=device
            )
            peak = torch.zeros_like(self.example[0])
            for X, index in self.read():
                one_hot = weigh(to_device(self.one_hot(index), device, sums.dtype))
                sums.addmm_(one_hot, widen(X.reshape(len(X), -1)))
                peak = torch.maximum(peak, X.abs().amax(0))
            yield [sums, peak]

        totals = self.total(measure(), lambda a, b: [a[0] + b[0], torch.maximum(a[1], b[1])])
        sums, peak = (total.cpu() for total in totals)
        if not sums.isfinite().all():  # the input has been validated, so a step is to blame
            raise ValueError(
                "What reaches a layer must be finite, but earlier modules gave NaN or infinity."
            )
        return Summary((sums / self.counts[:, None]).reshape(-1, *self.shape), peak)

    @property
    def mean(self) -> Tensor:
        """The mean trial, in float64 on the host."""
        return torch.tensordot(self.priors, self.summary.means, 1)

    def one_hot(self, index: Tensor) -> Tensor:
        """Return which trials of a chunk belong to each class, (classes, trials)."""
        return torch.arange(len(self.sizes), device=index.device)[:, None] == index

    def weigher(self, power: float = 1, axis: int = 0) -> Step:
        """Return the function that multiplies each chunk of one pass by a power of its weights."""
        if (weights := self.weights) is None:
            return lambda chunk: chunk
        start = 0

        def weigh(chunk: Tensor) -> Tensor:
            nonlocal start
            factors = weights[start : (start := start + chunk.shape[axis])] ** power
            trailing = [1] * (chunk.ndim - 1 - axis % chunk.ndim)
            return chunk * to_device(factors, chunk.device, chunk.dtype).view(-1, *trailing)

        return weigh

    def alongside(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield each chunk with its part of one value for each of this process's trials."""
        start = 0
        for X, index in self.read():
            yield X, index, values[start : (start := start + len(X))]

    def within_class_residuals(self) -> Iterator[Chunk]:
        """Yield `sqrt(weight) * (trial - class mean)` and their class indices."""
        means, weigh = self.summary.means.to(self.sums_device), self.weigher(1 / 2)
        for X, index in self.read():
            index = index.to(means.device)
            yield weigh(widen(X) - means.index_select(0, index)), index

    def sum(self, statistic: Callable[[Tensor, Tensor], list[Tensor]]) -> list[Tensor]:
        """Add up `statistic(X, class indices)` in one pass, without weights, on the host."""
        return [total.cpu() for total in self.total(statistic(*chunk) for chunk in self.read())]

    def total(
        self,
        terms: Iterable[list[Tensor]],
        merge: Callable[[list[Tensor], list[Tensor]], list[Tensor]] | None = None,
    ) -> list[Tensor]:
        """Add up terms over all chunks and processes, in float64 on the device if it has that."""
        merge = merge or _add

        def local() -> list[Tensor] | None:
            running = None
            for term in terms:
                running = list(map(widen, term)) if running is None else merge(running, term)
            return running

        if not self.distributed:
            return local() or []
        shards = all_gather(lambda: [value.cpu() for value in local() or []], True)
        return [total.to(self.sums_device) for total in reduce(merge, filter(None, shards))]

    def gather(self, device: torch.device = HOST) -> Chunk:
        """Return all the trials and class indices of all processes, on a device."""
        place = HOST if self.distributed else device
        shards = all_gather(
            lambda: [(X.to(place), index.to(place)) for X, index in self.read()], self.distributed
        )
        X, index = zip(*(chunk for shard in shards for chunk in shard), strict=True)
        return torch.cat(X).to(device), torch.cat(index).to(device)

    def gather_wide(self) -> Chunk:
        """Return all trials in float64 and their class indices, on the device if they fit."""
        X, index = self.gather(self.wide_device())
        return X.double(), index

    def gather_weights(self) -> Tensor:
        """Return the weights of what `gather` returns, or ones, in float64 on the host."""
        if (weights := self.weights) is None:
            return torch.ones(self.n_trials, dtype=torch.float64, device="cpu")
        return torch.cat(all_gather(lambda: weights, self.distributed))

    def gather_groups(self) -> Tensor | None:
        """Return the group indices of what `gather` returns, if there are groups, on the host."""
        if (groups := self.groups) is None:
            return None
        return torch.cat(all_gather(lambda: groups, self.distributed))

    def gathered(self) -> "Trials":
        """Return the trials of all processes as this one's, in memory and in a fixed order."""
        weights = None if self.weights is None else self.gather_weights()
        device = self.example.device if self.has_room(WIDE_COPIES * 8) else HOST
        whole = trials_in_memory(*self.gather(device), self.classes, weights)
        return replace(whole, groups=self.gather_groups(), group_labels=self.group_labels)

    @cached_property
    def sums_device(self) -> torch.device:
        """Where float64 sums over these trials are kept."""
        return devices.sums_device(self.example.device)

    def wide_device(self) -> torch.device:
        """Return where a fit may work on all trials in float64: the device, if it has room."""
        return self.sums_device if self.has_room(WIDE_COPIES * 8) else HOST

    def like(self, tensor: Tensor) -> Tensor:
        """Return a tensor in the type and on the device of the trials."""
        return to_device(tensor, self.example.device, self.example.dtype)

    def has_room(self, bytes_per_value: int) -> bool:
        """Whether the device has so much memory free for each value of the trials."""
        n_bytes = bytes_per_value * self.n_trials * self.example.numel()
        return self.example.is_cpu or n_bytes <= devices.free_bytes(self.example.device)

    def map(self, step: Callable[..., Tensor], *, with_groups: bool = False) -> "Trials":
        """Return the trials as they are after a step that treats each one on its own.

        `with_groups`, the step also gets the label of each trial's group, or None without groups.
        """

        def apply(X: Tensor, start: int | None) -> Tensor:
            if not with_groups:
                return step(X)
            if self.groups is None or self.group_labels is None:
                return step(X, None)
            if start is None:  # the example may be of any group
                return step(X, self.group_labels[:1])
            return step(X, self.group_labels[self.groups[start : start + len(X)].numpy()])

        example = apply(self.example, None)
        size = chunk_size(example)

        def read() -> Iterator[Chunk]:
            start = 0
            for X, index in self.read():
                for part, indices in zip(split(X, size), split(index, size), strict=True):
                    yield apply(part, start), indices
                    start += len(part)

        mapped = replace(self, read=read, example=example)
        is_small = not example.is_cpu or self.n_trials * example.numel() <= CACHED_VALUES
        return mapped.kept() if self.resident and is_small else mapped

    def kept(self) -> "Trials":
        """Return the trials as read once and kept on their device, if a fit has room there."""
        if not self.has_room(COPIES * self.example.itemsize):
            return replace(self, resident=self.resident and self.distributed)
        chunks = list(regroup(self.read(), chunk_size(self.example)))
        return replace(self, read=lambda: chunks, resident=True)


def trials_in_memory(
    X: Tensor, index: Tensor, classes: np.ndarray, weights: Tensor | None = None
) -> Trials:
    """Return checked trials where they lie, by their class indices. Classes may be empty."""
    parts = (split(part, chunk_size(X[:1])) for part in (X, index.to(X.device)))
    chunks, sizes = list(zip(*parts, strict=True)), index.cpu().bincount(minlength=len(classes))
    return Trials(lambda: chunks, classes, sizes.tolist(), X[:1], True, weights=weights)


def uploaded(X: Tensor, device: Device) -> Tensor:
    """Return trials on a device if a fit has room there beside them, or else as they are."""
    place = X.device if device is None else devices.check_device(device)
    return to_device(X, place) if 2 * COPIES * X.nbytes <= devices.free_bytes(place) else X


def with_uploads(sources: list[Trials], uploads: list[Tensor]) -> list[Trials]:
    """Return sets of trials on a device, given a copy of each one's trials that is there already.

    The class indices of all sets follow in one transfer, in the narrowest type that holds them.
    """
    if not sources:
        return []
    dtype = torch.uint8 if max(len(trials.sizes) for trials in sources) <= 256 else torch.int32
    indices = torch.cat([index for trials in sources for _, index in trials.read()])
    indices, moved = indices.to(dtype).to(uploads[0].device).long(), []
    for trials, X in zip(sources, uploads, strict=True):
        parts = (split(part, chunk_size(X[:1])) for part in (X, indices[: len(X)]))
        chunks, indices = list(zip(*parts, strict=True)), indices[len(X) :]
        moved.append(replace(trials, read=chunks.copy, example=X[:1]))
    return moved


def regroup(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
    """Join small chunks into ones of at most `size` trials, since each costs a round of calls."""
    waiting: list[Chunk] = []
    n_waiting = 0
    for chunk in chunks:
        if waiting and n_waiting + len(chunk[0]) > size:
            yield _join(waiting)
            waiting, n_waiting = [], 0
        waiting.append(chunk)
        n_waiting += len(chunk[0])
    if waiting:
        yield _join(waiting)


def _join(chunks: list[Chunk]) -> Chunk:
    X, index = zip(*chunks, strict=True)
    return chunks[0] if len(chunks) == 1 else (torch.cat(X), torch.cat(index))


def _add(a: list[Tensor], b: list[Tensor]) -> list[Tensor]:
    # A float64 total keeps the error that of one chunk, however many there are.
    return [x + widen(y) for x, y in zip(a, b, strict=True)]
