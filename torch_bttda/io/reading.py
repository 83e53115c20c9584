"""The one way in: whatever a user passes as `X` and `y` becomes checked trials."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.checks import require
from torch_bttda.data import devices
from torch_bttda.data.devices import Device, chunk_size, split, to_device, widen
from torch_bttda.data.distributed import all_gather, is_distributed
from torch_bttda.data.info import warn_if_other_rate
from torch_bttda.data.labels import as_labels, check_classes
from torch_bttda.data.loaders import Batches, is_loader
from torch_bttda.data.recording import Labelled, as_groups, as_weights
from torch_bttda.data.trials import (
    Chunk,
    Trials,
    regroup,
)
from torch_bttda.io.epochs import Recording, data_channels, mne_parts, read_labels, read_trials

# Units are a factor of 1,000 or more apart; sessions, subjects and artefacts much less.
OTHER_UNIT = 300
# A channel type that is so many times weaker has a hundredth of the variance.
OTHER_SCALE = 10
_N_SAMPLED = 9


def amplitude(X: Tensor) -> float:
    """Return the typical step between neighbouring values, which offsets and drift leave alone."""
    return float(np.median(_steps(X))) if len(X) else 0.0


def warn_if_other_unit(X: Tensor, fitted: float | None) -> None:
    """Say if trials are of another order of magnitude than those of a `fitted` amplitude."""
    if fitted and (ratio := amplitude(X) / fitted) and not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
        warnings.warn(
            f"X is about {ratio:.0e} times as large as the trials of the fit, so it seems to be "
            "in another unit, and the output would be wrong. MNE's epochs are in volts, and "
            "arrays often in microvolts.",
            stacklevel=5,
        )


def warn_if_unsuited(model: nn.Module | None, X: Any, recording: Recording) -> None:
    """Compare the channel types and the rate that epochs tell with what a model can take.

    A module that brings all channels to one scale has a true `scales_channels`.
    """
    if recording.layout is None or not len(recording.X):
        return
    modules = [] if model is None else list(model.modules())
    if not any(map(_scales_channels, modules)):
        _warn_if_mixed(recording.X, list(data_channels(mne_parts(X)[0]).values()))
    for module in modules:
        if rate := vars(module).get("sfreq"):
            warn_if_other_rate(rate, recording.layout)
        if rate or not (_scales_channels(module) or list(module.children())):
            break  # later modules may get another rate


def _scales_channels(module: nn.Module) -> bool:
    return getattr(type(module), "scales_channels", False)


def _warn_if_mixed(X: Tensor, kinds: list[str]) -> None:
    steps = _steps(X)
    sizes = {kind: np.median(steps[np.equal(kinds, kind)]) for kind in dict.fromkeys(kinds)}
    if max(sizes.values()) > OTHER_SCALE * min(sizes.values()) > 0:
        found = ", ".join(f"{kind} {size:.0e}" for kind, size in sizes.items())
        warnings.warn(
            f"The channel types differ in unit or scale ({found}), so the fit would all but "
            "ignore the smaller ones. Scale them first, with Standardize or mne.decoding.Scaler, "
            "or use BTTDAClassifier, which does.",
            stacklevel=5,
        )


def _steps(X: Tensor) -> np.ndarray:
    """Return each channel's mean absolute step, as the median over a few trials."""
    few = X[:: -(-len(X) // _N_SAMPLED)].cpu().numpy().astype(float)
    few = few.reshape(len(few), few.shape[1] if few.ndim > 2 else 1, -1)
    steps = np.diff(few) if few.shape[2] > 1 else few
    medians: np.ndarray = np.median(np.abs(steps).mean(2), 0)
    return medians


class Calibrating(NamedTuple):
    """Checked trials, their places among a model's sorted labels if known, and any weights."""

    X: Tensor
    numbers: Any
    weights: np.ndarray | None
    classes: np.ndarray

    def with_class_weight(self, class_weight: Any) -> "Calibrating":
        """Multiply each trial's weight by that of its class, and leave out those that get 0."""
        if class_weight is None or self.numbers is None:
            return self
        data = Labelled(self.X, self.classes[self.numbers], self.weights)
        X, y, weights, _ = data.with_class_weight(class_weight, self.classes)
        return as_calibrating(X, y, weights, self.classes)


def read_calibrating(
    X: Any, y: Any, sample_weight: Any, classes: np.ndarray | None, model: torch.nn.Module
) -> Calibrating:
    """Check an array, Epochs or a loader for a model. One with no `classes` needs no labels."""
    if y is None and is_loader(X):
        require(sample_weight is None, "sample_weight", "left out for a loader", sample_weight)
        batches = list(Batches(X))
        require(bool(batches), "The number of trials", "at least 1", 0)
        trials, y = torch.cat([X for X, _ in batches]), np.concatenate([y for _, y in batches])
    else:
        warn_if_unsuited(model, X, recording := read_trials(X))
        trials = recording.X
    if classes is None:
        return as_calibrating(trials, None, sample_weight, np.arange(1))
    return as_calibrating(trials, y, sample_weight, classes)


def as_calibrating(X: Tensor, y: Any, sample_weight: Any, classes: np.ndarray) -> Calibrating:
    """Check the labels and weights of checked trials, and leave out those of weight 0."""
    require(len(X) > 0, "The number of trials", "at least 1", len(X))
    labels = np.zeros(len(X)) if y is None else as_labels(y, len(X))
    X, labels, weights, _ = Labelled(X, labels, as_weights(sample_weight, len(X))).that_count()
    if y is None:
        return Calibrating(X, None, weights, classes)
    places = {label: place for place, label in enumerate(classes.tolist())}
    for unknown in (label for label in labels.tolist() if label not in places):
        raise ValueError(f"The model knows the labels {list(places)}, but y has {unknown!r}.")
    return Calibrating(X, np.array([places[label] for label in labels.tolist()]), weights, classes)


def as_trials(
    X: Any,
    y: Any = None,
    device: Device = None,
    distributed: bool | None = None,
    *,
    model: torch.nn.Module | None = None,
    sample_weight: Any = None,
    groups: Any = None,
) -> Trials:
    """Check an array with its labels, MNE epochs or a loader, and make it a source of trials.

    Under `torch.distributed`, a loader counts as this rank's shard unless told otherwise. Epochs
    are compared with the `model` that they are for; without one, their channels need one scale.
    """
    streamed = y is None and is_loader(X)
    batches: Iterable[tuple[Tensor, np.ndarray]]
    if streamed and (sample_weight is not None or groups is not None):
        raise ValueError(
            "sample_weight and groups need X and y as arrays or Epochs, since a loader's trials "
            "have no fixed order."
        )
    if streamed:
        batches = Batches(X)
    elif isinstance(X, torch.utils.data.DataLoader):
        raise ValueError("A loader brings its own labels, so y must be left out.")
    else:
        recording = read_trials(X)
        labels = read_labels(X, y, recording)
        given = as_weights(sample_weight, len(labels)), as_groups(groups, len(labels))
        array, labels, sample_weight, groups = Labelled(recording.X, labels, *given).that_count()
        batches = [(array, labels)]
        warn_if_unsuited(model, X, recording)
    running = is_distributed()
    shared = running and (streamed if distributed is None else distributed)
    if shared and groups is not None:
        raise ValueError("groups cannot be spread over ranks. Give every rank all the trials.")

    shards = all_gather(lambda: survey(batches, checksum=shared), shared)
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
        read=(lambda: regroup(read(), size)) if streamed else read,
        classes=classes,
        sizes=[counts[c] for c in classes.tolist()],
        example=example,
        resident=not streamed and example.device == home,
        distributed=shared,
        weights=None if sample_weight is None else torch.from_numpy(sample_weight),
        groups=None if groups is None else torch.from_numpy(groups),
    )
    # Ranks must take the same path, whatever memory each has free.
    return trials if example.is_cpu or shared else trials.kept()


def with_any_labels(X: Any, sample_weight: Any = None) -> tuple[Any, np.ndarray | None]:
    """Return `X` and `y` for a fit that needs no labels: an array gets two alternating classes."""
    if is_loader(X):
        return X, None
    X = read_trials(X).X
    require(len(X) > 1, "The number of trials", "at least 2", len(X))
    counted = np.ones(len(X)) if sample_weight is None else as_weights(sample_weight, len(X))
    return X, (np.cumsum(counted > 0) - 1) % 2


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
