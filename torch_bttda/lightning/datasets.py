"""The data module's datasets, and reading the batches of any loader for the ready module."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset

from torch_bttda.data.batches import labels_of, trials_of
from torch_bttda.data.labels import as_labels
from torch_bttda.data.loaders import each_trial_once
from torch_bttda.io.reading import as_trials
from torch_bttda.lightning.description import Description, plain_labels


@dataclass(frozen=True, eq=False)
class Part(Dataset[tuple[Tensor, ...]]):
    """Some trials of a recording, each with its class number unless they are to be predicted."""

    X: Tensor
    numbers: Tensor | None
    rows: list[int]
    description: Description
    dtype: torch.dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        X = self.X[self.rows[index]].to(self.dtype)
        return (X,) if self.numbers is None else (X, self.numbers[self.rows[index]])


def description_of(dataset: Any) -> Description | None:
    """Return what a dataset's trials and class numbers mean, if it is made of `Part`s."""
    if isinstance(dataset, Subset):
        return description_of(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        first, *others = map(description_of, dataset.datasets)
        for other in others:
            if _meaning(other) != _meaning(first):
                raise ValueError(
                    "The datasets of a TrialsDataModule number their classes, so they can be "
                    "joined only with others of the same labels, channels and rate, but got "
                    f"{_meaning(first)} and {_meaning(other)}. Give one data module all the files."
                )
        return first
    return dataset.description if isinstance(dataset, Part) else None


def nth_loader(loaders: Any, index: int) -> Any:
    """Return the loader that Lightning gives a `dataloader_idx`, however they are nested."""
    return None if loaders is None else _flattened(loaders)[index]


@dataclass(frozen=True)
class ClassCounts:
    """What a training loader holds: its classes and trials, and how many each class has."""

    description: Description
    counts: Tensor

    def weights(self, model: Description, class_weight: str | None) -> Tensor:
        """Return the weight of each of a model's classes in the loss."""
        weights = torch.ones(len(model.classes), dtype=torch.float64)
        if class_weight == "balanced":
            present = model.numbers(np.array(self.description.classes), self.description.event_id)
            weights[present] = self.counts.sum() / (len(present) * self.counts)
        return weights


def count_classes(loader: Any, key: int | str | None, sfreq: float | None) -> ClassCounts:
    """Read a training loader once. `key` is where its labels are, and `sfreq` its given rate."""
    trials = as_trials(_Pairs(loader, key))
    classes = plain_labels(trials.classes)
    if told := description_of(getattr(loader, "dataset", None)):
        # A subset may lack a class, and a collate function may change the trials.
        found = replace(told, classes=[told.classes[n] for n in classes], shape=list(trials.shape))
    else:
        found = Description(classes, list(trials.shape))
    if sfreq and found.sfreq and not np.isclose(sfreq, found.sfreq, rtol=1e-5):
        raise ValueError(f"sfreq is {sfreq:g} Hz, but the data's rate is {found.sfreq:g} Hz.")
    return ClassCounts(replace(found, sfreq=found.sfreq or sfreq), trials.counts)


@dataclass(frozen=True)
class _Pairs:
    """A loader's batches as `(X, y)`, with each trial once."""

    loader: Any
    key: int | str | None

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        is_torchs = isinstance(self.loader, DataLoader)
        for batch in each_trial_once(self.loader) if is_torchs else self.loader:
            yield trials_of(batch), labels_of(batch, self.key)


def batch_trials(batch: Any, loader: Any, model: Description) -> Tensor:
    """Return a batch's trials, with the model's channels if the loader names its own."""
    X: Tensor = trials_of(batch)
    found = description_of(getattr(loader, "dataset", None))
    if found is None or found == model:
        return X
    picks = model.picks(replace(found, shape=list(X.shape[1:])))
    return X if picks is None else X[:, picks]


def batch_numbers(batch: Any, loader: Any, key: int | str | None, model: Description) -> Tensor:
    """Return a batch's labels as places among the model's classes."""
    y = labels_of(batch, key)
    labels = as_labels(y, len(y))
    if found := description_of(getattr(loader, "dataset", None)):
        return model.numbers(np.array(found.classes)[labels], found.event_id)
    return model.numbers(labels)


def _meaning(description: Description | None) -> Any:
    if description is None:
        return "another kind of dataset"
    return description.classes, description.ch_names, description.sfreq


def _flattened(loaders: Any) -> list[Any]:
    loaders = getattr(loaders, "iterables", loaders)  # a CombinedLoader
    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    if isinstance(loaders, list | tuple):
        return [loader for item in loaders for loader in _flattened(item)]
    return [loaders]
