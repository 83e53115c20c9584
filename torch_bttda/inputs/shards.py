"""Trials that are spread over the ranks of `torch.distributed`. One process is one rank."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs.devices import widen

T = TypeVar("T")


class Shard(NamedTuple):
    """What one pass tells of a rank's trials."""

    classes: np.ndarray
    counts: Counter[Any]
    example: Tensor | None
    device: torch.device
    checksum: float

    def is_like(self, other: "Shard") -> bool:
        """Whether another rank seems to have the same trials."""
        close = abs(self.checksum - other.checksum) <= 1e-12 * self.checksum
        return close and self.counts == other.counts


def survey(batches: Iterable[tuple[Tensor, np.ndarray]], checksum: bool) -> Shard:
    """Count the trials of each class in batches of `(X, labels)`."""
    counts: Counter[Any] = Counter()
    classes, example, device, total = np.array([]), None, torch.device("cpu"), 0.0
    for X, labels in batches:
        if example is None and len(X):
            classes, example, device = labels[:1], X[:1].cpu().clone(), X.device
        classes = np.union1d(classes, labels)
        counts.update(labels.tolist())
        if checksum:
            total += float(widen(X).abs().sum())
    return Shard(classes, counts, example, device, total)


def from_every_rank(work: Callable[[], T], distributed: bool) -> list[T]:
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
