"""MNE's epochs, and their spectra and time-frequency maps."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from torch_bttda.data import events
from torch_bttda.data.arrays import as_tensor, check_size
from torch_bttda.data.info import DataInfo
from torch_bttda.data.recording import Recording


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
    """Refuse the MNE objects that hold a continuous recording or an average."""
    mne = sys.modules.get("mne")
    if mne is None or not hasattr(type(X), "ch_names"):
        return
    spectral = mne.time_frequency
    if isinstance(X, mne.io.BaseRaw | mne.Evoked | spectral.BaseTFR | spectral.Spectrum):
        raise TypeError(
            f"X must hold trials, but got a {type(X).__name__} object. Raw and Evoked data have "
            "none: cut the recording into trials with mne.Epochs(raw, events)."
        )


def peek_shape(X: Any) -> tuple[int, ...]:
    """Return the shape of arrays, epochs or a list of them without reading; of others, ()."""
    if parts := mne_parts(X):
        return (sum(len(part.events) for part in parts), *describe_epochs(parts[0]).shape)
    if isinstance(X, (list, tuple)) and X:  # torch 2.9 cannot compile `list | tuple`
        return (len(X), *getattr(X[0], "shape", ()))
    return tuple(getattr(X, "shape", ()))


def describe_epochs(epochs: Any, names: list[str] | None = None) -> DataInfo:
    """Return what epochs tell without being read: by default, of their good data channels."""
    names = good_data_channels(epochs) if names is None else names
    has_times, has_freqs = hasattr(epochs, "times"), hasattr(epochs, "freqs")
    sfreq = float(epochs.info["sfreq"]) if has_times else None
    if has_times and has_freqs and len(times := epochs.times) > 1:
        # A decimated map may keep the rate of the epochs that it was made of.
        sfreq = float((len(times) - 1) / (times[-1] - times[0]))
    return DataInfo(
        shape=[len(names), *map(int, epochs.shape[2:] if has_freqs else [len(epochs.times)])],
        ch_names=names,
        sfreq=sfreq,
        tmin=float(epochs.times[0]) if has_times else None,
        freqs=np.asarray(epochs.freqs, float).tolist() if has_freqs else None,
        event_id={str(name): int(code) for name, code in epochs.event_id.items()},
    )


def read_epochs(
    parts: list[Any], fitted: DataInfo | None = None, owner: str = "The model"
) -> tuple[Recording, np.ndarray]:
    """Join some epochs, labelled by their events. Also returns which events have kept a trial.

    The channels are those of `fitted` if it names any, and otherwise those that are good in all
    parts. Epochs that are not loaded lose their rejected trials as they are read.
    """
    if fitted is None or fitted.ch_names is None:
        info = DataInfo.common({f"X[{n}]": describe_epochs(part) for n, part in enumerate(parts)})
        expected = info
        if fitted is not None:  # a model without channel names may still know its rate and window
            fitted.match(info, owner)
    else:
        numbering = events.common_numbering([part.event_id for part in parts])
        info = replace(describe_epochs(parts[0], fitted.ch_names), event_id=numbering)
        expected = fitted
    check_size((sum(len(part.events) for part in parts), *info.shape))
    arrays, masks = zip(*(_read_part(part, expected, owner) for part in parts), strict=True)
    codes = [events.translate(p.events[:, 2], p.event_id, info.event_id or {}) for p in parts]
    is_kept = np.concatenate(masks)
    if not is_kept.all():
        warnings.warn(
            f"MNE dropped {(~is_kept).sum()} of the {len(is_kept)} epochs as they were read, first "
            f"epoch {is_kept.argmin()}, so an output has no rows for them. Call epochs.drop_bad() "
            "first, to keep epochs.events and epochs.metadata paired with the rows.",
            stacklevel=4,
        )
    X = as_tensor(arrays[0] if len(arrays) == 1 else np.concatenate(arrays), place=info.locate)
    return Recording(X, info, np.concatenate(codes)[is_kept], labels_are_events=True), is_kept


def _read_part(epochs: Any, expected: DataInfo, owner: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the trials with the expected channels, and which events they belong to."""
    names = list(epochs.ch_names)
    picks = expected.match(describe_epochs(epochs, names), owner, bad=epochs.info["bads"])
    picks = list(range(len(names))) if picks is None else picks
    is_lost = np.less(picks, 0)
    picks = [place for place in picks if place >= 0]
    if not picks:
        raise ValueError(f"The epochs have no good channel of {expected.ch_names!s:.300}.")
    everything = np.ones(len(epochs.events), bool)
    if len(epochs.events) == 0:
        return np.empty((0, *expected.shape)), everything
    if hasattr(epochs, "freqs"):
        return _with_zeros(epochs.get_data(picks=picks, exclude=()), is_lost), everything
    # Reading drops rejected epochs, and the caller's object must stay as it is.
    reader = epochs if epochs.preload else epochs.copy()
    data = _with_zeros(reader.get_data(picks=picks, verbose="error"), is_lost)
    return data, everything if epochs.preload else np.isin(epochs.selection, reader.selection)


def _with_zeros(data: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """Put a channel of zeros in the place of each one that was not read."""
    places = np.cumsum(~is_lost)[is_lost]
    return np.insert(data, places, 0, axis=1) if len(places) else data


def good_data_channels(epochs: Any) -> list[str]:
    """Return the names of the data channels that are not marked bad, also of a `Raw`.

    If there is no data channel, those of type misc count: that is MNE's type for channels that were
    given none, as by braindecode's `create_from_X_y`, and for ICA's sources.
    """
    try:
        kinds = set(epochs.get_channel_types(only_data_chs=True)) - {"ref_meg"}
    except ValueError:
        kinds = {"misc"}
    names = [
        str(name)
        for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
        if kind in kinds and name not in epochs.info["bads"]
    ]
    if not names:
        raise ValueError(
            f"The epochs need a good data channel, but their types are "
            f"{sorted(set(epochs.get_channel_types()))} and the bad ones {epochs.info['bads']}."
        )
    return names
