"""The data module's dataset, and how `BTTDAModule` reads the batches of any loader."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset

from torch_bttda.data.batches import fields_of, groups_of, labels_of, trials_of
from torch_bttda.data.info import DataInfo, find_channels
from torch_bttda.data.labels import as_groups, as_labels, plain_labels
from torch_bttda.data.loaders import Rereadable, each_trial_once
from torch_bttda.data.recording import Recording
from torch_bttda.io.reading import as_trials
from torch_bttda.io.windows import window_channels

# Where a data module's batches have their groups. In a batch to predict, NO_LABEL fills the place
# of the labels, so that the groups have one position in every stage.
GROUP_POSITION, NO_LABEL = 2, -1


@dataclass(frozen=True, eq=False)
class TrialsDataset(Dataset[tuple[Any, ...]]):
    """The `rows` of some trials, each with its class index and its group if these are given."""

    X: Tensor
    y: Tensor | None
    rows: list[int]
    info: DataInfo
    dtype: torch.dtype
    groups: list[str | int] | None = None

    @property
    def group_key(self) -> int | None:
        """Where a batch has its groups, if it has any."""
        return None if self.groups is None else GROUP_POSITION

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        row = self.rows[index]
        X = self.X[row].to(self.dtype)
        if self.groups is not None:
            return X, NO_LABEL if self.y is None else self.y[row], self.groups[row]
        return (X,) if self.y is None else (X, self.y[row])


def nth_loader(loaders: Any, index: int) -> Any:
    """Return the loader that Lightning gives a `dataloader_idx`, however they are nested."""
    return None if loaders is None else _flattened(loaders)[index]


@dataclass(frozen=True)
class ClassCounts:
    """What a training loader holds, and how many trials each of its classes has."""

    info: DataInfo
    counts: Tensor

    @classmethod
    def of(cls, loader: Any, label_key: int | str | None, sfreq: float | None) -> "ClassCounts":
        """Read a training loader once. `sfreq` is the rate that the user gave."""
        trials = as_trials(_Pairs(loader, label_key))
        info = DataInfo(classes=plain_labels(trials.classes), shape=list(trials.shape))
        if known := _info_of(getattr(loader, "dataset", None)):
            # A subset may lack a class, and a collate function may change the trials.
            classes = [known.classes[index] for index in info.classes]
            info = replace(known, classes=classes, shape=info.shape)
        return cls(info.with_rate(sfreq), trials.counts)

    def weights(self, model: DataInfo, class_weight: str | None) -> Tensor:
        """Return the weight of each of a model's classes in the loss."""
        weights = torch.ones(len(model.classes), dtype=torch.float64)
        if class_weight == "balanced":
            present = _class_indices(np.array(self.info.classes), self.info, model)
            weights[present] = self.counts.sum() / (len(present) * self.counts)
        return weights


def batch_trials(batch: Any, loader: Any, model: DataInfo) -> Tensor:
    """Return a batch's trials, with the model's channels if the loader names its own."""
    X: Tensor = trials_of(batch)
    found = _info_of(getattr(loader, "dataset", None))
    if found is None or found == model:
        return X
    picks = model.match(replace(found, shape=list(X.shape[1:])))
    return X if picks is None else X[:, picks]


def batch_targets(batch: Any, loader: Any, label_key: int | str | None, model: DataInfo) -> Tensor:
    """Return a batch's labels as indices among the model's classes."""
    y = labels_of(batch, label_key)
    labels = as_labels(y, len(y))
    if found := _info_of(getattr(loader, "dataset", None)):
        if NO_LABEL in labels:
            raise ValueError("The batches of predict_dataloader() have no labels to score.")
        return _class_indices(np.array(found.classes)[labels], found, model)
    return _class_indices(labels, DataInfo(shape=model.shape), model)


