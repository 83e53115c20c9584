"""Trials held in an array, a tensor or a list."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_MODE = 10_000
MAX_VALUES = 2**32

Place = Callable[[tuple[int, ...]], str]


def as_tensor(X: Any, *, first_trial: int = 0, place: Place = "index {}".format) -> Tensor:
    """Return finite float32 or float64 trials, sharing memory with `X` where that is possible.

    The result must never be written to. In errors, `first_trial` numbers the trials of a batch,
    and `place` puts an index within a trial into words.
    """
    if isinstance(X, list | tuple) or _is_column_of_trials(X):
        X = _stack(list(X))
    if hasattr(X, "toarray") or (isinstance(X, Tensor) and X.layout != torch.strided):
        raise TypeError(f"X must be dense; sparse input is not supported, got {type(X).__name__}.")
    _refuse_object(X)
    if np.ma.is_masked(X):
        trial, *where = np.argwhere(X.mask)[0].tolist()
        raise ValueError(
            f"X must have no missing values, but trial {first_trial + trial} is masked "
            f"at {place(tuple(where))}."
        )
    array = X.detach().resolve_neg() if isinstance(X, Tensor) else np.asarray(X)
    if array.ndim == 0:
        raise TypeError(f"X must be an array of trials, got {type(X).__name__}: {X!r:.80}.")
    check_size(array.shape)
    tensor = _to_float(array if isinstance(array, Tensor) else _from_numpy(array))
    _check_finite(tensor, first_trial, place)
    return tensor


def as_floats(X: Any) -> Tensor:
    """Pass a floating-point tensor as it is, gradients and all, and check anything else."""
    return X if isinstance(X, Tensor) and X.is_floating_point() else as_tensor(X)


def signal_shape(trial_shape: Sequence[int]) -> tuple[int, int]:
    """Return the numbers of channels and of times, which are the last mode longer than 1."""
    n_times = next((size for size in reversed(trial_shape) if size > 1), 1)
    return math.prod(trial_shape) // n_times, n_times


def _check_finite(X: Tensor, first_trial: int, place: Place) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    # A finite sum clears the data without a mask of their size.
    if math.isfinite(X.sum()):
        return
    for row in range(len(X)):
        trial = X[row].cpu()
        wrong = ~trial.isfinite()
        if wrong.any():
            where = tuple(wrong.nonzero()[0].tolist())
            value = float(trial[where])
            raise ValueError(
                f"X must be finite, but trial {first_trial + row} has "
                f"{'NaN' if math.isnan(value) else f'infinity ({value})'} at {place(where)}. "
                "Drop or repair that trial or channel."
            )


def check_shape(shape: Sequence[int], fitted: tuple[int, ...], owner: str) -> None:
    """Refuse trials whose shape is not the fitted one, and guess what went wrong."""
    trial = tuple(shape[1:])
    if trial == fitted:
        return
    hint = ""
    if tuple(shape) == fitted:
        hint = " Reshape your data: a single trial needs a trial axis too, as in X[None]."
    elif sorted(trial) == sorted(fitted) or _holds(shape, fitted):
        hint = " The axes look swapped."
    elif len(trial) == len(fitted) == 1:
        hint = (
            f" X has {trial[0]} features, but {owner} is expecting {fitted[0]} features as input."
        ) + " The axes look swapped." * (shape[0] == fitted[0])
    raise ValueError(
        f"{owner} was fitted on trials of shape {fitted}, but X has shape {tuple(shape)}, "
        f"that is, trials of shape {trial}.{hint}"
    )


def check_modes(shape: Sequence[int]) -> None:
    """Refuse a trial shape whose scatter matrices would not fit in memory."""
    for mode, size in enumerate(shape):
        if size > MAX_MODE:
            raise ValueError(
                f"A mode may have at most {MAX_MODE:,} entries, but mode {mode} has {size:,}: "
                f"each of its scatter matrices would take {8e-9 * size**2:.1f} GB. "
                "Downsample or crop the trials, or split a flattened mode into its parts."
            )


def _holds(shape: Sequence[int], fitted: tuple[int, ...]) -> bool:
    """Whether the fitted shape is there, with the trials on another axis than the first."""
    return len(fitted) > 1 and any(
        sorted((*shape[:axis], *shape[axis + 1 :])) == sorted(fitted)
        for axis in range(1, len(shape))
    )


def check_size(shape: Sequence[int]) -> None:
    """Refuse a shape that holds no trials, or too many values."""
    shape = tuple(shape)
    if len(shape) < 2:
        raise ValueError(
            f"X must have shape (trials, D1, ..., DK), got {shape}. "
            "Reshape your data so that the first axis counts the trials."
        )
    if 0 in shape[1:]:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"An array may hold at most {MAX_VALUES:,} values, but X of shape {shape} has "
            f"{math.prod(shape):,}. Downsample the trials, or fit the layers from a DataLoader."
        )


def _refuse_object(X: Any) -> None:
    """Refuse what NumPy would read entry by entry, or without its channels' names."""
    is_mne = hasattr(type(X), "ch_names") or hasattr(type(X), "tstep")  # or a source estimate
    if isinstance(X, torch.utils.data.Dataset) or is_mne:
        raise TypeError(
            f"X must be an array of trials here, got a {type(X).__name__} object. Pass its data "
            "as an array, with the same channels in the same order at every call."
        )


