"""Inner folds and robust weights that do not depend on the order in which trials are read."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.centred import MIN_CHUNK
from torch_bttda.data.devices import chunk_size, widen
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.trials import Trials, regroup

N_FOLDS = 5
# Two distances count as equal if they differ by less than this share, which is rounding error.
TIE = 1e-11


class FoldAssignment(NamedTuple):
    """Each trial's inner fold, which follows from a sort key and not from its position.

    A loader may shuffle and processes may share the trials in any way, so a trial's position cannot
    identify it from one pass to the next, but its key can. Repeats of a trial share a fold, just as
    a trial with a larger sample weight has only one.

    Attributes
    ----------
    folds : Tensor, shape (trials,)
        -1 for trials that cannot be held out, since some class would then be missing.
    by_class : dict of int to (Tensor, Tensor)
        For each class index, the boundaries between its distinct keys, and a trial for each key.
    """

    folds: Tensor
    by_class: dict[int, tuple[Tensor, Tensor]]

    @classmethod
    def of(cls, keys: Tensor, y: Tensor, groups: Tensor | None, n_folds: int) -> "FoldAssignment":
        """Assign all trials, given their sort keys and class indices.

        Groups stay whole, if they can be held out. Otherwise the trials of each class go to the
        folds in turn, in the order of their keys, which stratifies by class and by key.
        """
        folds, by_class = torch.full_like(y, -1), {}
        for label in y.unique().tolist():
            members = (y == label).nonzero()[:, 0]
            # In float32, the midpoint of two neighbouring keys might be one of them.
            ordered, order = keys[members].double().sort(stable=True)
            is_gap = ordered.diff() > TIE * ordered[1:].abs()
            is_first = torch.cat([is_gap.new_ones(1), is_gap])
            by_class[label] = (ordered[1:] + ordered[:-1])[is_gap] / 2, members[order[is_first]]
            if is_gap.any():
                folds[members[order]] = (is_first.cumsum(0) - 1) % n_folds
        by_group = None if groups is None else _group_folds(groups, y, keys, n_folds)
        return cls(folds if by_group is None else by_group, by_class)

    def find(self, keys: Tensor, y: Tensor) -> Tensor:
        """Return the indices of some trials among all, given their keys and class indices."""
        indices = torch.empty_like(y)
        for label in y.unique().tolist():
            (boundaries, trials), is_member = self.by_class[label], y == label
            indices[is_member] = trials[torch.searchsorted(boundaries, keys[is_member].double())]
        return indices


def _group_folds(groups: Tensor, y: Tensor, keys: Tensor, n_folds: int) -> Tensor | None:
    """Let whole groups take turns, ordered by their sum of keys.

    Returns None if the folds that can be held out do not have every class.
    """
    groups = groups.unique(return_inverse=True)[1]
    folds = (groups.bincount(keys.double()).argsort().argsort() % n_folds)[groups]
    for fold in folds.unique():
        if len(y[folds != fold].unique()) < len(y.unique()):
            folds[folds == fold] = -1
    return folds if len(y[folds >= 0].unique()) == len(y.unique()) else None


class LocatedChunk(NamedTuple):
    """Trials on their device. The other fields have one value for each, on the host."""

    X: Tensor
    classes: Tensor
    sample_weights: Tensor
    indices: Tensor
    folds: Tensor


class Locator(NamedTuple):
    """Recognises trials in every pass, by their distance from a fixed tensor.

    Attributes
    ----------
    origin, scale : Tensor
        The distance is the norm of `(trial - origin) * scale`.
    assignment : FoldAssignment
        With the squared distances as its keys.
    """

    origin: Tensor
    scale: Tensor
    assignment: FoldAssignment

    def read(self, trials: Trials) -> Iterator[LocatedChunk]:
        """Make one pass over this process's trials."""
        start = 0
        for X, classes, weights in with_sample_weights(trials):
            if is_in_order(trials):
                indices = torch.arange(start, start := start + len(X))
            else:
                distances = squared_norms((X - self.origin).mul_(self.scale))
                indices = self.assignment.find(distances, classes)
            # The automatic fit copes with a missing class, so it holds out every trial.
            folds = self.assignment.folds[indices].clamp(min=0)
            yield LocatedChunk(X, classes, weights, indices, folds)


def is_in_order(trials: Trials) -> bool:
    """Whether every pass yields all trials in one order, so that their positions identify them."""
    return not trials.distributed and (trials.resident or trials.groups is not None)


def squared_norms(X: Tensor) -> Tensor:
    """Return each trial's sum of squares, in float64 on the host.

    Only the last axis is summed in the trials' own type, which spares a wide copy of them.
    """
    return widen(torch.linalg.vector_norm(X, dim=-1)).reshape(len(X), -1).square().sum(1).cpu()


def joined(trials: Trials) -> Trials:
    """Put several large trials in each chunk, for a pass in which a chunk has a high fixed cost."""
    size = max(chunk_size(trials.example), min(MIN_CHUNK, trials.n_trials // 64 + 1))
    return replace(trials, read=lambda: regroup(trials.read(), size))


def with_sample_weights(trials: Trials) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each chunk with its class indices and its sample weights, both on the host."""
    weigh = trials.weigher()
    for X, classes in regroup(trials.read(), chunk_size(trials.example)):
        yield X, classes.cpu(), weigh(torch.ones(len(X), dtype=torch.float64, device="cpu"))


class Columns:
    """Collects a few values for each trial during a pass."""

    def __init__(self) -> None:
        self._parts: list[list[Tensor]] = []

    def append(self, *columns: Tensor) -> None:
        """Add one chunk's values."""
        part = list(columns)
        # Small tensors that outlive their chunk fragment the heap, by up to the size of the data.
        while self._parts and len(self._parts[-1][0]) <= len(part[0]):
            part = _concatenated([self._parts.pop(), part])
        self._parts.append(part)

    def gathered(self, trials: Trials) -> list[Tensor]:
        """Return each column, with the values of all processes."""
        shards = all_gather(lambda: self._parts, trials.distributed)
        return _concatenated([part for shard in shards for part in shard])


def _concatenated(parts: list[list[Tensor]]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*parts, strict=True)]


def weighted_median(values: Tensor, weights: Tensor) -> float:
    """Return the lower median, with the weights counted as repeats."""
    values, order = values.sort()
    shares = weights[order].cumsum(0) / weights.sum()
    return float(values[(shares < 0.5 - TIE).sum()])