def group_key_of(loader: Any, group_key: int | str | None) -> int | str | None:
    """Return `group_key` if it is given, or else where a data module's loader has its groups."""
    if group_key is None and _returns_groups(getattr(loader, "dataset", None)):
        return GROUP_POSITION
    return group_key


def batch_groups(batch: Any, loader: Any, group_key: int | str | None) -> np.ndarray | None:
    """Return the group of each of a batch's trials, as text or integers, or None without any."""
    key = group_key_of(loader, group_key)
    return None if key is None else as_groups(groups_of(batch, key), len(trials_of(batch)))


def each_with_groups(loaders: Any, group_key: int | str | None, model: DataInfo) -> Rereadable:
    """Return `(trials, groups)` for the batches of those loaders that have groups."""

    def read() -> Iterator[tuple[Tensor, Any]]:
        for loader in _flattened(loaders):
            for batch in _each_trial_once(loader):
                if has_groups(batch, loader, group_key):
                    yield batch_trials(batch, loader, model), batch_groups(batch, loader, group_key)

    return Rereadable(read)


def has_groups(batch: Any, loader: Any, group_key: int | str | None) -> bool:
    """Return whether a batch has an entry where its groups would be."""
    return group_key_of(loader, group_key) in fields_of(batch)


def warn_if_other_channels(loaders: Any, wanted: list[str] | None) -> list[str] | None:
    """Warn of a loader of braindecode's windows whose channels are not in the `wanted` order.

    Without one, the first recording sets the order. It is returned.
    """
    for loader in _flattened(loaders):
        for names in window_channels(getattr(loader, "dataset", None)):
            wanted = wanted or names
            if any(found != [place] for place, found in enumerate(find_channels(wanted, names))):
                warnings.warn(
                    f"A loader's channels are read by position, but its dataset has {names!s:.200} "
                    f"and the model {wanted!s:.200}. TrialsDataModule(dataset) matches the names.",
                    stacklevel=2,
                )
                break
    return wanted


def _each_trial_once(loader: Any) -> Any:
    return each_trial_once(loader) if isinstance(loader, DataLoader) else loader


def _returns_groups(dataset: Any) -> bool:
    if isinstance(dataset, Subset):
        return _returns_groups(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        return any(map(_returns_groups, dataset.datasets))
    return isinstance(dataset, TrialsDataset) and dataset.groups is not None


def _class_indices(labels: np.ndarray, found: DataInfo, model: DataInfo) -> Tensor:
    recording = Recording(torch.empty(0), found, labels, labels_are_events=bool(found.event_id))
    return torch.from_numpy(recording.class_indices(model))


def _info_of(dataset: Any) -> DataInfo | None:
    """Return what a dataset's trials and class indices mean, if a data module has made it."""
    if isinstance(dataset, Subset):
        return _info_of(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        first, *others = map(_info_of, dataset.datasets)
        for other in others:
            if _meaning(other) != _meaning(first):
                raise ValueError(
                    "The datasets of a TrialsDataModule number their classes, so they can be "
                    "joined only with others of the same labels, channels and rate, but got "
                    f"{_meaning(first)} and {_meaning(other)}. Give one data module all the files."
                )
            if first is not None and other is not None:
                first.match(other)
        return first
    return dataset.info if isinstance(dataset, TrialsDataset) else None


def _meaning(info: DataInfo | None) -> Any:
    return "another kind of dataset" if info is None else (info.classes, info.ch_names, info.sfreq)


@dataclass(frozen=True)
class _Pairs:
    """A loader's batches as `(X, y)`, with each trial once."""

    loader: Any
    label_key: int | str | None

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        for batch in _each_trial_once(self.loader):
            yield trials_of(batch), labels_of(batch, self.label_key)


def _flattened(loaders: Any) -> list[Any]:
    loaders = getattr(loaders, "iterables", loaders)  # a CombinedLoader
    if loaders is None:
        return []
    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    if isinstance(loaders, list | tuple):
        return [loader for item in loaders for loader in _flattened(item)]
    return [loaders]