def _stack(trials: Sequence[Any]) -> Any:
    shapes: list[tuple[int, ...]] = []
    for number, trial in enumerate(trials):
        _refuse_object(trial)
        try:
            shapes.append(shape := tuple(np.shape(trial)))
        except ValueError:
            raise ValueError(
                f"A trial must be one array, but the parts of trial {number} differ in length."
            ) from None
        if shape != shapes[0]:
            raise ValueError(
                f"All trials must have the same shape and length, but trial 0 has {shapes[0]} "
                f"and trial {number} has {shape}. Crop them to a common window."
            )
    if shapes:
        check_size((len(shapes), *shapes[0]))
    if shapes and all(isinstance(trial, Tensor) for trial in trials):
        return torch.stack(list(trials))
    return np.ma.stack(trials) if any(map(np.ma.is_masked, trials)) else np.asarray(trials)


def _from_numpy(X: np.ndarray) -> Tensor:
    if X.dtype == object:
        if pandas := sys.modules.get("pandas"):  # its own missing value is no number
            X = np.where(pandas.isna(X), np.nan, X)
        X = X.astype(np.float64)
    if X.dtype.kind not in "biufc":
        raise ValueError(f"X must hold real numbers, got values of type {X.dtype}.")
    dtype = X.dtype.newbyteorder("=")
    if dtype.kind == "c":
        dtype = np.dtype(np.complex64)
    elif dtype.itemsize > 8 or (dtype.kind == "u" and dtype.itemsize > 4):
        dtype = np.dtype(np.float64)
    elif dtype.kind == "u":  # torch has few operations on unsigned types
        dtype = np.promote_types(dtype, np.int8)
    X = np.require(X, dtype, ["C", "A", "E"])
    if min(X.strides) < 0:  # on an axis of size 1, which NumPy takes for contiguous
        X = X.copy()
    if X.flags.writeable:
        return torch.from_numpy(X)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(X)


def _to_float(X: Tensor) -> Tensor:
    if X.is_complex():
        raise ValueError(
            "Complex data not supported: X must be real. Pass magnitudes, or stack the real "
            "and imaginary parts along a new mode."
        )
    if X.dtype in (torch.float32, torch.float64):
        return X
    single = X.float()
    # Past 2**24, float32 would round integers, and the signal may lie in their last digits.
    if not X.is_floating_point() and X.numel() and single.abs().max() >= 2**24:
        return X.double()
    return single


def _is_column_of_trials(X: Any) -> bool:
    """Whether `X` is an object array or a pandas column with one trial in each entry."""
    return getattr(X, "ndim", None) == 1 and getattr(X, "dtype", None) == np.dtype(object)


def time_mode(trial_shape: Sequence[int]) -> int:
    """Return the last mode that is longer than 1."""
    return max([0, *(mode for mode, size in enumerate(trial_shape) if size > 1)])


def with_length_of(found: Sequence[int], fitted: tuple[int, ...]) -> tuple[int, ...]:
    """Return the `fitted` trial shape with the number of samples of `found`.

    If the two have different numbers of modes, `fitted` is returned as it is.
    """
    mode = time_mode(fitted)
    return (
        (*fitted[:mode], found[mode], *fitted[mode + 1 :]) if len(found) == len(fitted) else fitted
    )
