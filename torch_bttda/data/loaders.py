"""Trials that arrive in batches and are read again for every pass."""

import copy
import random
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from torch_bttda.data.arrays import as_tensor
from torch_bttda.data.batches import groups_of, label_of_each_trial, tensors_in, trials_of
from torch_bttda.data.distributed import is_distributed
from torch_bttda.data.labels import as_groups, as_labels, check_alike

# Enough readings of a batch to notice an augmentation that is applied only some of the time.
N_READINGS = 8


@dataclass(frozen=True)
class Rereadable:
    """An iterable that calls `read` for each pass, so that a generator can serve many passes."""

    read: Callable[[], Iterable[Any]]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.read())


def is_loader(X: Any) -> bool:
    """Return whether `X` yields batches of trials and labels, rather than being the trials."""
    if isinstance(X, list | tuple):
        first = X[0] if X else None
        if isinstance(first, Mapping):
            return True
        is_batch = isinstance(first, list | tuple) and len(first) >= 2
        return is_batch and len(getattr(X[0][0], "shape", ())) > np.ndim(X[0][1])
    is_trials = any(hasattr(X, name) for name in ("shape", "__array__", "info"))
    is_data = isinstance(X, Iterable | data.Dataset) and not isinstance(X, str | bytes | dict)
    return is_data and not is_trials


class Batches:
    """Validated `(X, labels)` batches that hold the same trials on every pass.

    Parameters
    ----------
    loader : DataLoader or iterable of batches
        A DataLoader is read through `each_trial_once`.
    group_key : int or str, optional
        Where a batch has its groups.

    Attributes
    ----------
    groups : ndarray of shape (trials,), or None
        Each trial's group, after a whole pass with a `group_key`.
    """

    def __init__(self, loader: Any, group_key: int | str | None = None) -> None:
        if isinstance(loader, Iterator):
            raise TypeError(
                f"Fitting makes several passes, but a {type(loader).__name__} is a one-shot "
                "iterator. Pass a DataLoader or a list of (X, y) batches."
            )
        if isinstance(loader, data.Dataset):
            raise TypeError(
                f"Fitting reads batches, but {type(loader).__name__} is a dataset. "
                "Pass DataLoader(dataset, batch_size=256)."
            )
        self._loader = each_trial_once(loader) if isinstance(loader, data.DataLoader) else loader
        self._counts: Counter[Any] | None = None
        self._group_key = group_key
        self.groups: np.ndarray | None = None

    def __iter__(self) -> Iterator[tuple[Tensor, np.ndarray]]:
        n_trials, shape, first, counts = 0, None, None, Counter[Any]()
        groups: list[Any] = []
        for batch in self._loader:
            if not isinstance(batch, list | tuple | Mapping) or len(batch) < 2:
                raise TypeError(f"Each batch must be (X, y, ...), got {batch!r:.80}.")
            X = as_tensor(trials_of(batch), first_trial=n_trials)
            shape = shape or tuple(X.shape[1:])
            if X.shape[1:] != shape:
                raise ValueError(
                    f"All trials must have the same shape and length, but trial 0 has {shape} "
                    f"and trial {n_trials} has {tuple(X.shape[1:])}."
                )
            if len(X):
                labels = as_labels(label_of_each_trial(batch), len(X), first_trial=n_trials)
                first = labels[0].item() if first is None else first
                check_alike(first, labels[0].item(), n_trials)
                counts.update(labels.tolist())
                if self._group_key is not None:
                    groups += as_groups(groups_of(batch, self._group_key), len(X)).tolist()
                # A fit holds several batches at a time, and a stream may refill one buffer.
                yield X if isinstance(self._loader, list | tuple) else X.clone(), labels
            n_trials += len(X)
        if self._counts is not None and self._counts.total() != n_trials:
            raise ValueError(
                "The loader must give the same trials on every pass, but gave "
                f"{self._counts.total()} and then {n_trials}. A one-shot iterator cannot serve."
            )
        if self._counts not in (None, counts):
            warnings.warn(
                "The loader gives other labels on each pass, so the fit's class means are off. "
                "Fit from a loader that neither draws nor mixes its trials at random.",
                stacklevel=2,
            )
        self._counts = counts
        if self.groups is not None and self.groups.tolist() != groups:
            raise ValueError(
                "With group_key, the loader must give its groups in the same order on every pass. "
                "A DataLoader over an indexed dataset does so in a fit; a stream must not shuffle."
            )
        if self._group_key is not None and self.groups is None:
            self.groups = as_groups(np.array(groups, dtype=object), n_trials)


