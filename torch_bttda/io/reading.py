"""Input validation: whatever a user passes as `X` and `y` becomes a `Recording` or `Trials`."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.checks import require, takes_argument
from torch_bttda.data import devices, events
from torch_bttda.data.arrays import as_tensor, check_shape
from torch_bttda.data.batches import groups_of, trials_of
from torch_bttda.data.devices import Device, chunk_size, split, to_device, widen
from torch_bttda.data.distributed import all_gather, is_distributed
from torch_bttda.data.info import DataInfo, channel_amplitudes, find_channels
from torch_bttda.data.labels import (
    as_groups,
    as_labels,
    as_weights,
    check_classes,
    warn_if_quantity,
)
from torch_bttda.data.loaders import Batches, Rereadable, each_trial_once, is_loader
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Chunk, Trials, regroup
from torch_bttda.io.epochs import good_data_channels, mne_parts, read_epochs, refuse_without_trials
from torch_bttda.io.windows import (
    each_chunk,
    is_windows,
    read_windows,
    window_signals,
    window_subjects,
)

# A channel type that is so many times weaker than another has a hundredth of its variance.
OTHER_SCALE = 10


def as_recording(
    X: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    fitted: DataInfo | None = None,
    owner: str = "The model",
    to_adapt: bool = False,
    labelled: bool = True,
    lazy: bool = False,
) -> Recording:
    """Check an array, epochs or a braindecode dataset, and what comes with each trial.

    Without `y`, epochs are labelled by their events and an array has no labels. The trials are
    matched to those of a `fitted` model, which errors call `owner`.

    A dataset has its targets as labels, if it is to be `labelled` and is not `to_adapt` a model.
    If the recording may be `lazy`, its `X` is `Windows`, and the dataset is not copied.

    Trials `to_adapt` a model may lack channels, which become zeros, and their weights stay as they
    are given. Their events cannot be asked for by leaving `y` out, so a `y` of their codes does so.
    """
    if to_adapt and fitted is not None:
        fitted = fitted.with_optional_channels()
    if parts := mne_parts(X):
        recording, is_kept = read_epochs(parts, fitted, owner)
        # Values for each of the events follow the epochs that MNE has kept.
        y, sample_weight, groups = (_of_kept(own, is_kept) for own in (y, sample_weight, groups))
    elif is_windows(X):
        recording = read_windows(X, fitted, owner)
        windows: Any = recording.X
        y = windows.targets() if y is None and labelled and not to_adapt else y
        recording = recording if lazy else replace(recording, X=windows[:])
    else:
        refuse_without_trials(X)
        trials = as_tensor(X)
        recording = Recording(trials, DataInfo(shape=list(trials.shape[1:])))
    if fitted is not None:
        check_shape(recording.X.shape, tuple(fitted.shape), owner)
    event_ids = [part.event_id for part in parts]
    if y is not None:
        labels, info = as_labels(y, len(recording)), recording.info
        if parts:
            codes = np.concatenate([part.events[:, 2] for part in parts])[is_kept]
            if codes.tolist() != labels.tolist():
                info = replace(info, event_id={})
            elif not to_adapt:
                events.warn_if_renumbered(event_ids, events.GIVEN_CODES)
        if not (to_adapt and info.event_id):
            recording = Recording(recording.X, info, labels)
    elif fitted is None:
        events.warn_if_renamed(event_ids)
    n_trials = len(recording)
    weights = as_weights(sample_weight, n_trials, as_given=to_adapt)
    return replace(recording, weights=weights, groups=as_groups(groups, n_trials))


def as_recording_for(model: nn.Module | None, X: Any, y: Any = None, **given: Any) -> Recording:
    """Return `as_recording` for a module, and warn if epochs seem not to suit it.

    A module that knows its channels has their `DataInfo` as `input_info`, and one that brings all
    channels to one scale has a true `scales_channels`. One with a layer that uses groups gets a
    dataset's subjects for its fit, unless other groups are given.
    """
    if not (parts := mne_parts(X) or window_signals(X)):
        return as_recording(X, y, **given)
    modules = [] if model is None else list(model.modules())
    if (
        given.get("groups") is None
        and not given.get("to_adapt")
        and any(map(_uses_groups, modules))
    ):
        given["groups"] = window_subjects(X)
    named = named_channels(getattr(model, "input_info", None), X)
    recording = as_recording(X, y, fitted=named, **given)
    if len(recording) and not any(map(_scales_channels, modules)):
        _warn_if_mixed_scales(recording, parts[0])
    for module in modules:
        recording.info.warn_if_other_rate(rate := vars(module).get("sfreq"))
        if rate or not (_scales_channels(module) or list(module.children())):
            break  # later modules may get another rate
    return recording


def warn_if_subjects_are_lost(model: nn.Module | None, dataset: Any) -> None:
    """Warn that a model could align a dataset's subjects, but gets batches without groups."""
    layers = [] if model is None else [m for m in model.modules() if _uses_groups(m)]
    if any(takes_argument(m, "groups") for m in layers) and window_subjects(dataset) is not None:
        warnings.warn(
            "The dataset has several subjects, but its batches do not name them, so they are not "
            "aligned. To align them, give the dataset itself to fit_layers, or to "
            "TrialsDataModule with return_groups=True.",
            stacklevel=2,
        )


