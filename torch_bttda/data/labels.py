"""Checks of what comes with each trial: its label, its weight and its group."""

import warnings
from collections.abc import Sequence
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import DataConversionWarning
from torch import Tensor

from torch_bttda.checks import require

# Whole numbers are suspected of being a quantity if there are over FEW_CLASSES different ones whose
# counts are uneven, with a rare one among them, and in any case if there are over MANY_CLASSES.
FEW_CLASSES, MANY_CLASSES, RARE = 10, 50, 20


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


def warn_if_quantity(classes: np.ndarray, sizes: Sequence[int]) -> None:
    """Warn about whole numbers that look like a regression target, such as ages in years.

    An experiment with many classes has about as many trials of each, and a measurement has not.
    """
    is_uneven = min(sizes) < RARE and max(sizes) > 2 * min(sizes)
    if classes.dtype.kind in "iuf" and len(classes) > (FEW_CLASSES if is_uneven else MANY_CLASSES):
        warnings.warn(
            f"y has {len(classes)} different whole numbers, from {classes[0]:g} to "
            f"{classes[-1]:g}, which look like a regression target. They are fitted as unordered "
            "classes. Bin a quantity into a few classes; if they are classes, labels that are text "
            "avoid this warning.",
            stacklevel=4,
        )


def plain_labels(labels: np.ndarray) -> list[Any]:
    """Return labels as Python's own text, booleans or numbers."""
    return [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
        for label in labels.tolist()
    ]


def check_alike(first: Any, label: Any, trial: int) -> None:
    """Refuse a mix of text and numbers, which NumPy would silently turn into text."""
    if isinstance(label, str | bytes) != isinstance(first, str | bytes):
        raise ValueError(
            f"Labels must be all text or all numbers, but trial {trial} has {label!r} "
            f"and an earlier one has {first!r}."
        )


def as_weights(sample_weight: Any, n_trials: int, *, as_given: bool = False) -> Any:
    """Return None, or one float64 weight for each trial.

    A weight counts as that many repeats. Positive weights that average less than 1, such as
    weights that sum to 1, are scaled up to a mean of 1, or a fit would see hardly any trials.
    `as_given` is for some of a fit's trials: their weights keep their scale, and may all be 0.
    """
    if sample_weight is None:
        return None
    try:
        weights = np.asarray(_on_host(sample_weight), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must be numbers: {error}") from None
    weights = np.full(n_trials, weights) if weights.ndim == 0 else weights
    rule = f"({n_trials},), one weight for each trial"
    require(weights.shape == (n_trials,), "The shape of sample_weight", rule, weights.shape)
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise ValueError(
            f"Weights must be finite and not negative, but that of trial {row} is {weights[row]}."
        )
    if as_given:
        return weights
    if n_trials and not weights.any():
        raise ValueError("Some trial must have a weight above 0, but all weights are zero.")
    return weights / min(1.0, weights[weights > 0].mean() if n_trials else 1.0)


def as_groups(groups: Any, n_trials: int) -> Any:
    """Return None, or each trial's group as a number or as text."""
    if groups is None:
        return None
    names = np.asarray(_on_host(groups))
    require(
        names.ndim > 0 and len(names) == n_trials, "The length of groups", str(n_trials), names.size
    )
    require(names.ndim == 1, "The shape of groups", f"({n_trials},)", names.shape)
    for row in np.flatnonzero([name is None or name != name for name in names.tolist()])[:1]:
        raise ValueError(f"Every trial needs a group, but that of trial {row} is {names[row]}.")
    if names.dtype.kind != "O":
        return names
    if len({isinstance(name, Real) for name in names}) > 1:
        raise ValueError("groups must be all text or all numbers, but they are mixed.")
    return np.array([name if isinstance(name, Real) else str(name) for name in names])


def _on_host(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return values.double() if values.is_floating_point() else values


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