def each_trial_once(loader: data.DataLoader[Any], *, sampler: Any = None) -> data.DataLoader[Any]:
    """Return a copy of a loader that yields every trial that it can draw, exactly once.

    Dropping the last batch, padding a shard and resampling suit gradient descent, but would bias
    the sums of a fit.

    Parameters
    ----------
    loader : DataLoader
        It is not changed, and neither is the state of its sampler.
    sampler : Sampler, optional
        Takes the place of the loader's own sampler.

    Returns
    -------
    loader : DataLoader
        Of the same class, with the trials in a fixed order.
    """
    options: dict[str, Any] = {"batch_size": loader.batch_size}
    if sampler is not None:
        options["sampler"] = _indices(sampler)
    elif not isinstance(loader.dataset, data.IterableDataset):
        # Without a batch sampler, the dataset itself makes a batch of each index.
        name = "sampler" if loader.batch_sampler is None else "batch_sampler"
        options = {name: _indices(getattr(loader, name))}
        options["batch_size"] = None if loader.batch_sampler is None else 1
    # braindecode's AugmentedDataLoader transforms and mixes trials as it collates them.
    augments = loader.collate_fn is getattr(loader, "collated_tr", None)
    plain = data.DataLoader(
        loader.dataset,
        collate_fn=data.default_collate if augments else loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        persistent_workers=loader.num_workers > 0,
        generator=torch.Generator(),  # or each pass would advance the global random state
        **options,
    )
    copied = copy.copy(loader)  # a subclass may do more to its batches
    vars(copied).update(vars(plain), batch_size=loader.batch_size)
    return copied


def sampler_of(loader: data.DataLoader[Any]) -> Any:
    """Return the sampler that picks a loader's trials, looking inside torch's batch sampler."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return sampler.sampler if iterates_like(sampler, data.BatchSampler) else sampler  # type: ignore[union-attr]


def is_ordered(sampler: Any) -> bool:
    """Return whether a sampler gives the same trials in the same order in every epoch."""
    if isinstance(sampler, data.DistributedSampler) and sampler.shuffle:
        return False
    first, second = _draws(sampler, 2)
    return str(first) == str(second)  # an index may be an array


def dataset_size(loader: Any) -> int:
    """Return the number of trials in this process's share of a DataLoader's dataset, or 0."""
    if not isinstance(loader, data.DataLoader) or loader.batch_sampler is None:
        return 0  # without a batch sampler, an item of the dataset is a whole batch
    if isinstance(sampler := sampler_of(loader), data.DistributedSampler):
        return len(_indices(sampler))
    is_indexed = not isinstance(loader.dataset, data.IterableDataset)
    return len(loader.dataset) if is_indexed and isinstance(loader.dataset, Sized) else 0


def checksums(batch: Any) -> list[float]:
    """Return a checksum for each trial of a batch."""
    X = max(tensors_in(batch), key=torch.numel, default=torch.zeros(0))
    return [float(np.abs(trial).sum()) for trial in X.detach().cpu().double().nan_to_num().numpy()]


def is_random(batches: Iterable[Any]) -> bool:
    """Return whether batches that come in a fixed order differ from one reading to the next."""
    with torch.random.fork_rng(devices=[]):
        sums = [sum(checksums(next(iter(batches), ()))) for _ in range(N_READINGS)]
    return not np.allclose(sums, sums[0], rtol=1e-9, atol=0)


def _indices(sampler: Any) -> Any:
    """Return every index that one of torch's samplers can draw, or one draw of any other."""
    if iterates_like(sampler, data.BatchSampler):
        return data.BatchSampler(_indices(sampler.sampler), sampler.batch_size, drop_last=False)
    if isinstance(sampler, data.DistributedSampler):
        shard = range(sampler.rank, len(sampler.dataset), sampler.num_replicas)  # type: ignore[arg-type]
        n_ranks = torch.distributed.get_world_size() if is_distributed() else 1
        if type(sampler) is data.DistributedSampler and sampler.num_replicas == n_ranks:
            return shard
        drawn = _draws(sampler)[0]
        return drawn[:-1] if len(drawn) == len(shard) + 1 else drawn  # padding comes last
    if iterates_like(sampler, data.SequentialSampler) or iterates_like(sampler, data.RandomSampler):
        return range(len(sampler.data_source))
    if iterates_like(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    if iterates_like(sampler, data.SubsetRandomSampler):
        return [int(index) for index in sampler.indices]
    return _draws(sampler)[0]


def iterates_like(sampler: Any, kind: Any) -> bool:
    """Return whether a sampler is of a class, and has not overridden its `__iter__`."""
    return isinstance(sampler, kind) and type(sampler).__iter__ is kind.__iter__


def _draws(sampler: Any, count: int = 1) -> list[list[Any]]:
    """Return the indices of a sampler's next epochs, without changing the sampler's state."""
    if isinstance(sampler, Generator):
        raise TypeError(
            f"The loader's sampler is a {type(sampler).__name__}, a one-shot iterator that the "
            "fit would use up. Give a list of indices."
        )
    copied = copy.copy(sampler)
    generators = torch.Generator, np.random.Generator, np.random.RandomState, random.Random
    for name, value in list(getattr(copied, "__dict__", {}).items()):
        if isinstance(value, generators):
            setattr(copied, name, copy.deepcopy(value))
    with torch.random.fork_rng(devices=[]):
        return [list(copied) for _ in range(count)]
