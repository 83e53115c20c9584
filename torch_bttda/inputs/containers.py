"""What MNE's epochs, and their spectra and time-frequency maps, tell without being read."""

import sys
from typing import Any

import numpy as np

from torch_bttda.inputs.layout import Layout


def mne_parts(X: Any) -> list[Any]:
    """Return the MNE objects with trials that `X` consists of; none if it is anything else."""
    # Whoever holds an MNE object has imported MNE, so we never need to.
    mne = sys.modules.get("mne")
    # scikit-learn's splitters turn epochs into a list of single epochs.
    parts = list(X) if isinstance(X, (list, tuple)) else [X]  # torch 2.9 cannot compile a union
    if mne is None or not parts or not hasattr(type(parts[0]), "ch_names"):
        return []
    kinds = (mne.BaseEpochs, mne.time_frequency.EpochsTFR, mne.time_frequency.EpochsSpectrum)
    return parts if all(isinstance(part, kinds) for part in parts) else []


def refuse_without_trials(X: Any) -> None:
    """Name the MNE objects that hold a whole recording or an average."""
    mne = sys.modules.get("mne")
    if mne is None or not hasattr(type(X), "ch_names"):
        return
    spectral = mne.time_frequency
    if isinstance(X, mne.io.BaseRaw | mne.Evoked | spectral.BaseTFR | spectral.Spectrum):
        raise TypeError(
            f"X must hold trials, but got a {type(X).__name__} object. Raw and Evoked data have "
            "none: cut the recording into trials with mne.Epochs(raw, events)."
        )


def data_channels(epochs: Any) -> dict[str, str]:
    """Return the type of each good data channel, by name."""
    try:
        kinds = set(epochs.get_channel_types(only_data_chs=True))
    except ValueError:
        kinds = set()
    channels = {
        str(name): kind
        for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
        if kind in kinds - {"ref_meg"} and name not in epochs.info["bads"]
    }
    if not channels:
        raise ValueError(
            f"The epochs need a good data channel, but their types are "
            f"{sorted(set(epochs.get_channel_types()))} and the bad ones {epochs.info['bads']}."
        )
    return channels


def layout_of(epochs: Any, names: list[str] | None = None) -> Layout:
    """Return what the axes mean, for some channels; by default, the good data channels."""
    names = list(data_channels(epochs)) if names is None else names
    layout = Layout(ch_names=names, sfreq=None, tmin=None, n_times=channel_shape(epochs)[-1])
    if hasattr(epochs, "times"):
        layout["sfreq"], layout["tmin"] = float(epochs.info["sfreq"]), float(epochs.times[0])
    if hasattr(epochs, "freqs"):
        layout["freqs"] = np.asarray(epochs.freqs, float).tolist()
        if hasattr(epochs, "times") and len(times := epochs.times) > 1:
            # A decimated map may keep the rate of the epochs that it was made of.
            layout["sfreq"] = float((len(times) - 1) / (times[-1] - times[0]))
    return layout


def channel_shape(epochs: Any) -> tuple[int, ...]:
    """Return the shape of one channel of one trial."""
    return tuple(epochs.shape[2:]) if hasattr(epochs, "freqs") else (len(epochs.times),)


def peek_layout(X: Any) -> Layout | None:
    """Return the layout that a fit on `X` would have."""
    return layout_of(parts[0]) if (parts := mne_parts(X)) else None
