"""Class labels, in whatever form they come."""

import warnings
from enum import Enum
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import DataConversionWarning
from torch import Tensor


def as_labels(y: Any, n_trials: int, *, first_trial: int = 0) -> np.ndarray:
    """Return one label per trial, as a vector of booleans, whole numbers or text."""
    if y is None:
        raise ValueError(
            "Fitting requires y to be passed, but the target y is None. Give one label per trial."
        )
    if isinstance(y, Tensor):
        y = y.detach().cpu()
        y = y.double() if y.dtype == torch.bfloat16 else y
    if np.ma.is_masked(y):
        raise _missing(first_trial + int(np.flatnonzero(y.mask)[0]), "a masked value")
    # NumPy would turn a NaN among strings into the label "nan".
    labels = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if labels.ndim == 2 and (labels.shape[1] == 1 or labels.shape == (1, n_trials)):
        labels = labels.ravel()
    if labels.ndim != 1:
        raise ValueError(
            f"y should be a 1d array with one label per trial, got shape {labels.shape}. "
            "For one-hot labels pass y.argmax(1); for MNE events pass events[:, 2]."
        )
    if len(labels) != n_trials:
        raise ValueError(
            f"y must have one label per trial, but X has {n_trials} trials "
            f"and y has {len(labels)} labels. The first axis of X counts the trials."
        )
    if labels.dtype.kind in "OT":
        labels = _unbox(labels, first_trial)
    if labels.dtype.kind == "f":
        _check_whole(labels, first_trial)
    elif labels.dtype.kind not in "biuUS":
        raise ValueError(
            f"Unknown label type {labels.dtype}: labels must be text, booleans or whole numbers."
        )
    return labels


def warn_if_column(y: Any) -> None:
    """Give the warning that scikit-learn's estimators give for labels of shape (trials, 1)."""
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected; it is read as one."
        warnings.warn(message, DataConversionWarning, stacklevel=4)


def check_classes(classes: np.ndarray, n_trials: int) -> None:
    """Refuse labels from which no discriminant can be learnt."""
    if n_trials == 0:
        raise ValueError("Fitting needs trials, but X has 0 trials.")
    if len(classes) < 2:
        raise ValueError(
            f"Fitting needs at least 2 classes, but y has one class only: {classes.tolist()[0]!r}."
        )
    if len(classes) == n_trials > 2 or len(classes) > max(10, n_trials / 2):
        raise ValueError(
            f"Classes need more than one trial, but {n_trials} trials have {len(classes)} "
            "different labels. They look continuous, or like trial numbers."
        )


def check_alike(first: Any, label: Any, trial: int) -> None:
    """Refuse a mix of text and numbers, which NumPy would silently turn into text."""
    if isinstance(label, str | bytes) != isinstance(first, str | bytes):
        raise ValueError(
            f"Labels must be all text or all numbers, but trial {trial} has {label!r} "
            f"and an earlier one has {first!r}."
        )


def _unbox(labels: np.ndarray, first_trial: int) -> np.ndarray:
    # NumPy would cut the members of a text enumeration down to the start of their class's name.
    values = [label.value if isinstance(label, Enum) else label for label in labels]
    values = [value.item() if hasattr(value, "item") else value for value in values]
    for trial, value in enumerate(values, first_trial):
        if not isinstance(value, str | bytes | int | float) or value != value:
            raise _missing(trial, repr(value))
        check_alike(values[0], value, trial)
    return np.array(values)


def _check_whole(labels: np.ndarray, first_trial: int) -> None:
    for row in np.flatnonzero(~np.isfinite(labels))[:1]:
        raise _missing(first_trial + row, "NaN" if np.isnan(labels[row]) else "infinity")
    for row in np.flatnonzero(labels != labels.round())[:1]:
        raise ValueError(
            "Unknown label type: continuous. Labels must name classes, "
            f"but trial {first_trial + row} has {labels[row]}."
        )


def _missing(trial: int, found: str) -> ValueError:
    return ValueError(
        f"Every trial needs a label (text, a boolean or a whole number), but that of trial {trial} "
        f"is missing: y has {found}. Drop or label that trial."
    )
