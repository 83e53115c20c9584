"""Labelled trials that can be summed over, wherever they are: in memory, in a loader, on ranks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs import devices
from torch_bttda.inputs.devices import HOST, Device, chunk_size, split, to_device, widen
from torch_bttda.inputs.epochs import read_labels, read_trials
from torch_bttda.inputs.labels import check_classes
from torch_bttda.inputs.loaders import Batches, is_loader
from torch_bttda.inputs.shards import from_every_rank, survey
from torch_bttda.inputs.units import warn_if_unsuited
from torch_bttda.inputs.weights import Labelled, as_groups, as_weights
from torch_bttda.rules import require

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
    """A source of trials with their class numbers, which can be read any number of times.

    Attributes
    ----------
    read : callable
        Yields this process's `(X, class numbers)` in chunks, on the device.
    classes : ndarray, shape (classes,)
        The sorted labels.
    sizes : list of int
        Trials per class over all ranks.
    example : Tensor, shape (1, *shape)
        Any one trial, on the device.
    resident : bool
        Whether the trials all lie on the device already, so that a fit may keep a copy there.
    distributed : bool
        Whether other ranks hold the rest.
    weights, groups : Tensor of shape (trials,), or None
        The weights, all above 0, and the group numbers of this process's trials, on the host.
        Only trials that are always read in one order have them.
    """

    read: Callable[[], Iterable[Chunk]]
    classes: np.ndarray
    sizes: list[int]
    example: Tensor
    resident: bool
    distributed: bool = False
    weights: Tensor | None = None
    groups: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one trial."""
        return tuple(self.example.shape[1:])

    @cached_property
    def n_trials(self) -> int:
        """The number of trials over all ranks."""
        return sum(self.sizes)

    @cached_property
    def counts(self) -> Tensor:
        """The same for each class, in float64 on the host, with weights counted as repeats."""
        if self.weights is None:
            return torch.tensor(self.sizes, dtype=torch.float64, device="cpu")
        index = self.of_all_ranks(torch.cat([index.cpu() for _, index in self.read()]))
        return index.bincount(self.of_all_ranks(self.weights), len(self.sizes))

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
                members = weigh(to_device(self.members(index), device, sums.dtype))
                sums.addmm_(members, widen(X.reshape(len(X), -1)))
                peak = torch.maximum(peak, X.abs().amax(0))
            yield [sums, peak]

        totals = self.total(measure(), lambda a, b: [a[0] + b[0], torch.maximum(a[1], b[1])])
        sums, peak = (total.cpu() for total in totals)
        if not sums.isfinite().all():  # the gate has passed the data, so a step is to blame
            raise ValueError(
                "What reaches a layer must be finite, but earlier modules gave NaN or infinity."
            )
        return Summary((sums / self.counts[:, None]).reshape(-1, *self.shape), peak)

    @property
    def mean(self) -> Tensor:
        """The mean trial, in float64 on the host."""
        return torch.tensordot(self.priors, self.summary.means, 1)

    def members(self, index: Tensor) -> Tensor:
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

    def noise(self) -> Iterator[Chunk]:
        """Yield `sqrt(weight) * (trial - its class's mean)` in float64, and the class numbers."""
        means, weigh = self.summary.means.to(self.sums_device), self.weigher(1 / 2)
        for X, index in self.read():
            index = index.to(means.device)
            yield weigh(widen(X) - means.index_select(0, index)), index

    def sum(self, statistic: Callable[[Tensor, Tensor], list[Tensor]]) -> list[Tensor]:
        """Add up `statistic(X, class numbers)` in one pass, without weights, on the host."""
        return [total.cpu() for total in self.total(statistic(*chunk) for chunk in self.read())]

    def total(
        self,
        terms: Iterable[list[Tensor]],
        merge: Callable[[list[Tensor], list[Tensor]], list[Tensor]] | None = None,
    ) -> list[Tensor]:
        """Add up terms over the chunks and the ranks, in float64 on the device if it has that."""
        merge = merge or _add

        def local() -> list[Tensor] | None:
            running = None
            for term in terms:
                running = list(map(widen, term)) if running is None else merge(running, term)
            return running

        if not self.distributed:
            return local() or []
        shards = from_every_rank(lambda: [value.cpu() for value in local() or []], True)
        return [total.to(self.sums_device) for total in reduce(merge, filter(None, shards))]

    def gather(self, device: torch.device = HOST) -> Chunk:
        """Return all the trials and class numbers of all ranks, on a device."""
        place = HOST if self.distributed else device
        shards = from_every_rank(
            lambda: [(X.to(place), index.to(place)) for X, index in self.read()], self.distributed
        )
        X, index = zip(*(chunk for shard in shards for chunk in shard), strict=True)
        return torch.cat(X).to(device), torch.cat(index).to(device)

    def gather_wide(self) -> Chunk:
        """Return all trials in float64 and their class numbers, on the device if they fit."""
        X, index = self.gather(self.sums_device if self.has_room(WIDE_COPIES * 8) else HOST)
        return X.double(), index

    def gather_weights(self) -> Tensor:
        """Return the weights of what `gather` returns, or ones, in float64 on the host."""
        if self.weights is None:
            return torch.ones(self.n_trials, dtype=torch.float64, device="cpu")
        return self.of_all_ranks(self.weights)

    def of_all_ranks(self, values: Tensor) -> Tensor:
        """Join each rank's values for its own trials, in the order of `gather`."""
        return torch.cat(from_every_rank(lambda: values, self.distributed))

    def gathered(self) -> "Trials":
        """Return the trials of all ranks as one process's, in float64 and in memory."""
        weights = None if self.weights is None else self.gather_weights()
        whole = numbered_trials(*self.gather_wide(), self.classes, weights)
        return replace(whole, groups=self.groups)

    @cached_property
    def sums_device(self) -> torch.device:
        """Where float64 sums over these trials are kept."""
        return devices.sums_device(self.example.device)

    def has_room(self, bytes_per_value: int) -> bool:
        """Whether the device has so much memory free for each value of the trials."""
        n_bytes = bytes_per_value * self.n_trials * self.example.numel()
        return self.example.is_cpu or n_bytes <= devices.free_bytes(self.example.device)

    def map(self, step: Step) -> "Trials":
        """Return the trials as they are after a step that treats each one on its own."""
        example = step(self.example)
        size = chunk_size(example)

        def read() -> Iterator[Chunk]:
            for X, index in self.read():
                for part, numbers in zip(split(X, size), split(index, size), strict=True):
                    yield step(part), numbers

        mapped = replace(self, read=read, example=example)
        is_small = not example.is_cpu or self.n_trials * example.numel() <= CACHED_VALUES
        return mapped.kept() if self.resident and is_small else mapped

    def kept(self) -> "Trials":
        """Return the trials as read once and kept on their device, if a fit has room there."""
        if not self.has_room(COPIES * self.example.itemsize):
            return replace(self, resident=self.resident and self.distributed)
        chunks = list(regroup(self.read(), chunk_size(self.example)))
        return replace(self, read=lambda: chunks, resident=True)


