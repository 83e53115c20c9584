"""Reading a training loop's batches more often than the loop does."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_bttda.data.batches import tensors_in
from torch_bttda.data.trials import CACHED_VALUES

# Enough readings to notice an augmentation that is applied only to some batches.
N_PROBES = 8


@dataclass(frozen=True)
class Rereadable:
    """Batches that a function yields anew for each pass."""

    read: Callable[[], Iterable[Any]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.read())


def kept_if_few(batches: Iterable[Any]) -> list[Any]:
    """Return batches as a list, or an empty one if they are many. A loader's passes are slow."""
    kept, n_values = [], 0
    for batch in batches:
        size = sum(map(torch.numel, tensors_in(batch)))
        if not size or (n_values := n_values + size) > CACHED_VALUES:  # no size: unknown
            return []
        kept.append(batch)
    return kept


def checksums(batch: Any) -> list[float]:
    """Return a number for each trial of a batch, by which to know it again."""
    X = max(tensors_in(batch), key=torch.numel, default=torch.zeros(0))
    return [float(np.abs(trial).sum()) for trial in X.detach().cpu().double().nan_to_num().numpy()]


def is_random(batches: Iterable[Any]) -> bool:
    """Whether batches that come in a fixed order differ from one reading to the next."""
    with torch.random.fork_rng(devices=[]):
        sums = [sum(checksums(next(iter(batches), ()))) for _ in range(N_PROBES)]
    return not np.allclose(sums, sums[0], rtol=1e-9, atol=0)


def warn_if_random(batches: Iterable[Any]) -> bool:
    """Warn if `is_random(batches)`, and return that."""
    if found := is_random(batches):
        warnings.warn(
            "The layers are fitted on randomly changed trials: the dataset, its collate_fn or a "
            "batch transfer hook augments or mixes them. To fit on the trials as they are, call "
            "fit_layers(model, X, y) before training.",
            stacklevel=2,
        )
    return found
