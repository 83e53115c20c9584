"""Trials that arrive in batches and are read again for every pass."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from torch_bttda.inputs.arrays import as_tensor
from torch_bttda.inputs.labels import as_labels, check_alike


def is_loader(X: Any) -> bool:
    """Whether `X` yields batches of trials and labels, rather than being the trials."""
    if isinstance(X, list | tuple):
        first = X[0] if X else None
        is_batch = isinstance(first, list | tuple) and len(first) >= 2
        return is_batch and len(getattr(X[0][0], "shape", ())) > np.ndim(X[0][1])
    is_trials = any(hasattr(X, name) for name in ("shape", "__array__", "info"))
    is_data = isinstance(X, Iterable | data.Dataset) and not isinstance(X, str | bytes | dict)
    return is_data and not is_trials


class Batches:
    """Checked `(X, labels)` batches that hold the same trials on every pass."""

    def __init__(self, loader: Any) -> None:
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
        self._n_trials: int | None = None

    def __iter__(self) -> Iterator[tuple[Tensor, np.ndarray]]:
        n_trials, shape, first = 0, None, None
        for batch in self._loader:
            if not isinstance(batch, list | tuple) or len(batch) < 2:
                raise TypeError(f"Each batch must be (X, y, ...), got {batch!r:.80}.")
            X = as_tensor(batch[0], first_trial=n_trials)
            shape = shape or tuple(X.shape[1:])
            if X.shape[1:] != shape:
                raise ValueError(
                    f"All trials must have the same shape and length, but trial 0 has {shape} "
                    f"and trial {n_trials} has {tuple(X.shape[1:])}."
                )
            if len(X):
                labels = as_labels(batch[1], len(X), first_trial=n_trials)
                first = labels[0].item() if first is None else first
                check_alike(first, labels[0].item(), n_trials)
                yield X, labels
            n_trials += len(X)
        if self._n_trials not in (None, n_trials):
            raise ValueError(
                f"The loader must give the same trials on every pass, but gave {self._n_trials} "
                f"and then {n_trials}. A one-shot iterator cannot serve."
            )
        self._n_trials = n_trials


def each_trial_once(loader: data.DataLoader[Any], *, shard: bool = False) -> Iterable[Any]:
    """Undo what suits gradient descent but would bias a sum: dropping, padding, resampling.

    `shard` keeps only this rank's part of a loader that reads its whole dataset.
    """
    options: dict[str, Any] = {"batch_size": loader.batch_size}
    if shard:
        options["sampler"] = _indices(data.DistributedSampler(loader.dataset))
    elif not isinstance(loader.dataset, data.IterableDataset):
        # Without a batch sampler, the dataset itself makes a batch of each index.
        name = "sampler" if loader.batch_sampler is None else "batch_sampler"
        options = {name: _indices(getattr(loader, name))}
        options["batch_size"] = None if loader.batch_sampler is None else 1
    plain = data.DataLoader(
        loader.dataset,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        persistent_workers=loader.num_workers > 0,
        generator=torch.Generator(),  # or each pass would advance the global random state
        **options,
    )
    twin = copy.copy(loader)  # a subclass may do more to its batches
    vars(twin).update(vars(plain))
    return twin


def _indices(sampler: Any) -> Any:
    if type(sampler) is data.BatchSampler:
        return data.BatchSampler(_indices(sampler.sampler), sampler.batch_size, drop_last=False)
    if isinstance(sampler, data.DistributedSampler):
        shard = range(sampler.rank, len(sampler.dataset), sampler.num_replicas)  # type: ignore[arg-type]
        if type(sampler) is data.DistributedSampler:
            return shard
        return list(sampler)[: len(shard)]  # a subclass picks its own trials; padding comes last
    if isinstance(sampler, data.SequentialSampler | data.RandomSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    if isinstance(sampler, data.SubsetRandomSampler):
        return [int(index) for index in sampler.indices]
    return list(sampler)
