"""Finding the trials and the labels in a batch, however a dataset has packed them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

TRIAL_KEYS = ("X", "x", "trials", "eeg", "data", "input", "inputs", "signal")
LABEL_KEYS = ("y", "label", "labels", "target", "targets")


def trials_of(batch: Any) -> Any:
    """Return a batch's trials: its first entry, or by name, or the only one with the most axes."""
    if isinstance(batch, Tensor | np.ndarray):
        return batch
    fields = fields_of(batch)
    names = [name for name in (*TRIAL_KEYS, 0) if name in fields][:1]
    if not names:
        axes = {name: getattr(value, "ndim", 0) for name, value in fields.items()}
        names = [name for name in axes if name not in LABEL_KEYS and axes[name] > 1]
        names = [name for name in names if axes[name] == max(map(axes.__getitem__, names))]
    if len(names) != 1:
        raise ValueError(
            f"A batch must be (X, y, ...), or have its trials under one of {TRIAL_KEYS}, but got "
            f"a {type(batch).__name__} with the entries {list(fields)}."
        )
    found = fields[names[0]]
    return trials_of(found) if isinstance(found, Mapping) else found


def labels_of(batch: Any, key: int | str | None = None) -> Any:
    """Return a batch's labels: those under `key`, or under a usual name, or its second entry.

    One-hot rows, smoothed or not, become class indices. Other labels are returned unchecked.
    """
    fields = fields_of(batch)
    for name in (*LABEL_KEYS, 1) if key is None else (key,):
        if name in fields:
            return from_one_hot(fields[name])
    asked = f"under one of {LABEL_KEYS}" if key is None else f"under label_key={key!r}"
    raise ValueError(
        f"A batch must be (X, y, ...), or have its labels {asked}; FitLayers(label_key=...) names "
        f"another entry. Got a {type(batch).__name__} with the entries {list(fields)}."
    )


def groups_of(batch: Any, key: int | str) -> Any:
    """Return a batch's groups. They may lie beside the trials in a dict, as skorch has them."""
    fields = fields_of(batch)
    inputs = fields[0] if isinstance(fields.get(0), Mapping) else {}
    if key not in fields and key not in inputs:
        raise ValueError(
            f"A batch must have its groups under group_key={key!r}, but got a "
            f"{type(batch).__name__} with the entries {[*fields, *inputs]}."
        )
    return fields[key] if key in fields else inputs[key]


def label_of_each_trial(batch: Any, key: int | str | None = None) -> Any:
    """Return `labels_of(batch)` for a fit, which needs each trial to be of one class."""
    y = labels_of(batch, key)
    if _is_mixup(y):
        raise _not_classes("Mixup's (y_a, y_b, lam)")
    if not isinstance(y, Tensor | np.ndarray) or math.prod(y.shape[1:]) < 2:
        return y
    if len(y) == 1 and len(trials_of(batch)) > 1:  # a row of labels, as MATLAB stores them
        return y
    targets: Any = y.reshape(len(y), math.prod(y.shape[1:]))  # one for each crop or time
    if (targets != targets[:, :1]).any():
        raise _not_classes(f"mixed, soft or time-varying targets of shape {tuple(y.shape)}")
    return targets[:, 0]


def _is_mixup(y: Any) -> bool:
    """Return whether labels are Mixup's `(y_a, y_b, lam)`."""
    is_triple = isinstance(y, list | tuple) and len(y) == 3
    return is_triple and all(getattr(part, "ndim", 0) == 1 for part in y[:2])


def _not_classes(found: str) -> ValueError:
    return ValueError(
        f"A fit needs one label per trial, but a batch has {found}. Call "
        "fit_layers(model, X, y) on the training trials and their classes before training."
    )


def fields_of(batch: Any) -> dict[Any, Any]:
    """Return the entries of a sequence, a mapping, a named tuple or a dataclass."""
    if isinstance(batch, Mapping):
        return dict(batch)
    named = batch._asdict() if hasattr(batch, "_asdict") else getattr(batch, "__dict__", {})
    return {**named, **dict(enumerate(batch if isinstance(batch, Sequence) else ()))}


def tensors_in(batch: Any) -> list[Tensor]:
    """Return the tensors and the numeric arrays of a batch, however deep they lie."""
    if isinstance(batch, np.ndarray):
        return [torch.tensor(batch.astype(float))] if batch.dtype.kind in "biuf" else []
    if isinstance(batch, Tensor):
        return [batch]
    if isinstance(batch, Mapping | list | tuple) or is_dataclass(batch):
        parts = batch if isinstance(batch, list | tuple) else fields_of(batch).values()
        return [tensor for part in parts for tensor in tensors_in(part)]
    return []


def map_tensors(function: Callable[..., Tensor], *batches: Any) -> Any:
    """Apply a function to the corresponding tensors of batches that share their structure.

    Mappings, lists and tuples are searched. Any other entry is taken from the first batch.
    """
    first = batches[0]
    if isinstance(first, Mapping):
        return {key: map_tensors(function, *(batch[key] for batch in batches)) for key in first}
    if type(first) in (list, tuple):
        return type(first)(map_tensors(function, *parts) for parts in zip(*batches, strict=False))
    return function(*batches) if isinstance(first, Tensor) else first


def from_one_hot(y: Any) -> Any:
    """Return class indices if `y`, (trials, classes), is one-hot, and otherwise `y` itself."""
    is_numeric = isinstance(y, Tensor) or (isinstance(y, np.ndarray) and y.dtype.kind in "biuf")
    if not is_numeric or y.ndim != 2 or y.shape[1] < 2:
        return y
    rows = y.detach().cpu().double() if isinstance(y, Tensor) else torch.tensor(y.astype(float))
    ordered = rows.sort(1).values
    # Label smoothing leaves one high value in each row, and the same low one elsewhere.
    low, high = ordered[:1, :1], ordered[:1, -1:]
    is_hot = (ordered[:, :-1] == low).all() and (ordered[:, -1:] == high).all()
    sums_to_one = ((rows.sum(1) - 1).abs() < 0.01).all()
    is_distribution = (low >= 0).all() and (high > low).all() and sums_to_one
    if not (is_hot and is_distribution):
        return y
    return rows.argmax(1).to(y.device) if isinstance(y, Tensor) else rows.argmax(1).numpy()
