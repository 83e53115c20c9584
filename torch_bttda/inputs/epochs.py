"""Trials that may come as MNE epochs, which know their channels, times and events."""

import sys
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_bttda.inputs.arrays import as_tensor, check_size
from torch_bttda.inputs.layout import Layout, match_layout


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
    return _layout(epochs, names)


def _layout(epochs: Any, names: list[str]) -> Layout:
    sfreq, tmin = float(epochs.info["sfreq"]), float(epochs.tmin)
    return Layout(ch_names=names, sfreq=sfreq, tmin=tmin, n_times=len(epochs.times))


def _extract(epochs: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    picks = match_layout(layout, _layout(epochs, epochs.ch_names), epochs.info["bads"])
    if len(epochs.events) == 0:
        return np.empty((0, len(layout["ch_names"]), layout["n_times"])), epochs.events[:, 2]
    # Reading drops rejected epochs, and the caller's object must stay as it is.
    epochs = epochs if epochs.preload else epochs.copy()
    data = epochs.get_data(picks=picks, verbose="error")
    return data, epochs.events[:, 2]