def as_trials(
    X: Any,
    y: Any = None,
    device: Device = None,
    distributed: bool | None = None,
    *,
    model: torch.nn.Module | None = None,
    sample_weight: Any = None,
    groups: Any = None,
) -> Trials:
    """Check an array with its labels, MNE epochs or a loader, and make it a source of trials.

    Under `torch.distributed`, a loader counts as this rank's shard unless told otherwise. Epochs
    are compared with the `model` that they are for; without one, their channels need one scale.
    """
    streamed = y is None and is_loader(X)
    batches: Iterable[tuple[Tensor, np.ndarray]]
    if streamed and (sample_weight is not None or groups is not None):
        raise ValueError(
            "sample_weight and groups need X and y as arrays or Epochs, since a loader's trials "
            "have no fixed order."
        )
    if streamed:
        batches = Batches(X)
    elif isinstance(X, torch.utils.data.DataLoader):
        raise ValueError("A loader brings its own labels, so y must be left out.")
    else:
        recording = read_trials(X)
        labels = read_labels(X, y, recording)
        given = as_weights(sample_weight, len(labels)), as_groups(groups, len(labels))
        array, labels, sample_weight, groups = Labelled(recording.X, labels, *given).that_count()
        batches = [(array, labels)]
        warn_if_unsuited(model, X, recording)
    running = devices.is_distributed()
    shared = running and (streamed if distributed is None else distributed)
    if shared and groups is not None:
        raise ValueError("groups cannot be spread over ranks. Give every rank all the trials.")

    shards = from_every_rank(lambda: survey(batches, checksum=shared), shared)
    if shared and all(shard.is_like(shards[0]) for shard in shards):
        # Without a distributed sampler, every rank reads everything; it must count once.
        shards, shared = shards[:1], False
    counts = sum((shard.counts for shard in shards), Counter[Any]())
    filled = [shard for shard in shards if shard.example is not None]
    classes = np.unique(np.concatenate([shard.classes for shard in filled] or [np.empty(0)]))
    check_classes(classes, counts.total())
    examples = [shard.example for shard in filled if shard.example is not None]
    if len(shapes := {tuple(example.shape[1:]) for example in examples}) > 1:
        raise ValueError(f"All ranks must have trials of one shape, got {sorted(shapes)}.")
    home = next(iter(batches), examples)[0].device if running else filled[0].device
    example = to_device(examples[0], home if device is None else devices.check_device(device))
    size = chunk_size(example)

    def read() -> Iterator[Chunk]:
        for batch, labels in batches:
            numbers = torch.from_numpy(np.searchsorted(classes, labels))
            for part, index in zip(split(batch, size), split(numbers, size), strict=True):
                yield devices.upload(part, example), index.to(example.device)

    trials = Trials(
        read=(lambda: regroup(read(), size)) if streamed else read,
        classes=classes,
        sizes=[counts[c] for c in classes.tolist()],
        example=example,
        resident=not streamed and example.device == home,
        distributed=shared,
        weights=None if sample_weight is None else torch.from_numpy(sample_weight),
        groups=None if groups is None else torch.from_numpy(groups),
    )
    # Ranks must take the same path, whatever memory each has free.
    return trials if example.is_cpu or shared else trials.kept()