def gives_batches(X: Any) -> bool:
    """Return whether `X` is to be read as a loader, and not by `as_recording`."""
    return is_loader(X) and not is_windows(X)


def as_trials(
    X: Any,
    y: Any = None,
    device: Device = None,
    distributed: bool | None = None,
    *,
    model: nn.Module | None = None,
    sample_weight: Any = None,
    groups: Any = None,
    group_key: int | str | None = None,
) -> Trials:
    """Check an array with its labels, epochs, a dataset, a `Recording` or a loader, for a fit.

    Under `torch.distributed`, a loader counts as this process's shard unless told otherwise.
    """
    batches: Iterable[tuple[Tensor, np.ndarray]]
    weights = None
    if is_streamed := y is None and gives_batches(X):
        if sample_weight is not None or groups is not None:
            raise ValueError(
                "sample_weight and groups need X and y as arrays or Epochs, since a loader's "
                "trials have no fixed order. group_key names the groups in a loader's batches."
            )
        batches = Batches(X, group_key)
        if group_key is None:
            warn_if_subjects_are_lost(model, getattr(X, "dataset", None))
    elif isinstance(X, torch.utils.data.DataLoader):
        raise ValueError("A loader brings its own labels, so y must be left out.")
    else:
        require(group_key is None, "group_key", "left out for arrays, which take groups", group_key)
        if not isinstance(X, Recording):
            X = as_recording_for(model, X, y, sample_weight=sample_weight, groups=groups, lazy=True)
        recording = replace(X, weights=as_weights(X.weights, len(X))).without_zero_weights()
        recording.warn_if_flat_in_groups()
        # A model that is told each trial's group will get each group in its own unit later, too.
        parts = () if model is None else model.modules()
        if not (distributed or any(takes_argument(part, "groups") for part in parts)):
            recording = recording.in_one_unit()
        batches = _batches_of(recording)
        weights, groups = recording.weights, recording.groups
    is_shared = is_distributed() and (is_streamed if distributed is None else distributed)

    shards = all_gather(lambda: _survey(batches, checksum=is_shared), is_shared)
    if is_shared and all(shard.is_like(shards[0]) for shard in shards):
        # Without a distributed sampler, every process reads everything; it must count once.
        shards, is_shared = shards[:1], False
    counts = sum((shard.counts for shard in shards), Counter[Any]())
    filled = [shard for shard in shards if shard.example is not None]
    classes = np.unique(np.concatenate([shard.classes for shard in filled] or [np.empty(0)]))
    check_classes(classes, counts.total())
    warn_if_quantity(classes, sizes := [counts[label] for label in classes.tolist()])
    examples = [shard.example for shard in filled if shard.example is not None]
    if len(shapes := {tuple(example.shape[1:]) for example in examples}) > 1:
        raise ValueError(f"All processes must have trials of one shape, got {sorted(shapes)}.")
    home = next(iter(batches), examples)[0].device if is_distributed() else filled[0].device
    example = to_device(examples[0], home if device is None else devices.check_device(device))
    size = chunk_size(example)
    groups, group_labels = _group_indices(getattr(batches, "groups", groups), is_shared)

    def read() -> Iterator[Chunk]:
        for batch, labels in batches:
            indices = torch.from_numpy(np.searchsorted(classes, labels))
            for part, index in zip(split(batch, size), split(indices, size), strict=True):
                yield devices.upload(part, example), index.to(example.device)

    trials = Trials(
        read=(lambda: regroup(read(), size)) if is_streamed else read,
        classes=classes,
        sizes=sizes,
        example=example,
        resident=isinstance(batches, list) and example.device == home,
        distributed=is_shared,
        weights=None if weights is None else torch.from_numpy(weights),
        groups=groups,
        group_labels=group_labels,
    )
    # All processes must take the same path, whatever memory each has free.
    return trials if example.is_cpu or is_shared else trials.kept()


