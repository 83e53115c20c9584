"""Labelled trials that can be summed over, wherever they are: in memory, in a loader, on ranks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs import devices
from torch_bttda.inputs.devices import HOST, Device, chunk_size, split, to_device, widen
from torch_bttda.inputs.epochs import read_labels, read_trials
from torch_bttda.inputs.labels import check_classes
from torch_bttda.inputs.loaders import Batches, is_loader
from torch_bttda.inputs.units import warn_if_unsuited
from torch_bttda.rules import require

T = TypeVar("T")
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
    counts : Tensor, shape (classes,)
        Trials per class over all ranks, in float64 on the host.
    example : Tensor, shape (1, *shape)
        Any one trial, on the device.
    resident : bool
        Whether the trials all lie on the device already, so that a fit may keep a copy there.
    distributed : bool
        Whether other ranks hold the rest.
    """

    read: Callable[[], Iterable[Chunk]]
    classes: np.ndarray
    counts: Tensor
    example: Tensor
    resident: bool
    distributed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one trial."""
        return tuple(self.example.shape[1:])

    @cached_property
    def n_trials(self) -> int:
        """The number of trials over all ranks."""
        return int(self.counts.sum())

    @cached_property
    def summary(self) -> Summary:
        """The class means and the largest magnitudes, in float64 on the host."""

        def measure(X: Tensor, index: Tensor) -> list[Tensor]:
            wide = widen(X.reshape(len(X), -1))
            return [
                to_device(self.members(index), wide.device, wide.dtype) @ wide,
                torch.maximum(X.amax(0), -X.amin(0)),
            ]

        def merge(a: list[Tensor], b: list[Tensor]) -> list[Tensor]:
            return [a[0] + b[0], torch.maximum(a[1], widen(b[1]))]

        totals = self.total((measure(*chunk) for chunk in self.read()), merge)
        sums, peak = (total.cpu() for total in totals)
        if not sums.isfinite().all():  # the gate has passed the data, so a step is to blame
            raise ValueError(
                "What reaches a layer must be finite, but earlier modules gave NaN or infinity."
            )
        return Summary((sums / self.counts[:, None]).reshape(-1, *self.shape), peak)

    @property
    def mean(self) -> Tensor:
        """The mean trial, in float64 on the host."""
        return torch.tensordot(self.counts / self.n_trials, self.summary.means, 1)

    def members(self, index: Tensor) -> Tensor:
        """Return which trials of a chunk belong to each class, (classes, trials)."""
        return torch.arange(len(self.counts), device=index.device)[:, None] == index

    def sum(self, statistic: Callable[[Tensor, Tensor], list[Tensor]]) -> list[Tensor]:
        """Add up `statistic(X, class numbers)` in one pass. The result is on the host."""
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
        shards = _from_every_rank(lambda: [value.cpu() for value in local() or []], True)
        return [total.to(self.sums_device) for total in reduce(merge, filter(None, shards))]

    def gather(self, device: torch.device = HOST) -> Chunk:
        """Return all the trials and class numbers of all ranks, on a device."""
        place = HOST if self.distributed else device
        shards = _from_every_rank(
            lambda: [(X.to(place), index.to(place)) for X, index in self.read()], self.distributed
        )
        X, index = zip(*(chunk for shard in shards for chunk in shard), strict=True)
        return torch.cat(X).to(device), torch.cat(index).to(device)

    def gather_wide(self) -> Chunk:
        """Return all trials in float64 and their class numbers, on the device if they fit."""
        X, index = self.gather(self.sums_device if self.has_room(WIDE_COPIES * 8) else HOST)
        return X.double(), index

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
        chunks = list(_regroup(self.read(), chunk_size(self.example)))
        return replace(self, read=lambda: chunks, resident=True)


def as_trials(
    X: Any,
    y: Any = None,
    device: Device = None,
    distributed: bool | None = None,
    *,
    model: torch.nn.Module | None = None,
) -> Trials:
    """Check an array with its labels, MNE epochs or a loader, and make it a source of trials.

    Under `torch.distributed`, a loader counts as this rank's shard unless told otherwise. Epochs
    are compared with the `model` that they are for; without one, their channels need one scale.
    """
    streamed = y is None and is_loader(X)
    batches: Iterable[tuple[Tensor, np.ndarray]]
    if streamed:
        batches = Batches(X)
    elif isinstance(X, torch.utils.data.DataLoader):
        raise ValueError("A loader brings its own labels, so y must be left out.")
    else:
        recording = read_trials(X)
        batches = [(recording.X, read_labels(X, y, recording))]
        warn_if_unsuited(model, X, recording)
    running = devices.is_distributed()
    shared = running and (streamed if distributed is None else distributed)

    shards = _from_every_rank(lambda: _survey(batches, checksum=shared), shared)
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
        read=(lambda: _regroup(read(), size)) if streamed else read,
        classes=classes,
        counts=torch.tensor(
            [counts[c] for c in classes.tolist()], dtype=torch.float64, device="cpu"
        ),
        example=example,
        resident=not streamed and example.device == home,
        distributed=shared,
    )
    # Ranks must take the same path, whatever memory each has free.
    return trials if example.is_cpu or shared else trials.kept()


def uploaded(X: Tensor, device: Device) -> Tensor:
    """Return trials on a device if a fit has room there beside them, or else as they are."""
    place = X.device if device is None else devices.check_device(device)
    return to_device(X, place) if 2 * COPIES * X.nbytes <= devices.free_bytes(place) else X


def with_any_labels(X: Any) -> tuple[Any, np.ndarray | None]:
    """Return `X` and `y` for a fit that needs no labels: an array gets two alternating classes."""
    if is_loader(X):
        return X, None
    X = read_trials(X).X
    require(len(X) > 1, "The number of trials", "at least 2", len(X))
    return X, np.arange(len(X)) % 2


class _Shard(NamedTuple):
    classes: np.ndarray
    counts: Counter[Any]
    example: Tensor | None
    device: torch.device
    checksum: float

    def is_like(self, other: "_Shard") -> bool:
        close = abs(self.checksum - other.checksum) <= 1e-12 * self.checksum
        return close and self.counts == other.counts


def _survey(batches: Iterable[tuple[Tensor, np.ndarray]], checksum: bool) -> _Shard:
    counts: Counter[Any] = Counter()
    classes, example, device, total = np.array([]), None, torch.device("cpu"), 0.0
    for X, labels in batches:
        if example is None and len(X):
            classes, example, device = labels[:1], X[:1].cpu().clone(), X.device
        classes = np.union1d(classes, labels)
        counts.update(labels.tolist())
        if checksum:
            total += float(widen(X).abs().sum())
    return _Shard(classes, counts, example, device, total)


def _regroup(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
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


def _from_every_rank(work: Callable[[], T], distributed: bool) -> list[T]:
    """Run `work` on every rank and return all results, in the same order everywhere.

    Adding them in that order gives each rank the same bits, so that all take the same branches.
    An error on one rank is raised on all, which would otherwise wait for it for ever.
    """
    if not distributed:
        return [work()]
    outcome: T | Exception
    try:
        outcome = work()
    except Exception as error:
        outcome = error
    outcomes: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(outcomes, outcome)
    for failure in (outcome, *outcomes):
        if isinstance(failure, Exception):
            raise failure
    return outcomes
