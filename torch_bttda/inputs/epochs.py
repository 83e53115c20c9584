"""Trials that may come as MNE epochs, which know their channels, times and events."""

import sys
from typing import Any, NamedTuple, TypedDict

import numpy as np
from torch import Tensor

from torch_bttda.inputs.arrays import as_tensor, check_size


class Layout(TypedDict):
    """What the axes of epochs mean, in plain values that a saved model can keep."""

    ch_names: list[str]
    sfreq: float
    tmin: float
    n_times: int


class Recording(NamedTuple):
    """Checked trials; epochs also give their event codes and their layout."""

    X: Tensor
    events: np.ndarray | None
    layout: Layout | None


def read_trials(X: Any, fitted: Layout | None = None) -> Recording:
    """Check an array or epochs. Epochs are matched to the `fitted` layout, if there is one."""
    # Whoever holds an MNE object has imported MNE, so we never need to.
    mne = sys.modules.get("mne")
    if mne is None:
        return Recording(as_tensor(X), None, None)
    if isinstance(X, mne.io.BaseRaw | mne.Evoked):
        raise TypeError(
            f"X must hold trials, but got a {type(X).__name__} object. Raw and Evoked data have "
            "none: cut the recording into trials with mne.Epochs(raw, events)."
        )
    # scikit-learn's splitters turn epochs into a list of single epochs.
    parts = X if isinstance(X, list | tuple) else [X]
    if not parts or not all(isinstance(part, mne.BaseEpochs) for part in parts):
        return Recording(as_tensor(X), None, None)
    layout = fitted or _describe(parts[0])
    n_trials = sum(len(part.events) for part in parts)
    check_size((n_trials, len(layout["ch_names"]), layout["n_times"]))
    data, events = zip(*(_extract(part, layout) for part in parts), strict=True)
    joined = data[0] if len(data) == 1 else np.concatenate(data)

    def place(index: tuple[int, ...]) -> str:
        time = layout["tmin"] + index[1] / layout["sfreq"]
        return f"channel {layout['ch_names'][index[0]]!r}, sample {index[1]} ({time:.3f} s)"

    return Recording(as_tensor(joined, place=place), np.concatenate(events), layout)


def _describe(epochs: Any) -> Layout:
    try:
        kinds = set(epochs.get_channel_types(only_data_chs=True))
    except ValueError:
        kinds = set()
    names = [
        str(name)
        for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
        if kind in kinds - {"ref_meg"} and name not in epochs.info["bads"]
    ]
    if not names:
        raise ValueError(
            f"The epochs need a good data channel, but their types are "
            f"{sorted(set(epochs.get_channel_types()))} and the bad ones {epochs.info['bads']}."
        )
    sfreq, tmin = float(epochs.info["sfreq"]), float(epochs.tmin)
    return Layout(ch_names=names, sfreq=sfreq, tmin=tmin, n_times=len(epochs.times))


def _extract(epochs: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    _check_channels(epochs, layout["ch_names"])
    _check_times(epochs, layout)
    if len(epochs.events) == 0:
        return np.empty((0, len(layout["ch_names"]), layout["n_times"])), epochs.events[:, 2]
    # Reading drops rejected epochs, and the caller's object must stay as it is.
    epochs = epochs if epochs.preload else epochs.copy()
    picks = [epochs.ch_names.index(name) for name in layout["ch_names"]]
    data = epochs.get_data(picks=picks, verbose="error")
    return data, epochs.events[:, 2]


def _check_channels(epochs: Any, names: list[str]) -> None:
    if missing := [name for name in names if name not in epochs.ch_names]:
        raise ValueError(f"The epochs need every fitted channel, but {missing} are missing.")
    if bad := [name for name in names if name in epochs.info["bads"]]:
        raise ValueError(
            f"The epochs need every fitted channel, but {bad} are marked bad. "
            "Interpolate them, or fit again without them."
        )


def _check_times(epochs: Any, layout: Layout) -> None:
    sfreq, tmin, n_times = layout["sfreq"], layout["tmin"], layout["n_times"]
    if not np.isclose(epochs.info["sfreq"], sfreq, rtol=1e-5):
        raise ValueError(
            f"The epochs must have the fitted sampling rate, {sfreq:g} Hz, "
            f"got {epochs.info['sfreq']:g} Hz. Resample them."
        )
    if len(epochs.times) != n_times or abs(epochs.tmin - tmin) > 0.5 / sfreq:
        raise ValueError(
            f"The epochs must have the fitted time window, {tmin:g} to "
            f"{tmin + (n_times - 1) / sfreq:g} s, got {epochs.tmin:g} to {epochs.tmax:g} s."
        )