def with_any_labels(
    X: Any, sample_weight: Any = None, groups: Any = None
) -> tuple[Any, np.ndarray | None]:
    """Return `X` and `y` for a fit that needs no labels: two classes alternate in each group."""
    if gives_batches(X):
        return X, None
    groups = window_subjects(X) if groups is None else groups
    recording = as_recording(
        X, sample_weight=sample_weight, groups=groups, labelled=False, lazy=True
    )
    require(len(recording) > 1, "The number of trials", "at least 2", len(recording))
    groups = np.zeros(len(recording)) if groups is None else recording.groups
    order = groups.argsort(kind="stable")
    labels = ((np.cumsum(recording.has_weight()[order]) - 1) % 2)[order.argsort()]
    return X if is_windows(X) else recording.X, labels


def as_unlabelled_trials(
    X: Any, device: Device, groups: Any, group_key: int | str | None
) -> Trials:
    """Return `as_trials` for a statistic of each group. A loader's batches need no labels."""
    if not gives_batches(X):
        return as_trials(*with_any_labels(X), device, groups=groups, group_key=group_key)
    require(groups is None, "groups", "left out for a loader, which takes group_key", "an array")
    loader = each_trial_once(X) if isinstance(X, torch.utils.data.DataLoader) else X

    def read() -> Iterator[tuple[Any, ...]]:
        start = 0
        for batch in loader:
            trials = trials_of(batch)
            labels = np.arange(start, start := start + len(trials)) % 2
            yield trials, labels, groups_of(batch, group_key)  # type: ignore[arg-type]

    return as_trials(Rereadable(read), device=device, group_key=2)


def _batches_of(recording: Recording) -> Iterable[tuple[Tensor, np.ndarray]]:
    """Return trials in memory as a list of one batch, and lazy ones as chunks for each pass."""
    X, labels = recording.X, recording.labels
    if isinstance(X, Tensor):
        return [(X, labels)]
    size = chunk_size(X[:1])
    return Rereadable(lambda: zip(each_chunk(X, size), each_chunk(labels, size), strict=True))


class _Shard(NamedTuple):
    """What one pass tells of a process's trials."""

    classes: np.ndarray
    counts: Counter[Any]
    example: Tensor | None
    device: torch.device
    checksum: float

    def is_like(self, other: "_Shard") -> bool:
        """Return whether another process seems to have the same trials."""
        is_close = abs(self.checksum - other.checksum) <= 1e-12 * self.checksum
        return is_close and self.counts == other.counts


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


def _group_indices(groups: Any, is_shared: bool) -> tuple[Tensor | None, np.ndarray | None]:
    """Return each trial's index among the groups of all processes, and those groups."""
    if groups is None:
        return None, None
    shards = all_gather(lambda: np.unique(groups), is_shared)
    labels = np.unique(np.concatenate([shard for shard in shards if len(shard)]))
    return torch.from_numpy(labels.searchsorted(groups)), labels


def _of_kept(values: Any, is_kept: np.ndarray) -> Any:
    if is_kept.all() or np.shape(values)[:1] != is_kept.shape:
        return values
    if isinstance(values, list | tuple):
        return list(compress(values, is_kept))
    return values[is_kept.tolist()]


def named_channels(known: DataInfo | None, X: Any) -> DataInfo | None:
    """Return the channels that a model's record names, for matching the epochs `X` to them."""
    if known is None or not known.ch_names or not (parts := mne_parts(X) or window_signals(X)):
        return None
    epochs = parts[0]
    if any(find_channels(known.ch_names, list(epochs.ch_names))):
        return replace(known, sfreq=None)  # a layer that needs the rate warns about it itself
    warnings.warn(
        f"The epochs have none of the model's channels, {known.ch_names!s:.200}, so theirs are "
        f"taken in their own order, {good_data_channels(epochs)!s:.200}.",
        stacklevel=5,
    )
    return None


def _uses_groups(module: nn.Module) -> bool:
    """Return whether a module is a fitted layer that reads groups, in its fit or its `forward`."""
    reads = getattr(module, "reads_groups", None)
    return reads is not None and (reads or takes_argument(module, "groups"))


def _scales_channels(module: nn.Module) -> bool:
    return getattr(type(module), "scales_channels", False)


def _warn_if_mixed_scales(recording: Recording, epochs: Any) -> None:
    places = find_channels(recording.info.ch_names or [], list(epochs.ch_names))
    kinds = np.array(epochs.get_channel_types())[[own[0] for own in places]]
    amplitudes = channel_amplitudes(recording.X)
    sizes = {kind: np.median(amplitudes[kinds == kind]) for kind in dict.fromkeys(kinds.tolist())}
    if max(sizes.values()) > OTHER_SCALE * min(sizes.values()) > 0:
        found = ", ".join(f"{kind} {size:.0e}" for kind, size in sizes.items())
        warnings.warn(
            f"The channel types differ in unit or scale ({found}), so the fit would all but "
            "ignore the smaller ones. Scale them first, with Standardize or mne.decoding.Scaler, "
            "or use BTTDAClassifier, which does.",
            stacklevel=5,
        )