def numbered_trials(
    X: Tensor, index: Tensor, classes: np.ndarray, weights: Tensor | None = None
) -> Trials:
    """Return checked trials where they lie, by their class numbers. Classes may be empty."""
    parts = (split(part, chunk_size(X[:1])) for part in (X, index.to(X.device)))
    chunks, sizes = list(zip(*parts, strict=True)), index.cpu().bincount(minlength=len(classes))
    return Trials(lambda: chunks, classes, sizes.tolist(), X[:1], True, weights=weights)


def uploaded(X: Tensor, device: Device) -> Tensor:
    """Return trials on a device if a fit has room there beside them, or else as they are."""
    place = X.device if device is None else devices.check_device(device)
    return to_device(X, place) if 2 * COPIES * X.nbytes <= devices.free_bytes(place) else X


def with_any_labels(X: Any, sample_weight: Any = None) -> tuple[Any, np.ndarray | None]:
    """Return `X` and `y` for a fit that needs no labels: an array gets two alternating classes."""
    if is_loader(X):
        return X, None
    X = read_trials(X).X
    require(len(X) > 1, "The number of trials", "at least 2", len(X))
    counted = np.ones(len(X)) if sample_weight is None else as_weights(sample_weight, len(X))
    return X, (np.cumsum(counted > 0) - 1) % 2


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
