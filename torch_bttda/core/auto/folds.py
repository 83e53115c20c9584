"""Inner folds and robust weights that do not depend on the order in which trials are read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.scatter import MIN_CHUNK
from torch_bttda.data.devices import chunk_size, widen
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.trials import Trials, regroup

N_FOLDS = 5
# Two distances count as equal if they differ by less than this share, which is rounding error.
TIE = 1e-11


class LocatedChunk(NamedTuple):
    """Trials on their device. The other fields have one value for each, on the host."""

    X: Tensor
    classes: Tensor
    sample_weights: Tensor
    ranks: Tensor
    folds: Tensor


@dataclass(frozen=True)
class Ranking:
    """Ranks trials by their distance from a fixed tensor, and assigns folds in that order.

    A loader may shuffle and processes may share the trials in any way, so a trial's position
    cannot identify it from one pass to the next, but its rank can. Repeats of a trial share a
    rank, and so a fold, just as a trial with a larger sample weight has only one.

    Attributes
    ----------
    origin, scale : Tensor
        The distance is the norm of `(trial - origin) * scale`.
    boundaries : Tensor, shape (ranks - 1,)
        The squared distances that separate the ranks.
    folds : Tensor, shape (ranks,)
        The fold of each rank.
    """

    origin: Tensor
    scale: Tensor
    boundaries: Tensor
    folds: Tensor

    @classmethod
    def of(cls, origin: Tensor, scale: Tensor, distances: Tensor, classes: Tensor) -> "Ranking":
        """Return the ranking of all trials, given their `squared_distances` and class indices."""
        ordered = distances.sort().values
        is_gap = ordered.diff() > TIE * ordered[1:]
        boundaries = (ordered[1:] + ordered[:-1])[is_gap] / 2
        ranks = torch.searchsorted(boundaries, distances)
        class_of_rank = classes.new_zeros(len(boundaries) + 1)
        class_of_rank.scatter_reduce_(0, ranks, classes, "amax")
        # Going through the classes one by one stratifies the folds by class and by amplitude.
        folds = class_of_rank.argsort(stable=True).argsort() % N_FOLDS
        return cls(origin, scale, boundaries, folds)

    def read(self, trials: Trials) -> Iterator[LocatedChunk]:
        """Make one pass over this process's trials. Groups, if there are several, stay together."""
        groups, start = trials.groups, 0
        if groups is not None and len(groups.unique()) < 2:
            groups = None
        for X, classes, weights in with_sample_weights(trials):
            distances = squared_distances(X, self.origin, self.scale)
            ranks = torch.searchsorted(self.boundaries, distances)
            own = slice(start, start := start + len(X))
            folds = self.folds[ranks] if groups is None else groups[own] % N_FOLDS
            yield LocatedChunk(X, classes, weights, ranks, folds)


def squared_distances(X: Tensor, origin: Tensor, scale: Tensor) -> Tensor:
    """Return each trial's `norm((trial - origin) * scale) ** 2`, in float64 on the host."""
    return (widen(X) - origin).mul_(scale).flatten(1).square_().sum(1).cpu()


def with_sample_weights(trials: Trials) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each chunk with its class indices and its sample weights, both on the host."""
    # Each chunk updates sums that are larger than a trial, so large trials go several at a time.
    size = max(chunk_size(trials.example), min(MIN_CHUNK, trials.n_trials // 64 + 1))
    weigh = trials.weigher()
    for X, classes in regroup(trials.read(), size):
        yield X, classes.cpu(), weigh(torch.ones(len(X), dtype=torch.float64, device="cpu"))


def gather_columns(trials: Trials, rows: Iterable[tuple[Tensor, ...]]) -> list[Tensor]:
    """Concatenate values for each trial over the chunks of all processes."""
    chunks = [row for shard in all_gather(lambda: list(rows), trials.distributed) for row in shard]
    return [torch.cat(column) for column in zip(*chunks, strict=True)]


def weighted_median(values: Tensor, weights: Tensor) -> float:
    """Return the lower median, with the weights counted as repeats."""
    values, order = values.sort()
    shares = weights[order].cumsum(0) / weights.sum()
    return float(values[(shares < 0.5 - TIE).sum()])
